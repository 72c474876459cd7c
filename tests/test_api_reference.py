"""Every public name has a docstring and an example that runs, and the manual builds only with whole links."""

import doctest
import re
import shutil
import subprocess
import sys
from pathlib import Path

import griffe
import pytest
from helpers import ROOT

import fedpd.plugin

PACKAGE = griffe.load("fedpd", search_paths=[ROOT], extensions=griffe.load_extensions("griffe_inherited_docstrings"))
EXPORTS = [f"{module.__name__}.{name}" for module in (fedpd, fedpd.plugin) for name in module.__all__]


def docstrings(path):
    """Of a name and of its public members, with None for those that have none."""
    found = PACKAGE.modules_collection[path]
    members = {name: each for name, each in found.all_members.items() if not name.startswith("_")}
    return {each.path: each.docstring and each.docstring.value for each in (found, *members.values())}


def test_every_public_name_has_a_docstring():
    texts = {name: text for path in (*EXPORTS, "fedpd.registry.Registry") for name, text in docstrings(path).items()}
    assert {"fedpd.plugin.Network.gather", "fedpd.Result.gap", "fedpd.plugin.Consensus.dtype"} <= texts.keys()
    assert [name for name, text in texts.items() if not text] == []


@pytest.mark.parametrize("path", EXPORTS)
def test_every_export_has_an_example_that_runs(path):
    names = {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text("utf-8"), re.DOTALL)[1], names)
    test = doctest.DocTestParser().get_doctest("\n\n".join(filter(None, docstrings(path).values())), names, path, "", 0)
    failed, tried = doctest.DocTestRunner().run(test)
    assert (failed, tried > 0) == (0, True)


def test_a_broken_link_or_anchor_fails_the_build():
    for folder in ("docs", "datasets"):
        shutil.copytree(ROOT / folder, folder)
    for file in ("README.md", "CHANGELOG.md", "mkdocs.yml"):
        shutil.copy(ROOT / file, file)
    Path("docs/api.md").write_text(
        "# API\n[a](nowhere.md) [b](methods.md#no-such-part) [c](methods.md#preconditioning)"
    )
    done = subprocess.run([sys.executable, "-m", "mkdocs", "build"], capture_output=True, text=True)
    assert done.returncode == 1
    assert [word for word in ("nowhere.md", "no-such-part", "preconditioning") if word in done.stderr] == [
        "nowhere.md",
        "no-such-part",
    ]
