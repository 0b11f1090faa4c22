"""The trials within one fit are independent, so an executor with idle CPUs may run them side by side."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

from lfgibbs_ray.arrays import Rng

T = TypeVar("T")
R = TypeVar("R")
Runner = Callable[[Callable[..., Any], Sequence[tuple[Any, Rng]]], list[Any]]


def in_turn(function: Callable[..., R], trials: Sequence[tuple[Any, Rng]]) -> list[R]:
    return [function(*trial) for trial in trials]


runner: ContextVar[Runner] = ContextVar("runner", default=in_turn)


def try_each(function: Callable[[T, Rng], R], candidates: Sequence[T], rng: Rng) -> list[R]:
    """Try each candidate with a separate random stream, so that results do not depend on where it runs."""
    trials = list(zip(candidates, rng.spawn(len(candidates)), strict=True))
    return (runner.get() if len(trials) > 1 else in_turn)(function, trials)
