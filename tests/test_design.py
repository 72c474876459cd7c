"""What holds of the whole: a light start-up, and no leaks."""

import gc
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import torch
from helpers import regression, states

import fedpd
from fedpd.algorithms.base import algorithms


def test_heavy_libraries_wait_until_they_are_used():
    heavy = {"sklearn", "cvxpy", "numba", "pandas", "matplotlib", "networkx", "tensorboard", "torchvision"}
    heavy |= {"grpc", "cryptography"}
    program = "import sys, fedpd; assert 'hydra' not in sys.modules\n"
    program += "from fedpd.cli.main import main; main(['list']); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert not heavy & set(done.stdout.splitlines()[-1].split())


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="counts descriptors through /proc")
def test_50_runs_leak_no_threads_or_descriptors():
    def held():
        gc.collect()
        return threading.active_count(), *(len(list(Path("/proc/self", kind).iterdir())) for kind in ("fd", "task"))

    fedpd.run(rounds=2, out="first", logger={"progress": True})
    before = held()
    for k in range(50):
        fedpd.run(rounds=2, out=str(k), logger={"progress": True})
    assert all(now <= then for now, then in zip(held(), before, strict=True))


@pytest.mark.parametrize("name", ["optra", "hippo", "extra", "dpda_tv"])
def test_tensors_do_not_pile_up_with_the_rounds(name):
    counts, task = [], fedpd.linear_model(*regression(), "least_squares")
    for k, _ in enumerate(states(algorithms.build(name), task, "ring", 1001)):
        if k in (100, 1000):
            counts.append(sum(type(each) is torch.Tensor for each in gc.get_objects()))
    assert counts[1] <= counts[0] + 30
