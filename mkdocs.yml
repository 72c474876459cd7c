# `make docs` builds the manual in site/. Any warning, such as a broken link, is an error.
site_name: fedpd
strict: true
use_directory_urls: false # so that it can be read without a server
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/outside_pages.py]
exclude_docs: |
  outside_pages.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Overview: index.md
  - Getting started:
      - install.md
      - tutorial.md
  - Fitting models:
      - data.md
      - analysis.md
      - vertical.md
      - neural.md
      - python.md
      - convergence.md
  - Comparing methods:
      - methods.md
      - experiments.md
      - reports.md
      - compression.md
  - Running across sites:
      - machines.md
      - federation.md
      - privacy.md
  - Extending fedpd:
      - plugins.md
      - extending.md
      - contributing.md
      - architecture.md
  - Reference:
      - reference.md
      - formats.md
      - api.md
      - glossary.md
      - datasets.md
      - performance.md
      - reproductions.md
      - changelog.md
markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [griffe_inherited_docstrings]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            group_by_category: false
            separate_signature: true
            show_signature_annotations: true
            show_attribute_values: false
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
