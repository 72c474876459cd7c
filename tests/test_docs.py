"""Every `fedpd` command in a sh block, and every python block, of the docs is run, with the YAML files shown.

Each line of an output block must be one that the commands before it printed, apart from its numbers.
"""

import os
import re
import sys
from pathlib import Path

import pytest
from helpers import ROOT, write

from fedpd.runtime.discovery import REGISTRIES
from fedpd.runtime.job import KEYS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def example_plugin_forgotten():
    """Two pages load it, and the registries are put back after each."""
    yield
    for name in [name for name in sys.modules if "fedpd_diffusion" in name]:
        del sys.modules[name]


def wording(text):
    return {" ".join(re.sub(r"-?\d[\d.,]*(e[-+]\d+)?", "#", line).split()) for line in text.splitlines()}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_snippets_and_links(page, cli):
    text, names = page.read_text("utf-8"), {"__name__": __name__}
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link
    for folder in ("datasets", "docs"):
        Path(folder).symlink_to(ROOT / folder)
    for file, content in re.findall(r"`([\w/]+\.yaml)`:\s*```yaml\n(.*?)```", text, re.DOTALL):
        write(file, content)
    printed = ""
    for language, block in re.findall(r"```(sh|python|output)\n(.*?)```", text, re.DOTALL):
        if language == "output":
            assert wording(block) - {"…", ""} <= wording(printed), printed
        printed = ""
        if language == "python":
            exec(block, names)
        for line in re.findall(r"^fedpd\b([^#>\n]*)", block.replace("\\\n", " "), re.MULTILINE) * (language == "sh"):
            if os.environ.get("FEDPD_DATA") or not re.search("w8a|space_ga|california|mnist", line):
                done = cli(line)
                assert done.code == 0, (line, done.err)
                printed += done.out + done.err


def test_the_reference_names_every_key_and_choice():
    text = "".join(page.read_text("utf-8") for page in [*PAGES, ROOT / "datasets/README.md"])
    names = [*KEYS, *(name for registry in REGISTRIES.values() for name in registry)]
    assert [name for name in names if not re.search(rf"`(\w+=)?{name}[`= ]", text)] == []
