import gc
import json
import multiprocessing.forkserver
import os
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from helpers import ROOT

from fedpd.cli.main import main
from fedpd.registry import plugin_names
from fedpd.runtime.discovery import REGISTRIES

os.environ.update(FEDPD_OFFLINE="1", OMP_NUM_THREADS="1")
torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the tests that take the fixture `device` run, such as cuda")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "device" in item.fixturenames:
            item.add_marker("device")


@pytest.fixture
def device(request):
    return request.config.getoption("--device")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["FEDPD_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session", autouse=True)
def quick_start(private_cache):
    """Workers and sites are forked from a server that has imported all that they need. Collections pass over it too."""
    heavy = ["fedpd.cli.main", "pandas", "sklearn.datasets", "networkx", "cvxpy", "scipy.optimize", "torch._dynamo"]
    multiprocessing.set_forkserver_preload([*heavy, "fedpd.runtime.event_files"])
    multiprocessing.forkserver.ensure_running()
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def registries_restored():
    before = {kind: plugin_names(registry) for kind, registry in REGISTRIES.items()}
    yield
    for kind, registry in REGISTRIES.items():
        for name in plugin_names(registry) - before[kind]:
            registry.remove(name)


@pytest.fixture
def data_folder():
    if not os.environ.get("FEDPD_DATA"):
        pytest.skip("needs the public data sets: set FEDPD_DATA to their folder")
    return Path(os.environ["FEDPD_DATA"])


@pytest.fixture
def cli(capsys):
    """Run a command line in this process."""

    def run(line=""):
        capsys.readouterr()
        words = shlex.split(line)
        code = main(words)
        out, err = capsys.readouterr()
        file = Path(next((word[4:] for word in words if word.startswith("out=")), ".")) / "result.json"
        return SimpleNamespace(
            code=code, out=out, err=err, result=json.loads(file.read_text()) if file.exists() else None
        )

    return run


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    """A folder in which fedpd is installed from a wheel."""
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    subprocess.run(
        ["cp", "-r", *(ROOT / name for name in ("fedpd", "conf", "pyproject.toml", "README.md")), source], check=True
    )
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation", "--no-index"]
    subprocess.run([*pip, "--target", site, source], check=True)
    return site
