"""How every Numba kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`numba.njit`, bare or with its options, cached on disk wherever Numba finds a folder to write in."""
    options.setdefault("cache", True)

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(**options)(function)
        except RuntimeError:  # a read-only install and no home: each process compiles for itself
            uncached: dict[str, Any] = options | {"cache": False}
            return numba.njit(**uncached)(function)

    return decorate if function is None else decorate(function)
