import errno
import importlib
import sys
from pathlib import Path

import pytest

from fedpd.kernels import jit

INNER = "from fedpd.kernels.jit import compiled\n@compiled\ndef inner(x):\n    return x + {}\n"
OUTER = "from inner import compiled, inner\n@compiled\ndef outer(x):\n    return 2 * inner(x)\n"


@pytest.fixture
def call(tmp_path, monkeypatch):
    """The kernel's value, and whether it came from the cache, as in a new process."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(jit.numba.config, "CACHE_DIR", "")
    Path("inner.py").write_text(INNER.format(1))
    Path("outer.py").write_text(OUTER)

    def anew():
        jit._digest_of_sources.cache_clear()
        importlib.invalidate_caches()
        kernel = importlib.import_module("outer").outer
        found = kernel(1), bool(kernel.stats.cache_hits)
        del sys.modules["outer"], sys.modules["inner"]
        return found

    return anew


def test_a_kernel_follows_a_file_that_it_inlines(call):
    assert [call(), call()] == [(4, False), (4, True)]
    Path("inner.py").write_text(INNER.format(5))
    assert [call(), call()] == [(12, False), (12, True)]


@pytest.mark.parametrize(("suffix", "cut"), [("nbi", True), ("nbc", True), ("nbc", False)])
def test_a_damaged_cache_is_mended(call, suffix, cut):
    call()
    (file,) = Path().rglob(f"outer*.{suffix}")
    content = file.read_bytes()
    half = len(content) // 2
    file.write_bytes(content[:half] + (b"" if cut else bytes([content[half] ^ 1]) + content[half + 1 :]))
    assert [call(), call()] == [(4, False), (4, True)]


def test_a_full_disk_only_costs_a_compilation(call, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(jit.CheckedFile, "_open_for_write", full)
    assert [call(), call()] == [(4, False), (4, False)]
