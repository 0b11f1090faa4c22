"""Every Numba kernel is compiled through this module, so that cached code is never stale or mixed up."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import IndexDataCacheFile
from numba.extending import is_jitted

_PACKAGE = Path(__file__).parents[1]


@cache
def _edition(package: Path) -> str:
    """Return a digest of all kernels' sources. Numba watches a kernel's file, but not its callees' files."""
    sources = (file.read_bytes() for file in sorted(package.rglob("*.py")))
    kernels = (text for text in sources if b"import compiled" in text or b"numba." in text)
    return hashlib.sha256(b"".join(kernels)).hexdigest()[:8]


class _SeparateFiles:
    """This gives a kernel a separate cache index for each processor, signature and version of Numba.

    Numba numbers all variants in one index, without a lock. Two writers at once take the same number, and one
    of them runs the other's code ever after.
    """

    def __init__(self, cache: Any) -> None:
        self.folder, self.name = cache.cache_path, cache._impl.filename_base
        self.source_stamp = cache._impl.locator.get_source_stamp()

    def _files(self, key: Any) -> Any:
        digest = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()[:12]
        return IndexDataCacheFile(self.folder, f"{self.name}.{digest}", self.source_stamp)

    def load(self, key: Any) -> Any:
        return self._files(key).load(key)

    def save(self, key: Any, code: Any) -> None:
        self._files(key).save(key, code)


def compiled(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile as `numba.njit` does, and cache the code wherever Numba finds a folder to write in.

    Kernels are inlined into their callers. Otherwise each caller holds a copy, optimised again and so rounded
    differently, and a process runs whichever copy it compiled or loaded first.
    """
    options = {"cache": True, "forceinline": True} | options

    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_edition(_PACKAGE)}"  # This name is used for the cache's files.
        try:
            kernel = numba.njit(**options)(function)
        except RuntimeError:  # No folder is writable, so each process compiles for itself.
            uncached: dict[str, Any] = options | {"cache": False}
            return numba.njit(**uncached)(function)
        if options["cache"] and is_jitted(kernel):  # NUMBA_DISABLE_JIT leaves a plain function.
            on_disk = kernel._cache  # type: ignore[attr-defined]
            on_disk._cache_file = _SeparateFiles(on_disk)
        return kernel

    return decorate if function is None else decorate(function)
