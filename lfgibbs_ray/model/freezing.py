"""Cheap frozen distributions for inner loops.

Freezing a SciPy distribution builds a private copy of its family, docstrings included, which takes
several times as long as evaluating a density. A prior function freezes one at every call.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from scipy import stats


class _Deferred:
    """A stand-in that holds only a family and its arguments. It freezes if anything else is asked of it."""

    def __init__(self, dist: Any, /, *args: Any, **kwds: Any) -> None:
        self.dist, self.args, self.kwds = dist, args, kwds

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(type(self.dist).freeze(self.dist, *self.args, **self.kwds), name)


@contextmanager
def deferred_freezing(family: str) -> Iterator[None]:
    """Within the block, `stats.<family>(...)` puts off its copy."""
    dist = getattr(stats, family, None)
    if not isinstance(dist, stats.rv_continuous | stats.rv_discrete) or "freeze" in vars(dist):
        yield
        return
    dist.freeze = partial(_Deferred, dist)
    try:
        yield
    finally:
        del dist.freeze


class NormalArguments:
    """A stand-in that holds the arguments of a call to `stats.multivariate_normal`."""

    def __init__(self, mean: Any = None, cov: Any = 1, *others: Any, **options: Any) -> None:
        self.mean, self.cov = mean, cov


@contextmanager
def deferred_normals() -> Iterator[None]:
    """Within the block, `stats.multivariate_normal(...)` factorises nothing, and only keeps its arguments."""
    family: Any = type(stats.multivariate_normal)
    freeze, family.__call__ = family.__call__, staticmethod(NormalArguments)
    try:
        yield
    finally:
        family.__call__ = freeze
