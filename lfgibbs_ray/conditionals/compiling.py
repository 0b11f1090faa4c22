"""How every Numba kernel is compiled."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

_PACKAGE = Path(__file__).parents[1]


@cache
def _edition(package: Path) -> str:
    """A digest of all kernels' sources. Numba only watches a kernel's own file, not those of its callees."""
    sources = (file.read_bytes() for file in sorted(package.rglob("*.py")))
    kernels = (text for text in sources if b"import compiled" in text or b"numba." in text)
    return hashlib.sha256(b"".join(kernels)).hexdigest()[:8]


def compiled(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`numba.njit`, bare or with its options, cached on disk wherever Numba finds a folder to write in.

    Kernels are inlined into their callers. Otherwise each caller holds a copy, optimised again and so rounded
    differently, and a process runs whichever copy it compiled or loaded first.
    """
    options = {"cache": True, "forceinline": True} | options

    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_edition(_PACKAGE)}"  # it names the cache's files
        try:
            return numba.njit(**options)(function)
        except RuntimeError:  # a read-only install and no home: each process compiles for itself
            uncached: dict[str, Any] = options | {"cache": False}
            return numba.njit(**uncached)(function)

    return decorate if function is None else decorate(function)
