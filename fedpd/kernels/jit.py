"""How kernels are compiled."""

import hashlib
import inspect
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile

Array = np.ndarray


class CheckedFile(IndexDataCacheFile):
    """Compiled code with a checksum of itself and of its sources, since damaged code would crash the process."""

    def save(self, key: Any, data: Any) -> None:
        content = self._dump(data)
        super().save(key, (self._checksum(content), content))

    def load(self, key: Any) -> Any:
        checksum, content = super().load(key) or (None, b"")
        return pickle.loads(content) if checksum == self._checksum(content) else None

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._source_stamp + content).digest()


class KernelCache(FunctionCache):
    """Numba's cache on disk, with two changes. A fault in it only costs a compilation. And it is out of date when any
    kernel's source has changed, where Numba looks at the function's own file and not at those that it inlines.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        sources = _digest_of_sources(Path(inspect.getfile(function)).parent)
        self._cache_file = CheckedFile(self.cache_path, self._impl.filename_base, sources)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """Without the function's closure, which differs in each process. The sources' digest covers what it holds."""
        return signature, codegen.magic_tuple()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


@cache
def _digest_of_sources(folder: Path) -> bytes:
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(folder.glob("*.py")))).digest()


def compiled(function: Callable[..., Any], reorder: bool = True, inline: bool = False) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk if any cache folder can be written."""
    fastmath = {"reassoc", "contract"} if reorder else {"contract"}
    kernel = numba.njit(nogil=True, fastmath=fastmath, error_model="numpy", forceinline=inline)(function)
    with suppress(RuntimeError, OSError):
        kernel._cache = KernelCache(function)
    return kernel
