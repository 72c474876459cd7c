"""The rules of docs/architecture.md. Imports inside functions, and those for type checking, count too."""

import ast
import graphlib
import re
import tomllib
from importlib.util import resolve_name
from pathlib import Path

import pytest
from helpers import ROOT

LAYERS = [
    {"__main__"},
    {"cli"},
    {"__init__"},
    {"estimators"},
    {"api", "plugin"},
    {"launch"},
    {"reports", "conformance"},
    {"sites"},
    {"runtime"},
    {"store"},
    {"algorithms", "models"},
    {"neural_nets"},
    {"task"},
    {"pooled"},
    {"problems"},
    {"network"},
    {"data"},
    {"functions"},
    {"transport", "kernels"},
    {"draws", "hashing", "importing", "limits", "registry", "storage"},
    {"options"},
    {"errors"},
]
"""From the top. A part imports only from itself and from lower layers, and not from those beside it."""
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}
ONLY_IN = {"numba": "kernels", "llvmlite": "kernels", "hydra": "cli", "omegaconf": "cli"}
ONLY_IN |= {"grpc": "sites", "cryptography": "sites"}

SOURCES = {file.relative_to(ROOT).as_posix(): file.read_text("utf-8") for file in (ROOT / "fedpd").rglob("*.py")}
PACKAGES = sorted(Path(file).parent.parts for file in SOURCES if file.endswith("__init__.py"))


def imports(sources):
    """For each module, the modules that it imports."""
    names = {file: file.removesuffix(".py").removesuffix("/__init__").replace("/", ".") for file in sources}
    graph = {name: set() for name in names.values()}
    for file, text in sources.items():
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                graph[names[file]] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                origin = resolve_name("." * node.level + (node.module or ""), ".".join(Path(file).parent.parts))
                members = (f"{origin}.{alias.name}" for alias in node.names)
                graph[names[file]] |= {member if member in graph else origin for member in members}
    return graph


def part_of(module):
    return [*module.split("."), "__init__"][1]


def faults(graph):
    for module, imported in graph.items():
        for other in imported:
            library, part = other.split(".")[0], part_of(module)
            if ONLY_IN.get(library, part) != part:
                yield f"{module} imports {library}, which belongs in {ONLY_IN[library]}"
            if library == "fedpd" and part_of(other) != part and DEPTH[part_of(other)] <= DEPTH[part]:
                yield f"{module} imports {other}, which is not below it"
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        yield f"a circle: {' ← '.join(error.args[1])}"


def test_imports_point_down_the_table_and_make_no_circle():
    graph = imports(SOURCES)
    assert set(map(part_of, graph)) == DEPTH.keys()
    assert list(faults(graph)) == []


@pytest.mark.parametrize(
    ("file", "line", "words"),
    [
        ("algorithms/base.py", "def peek():\n    from fedpd.models.reference import Pooled", "not below"),
        ("models/lp.py", "from ..algorithms import hippo", "not below"),
        ("problems/base.py", "import fedpd", "not below"),
        ("problems/oracles/blocks.py", "from numba import njit", "belongs in kernels"),
        ("kernels/memory.py", "if TYPE_CHECKING:\n    from fedpd.kernels import dense_rows", "a circle"),
    ],
)
def test_a_breach_is_found(file, line, words):
    broken = SOURCES | {f"fedpd/{file}": SOURCES[f"fedpd/{file}"] + line}
    assert words in " ".join(faults(imports(broken)))


def test_every_package_is_shipped_and_every_folder_has_its_tests():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]["packages"]
    folders = {".".join(Path(file).parent.parts) for file in SOURCES}
    assert set(listed) - {"fedpd.conf"} == folders == set(map(".".join, PACKAGES))
    assert [name for _, name, *_ in PACKAGES[1:] if not any((ROOT / "tests" / name).glob("test_*.py"))] == []


def test_the_page_shows_these_layers_and_names_files_that_exist():
    text = (ROOT / "docs/architecture.md").read_text("utf-8")
    shown = re.findall(r"(\w+)(?:/|\.py)", text.split("```")[1])
    assert [DEPTH[part] for part in shown] == sorted(DEPTH[part] for part in shown)
    assert {name for _, name, *_ in PACKAGES[1:]} <= set(shown)
    text += (ROOT / "docs/contributing.md").read_text("utf-8").replace("`site/`", "")
    paths = re.findall(r"`([\w/]+(?:/|/\w+\.py))`", text)
    assert [path for path in paths if not (ROOT / path).exists() and not (ROOT / "fedpd" / path).exists()] == []
