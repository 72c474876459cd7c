"""For mkdocs: the manual's pages that lie outside docs/, and the links to and from them."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
PAGES = {"index.md": "README.md", "datasets.md": "datasets/README.md", "changelog.md": "CHANGELOG.md"}
LINKS = {
    "](docs/": "](",
    "](../docs/": "](",
    "](CHANGELOG.md": "](changelog.md",
    "](../CHANGELOG.md": "](changelog.md",
    "](datasets/README.md": "](datasets.md",
    "](../datasets/README.md": "](datasets.md",
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, source in PAGES.items():
        files.append(File.generated(config, name, abs_src_path=str(ROOT / source)))
    return files


def on_page_markdown(markdown: str, **context: object) -> str:
    for written, built in LINKS.items():
        markdown = markdown.replace(written, built)
    return markdown
