"""`lf.one_at_a_time` adapts a simulator that has no batches."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Arrays, Rng, row_count, take_rows
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.distributions import is_univariate
from lfgibbs_ray.model.labels import aligned, is_plain


def _shape(value: Any) -> tuple[int, ...]:
    """A row's output may be a distribution. Asking that for a shape would freeze it, which is slow."""
    return () if is_univariate(value) else np.shape(value)


class OneAtATime:
    """A simulator of a single draw, which is called in a loop over each batch."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function, updated=())
        self.function = function
        self.__signature__ = inspect.signature(function)

    def __call__(self, rng: Rng, /, **parameters: Any) -> Arrays:
        rows = self.over_rows(rng, {name: np.asarray(value) for name, value in parameters.items()}, {})
        return {
            name: aligned(f"The summary {name!r}", value, dtype=None).values for name, value in rows.items()
        }

    def over_rows(self, rng: Rng, parameters: Arrays, covariates: Arrays) -> dict[str, Any]:
        """Simulate each row. A summary with labels or a mask stays a list, since stacking would lose them."""
        rows: list[Mapping[str, Any]] = []
        for row in range(row_count(parameters)):
            result = self.function(rng, **take_rows(parameters, row), **covariates)
            if not hasattr(result, "keys"):
                raise Error(f"The simulator must return a dict of summaries, not {type(result).__name__}.")
            if len(set(names := list(result.keys()))) < len(names):
                raise Error(f"The simulator returned the summaries {quoted(names)}. Name each once.")
            rows.append(result := {name: result[name] for name in names})
            if set(result) != set(rows[0]):
                raise Error(f"The simulator's keys vary: {quoted(rows[0])}, then {quoted(result)}.")
            for name, value in result.items():
                if _shape(value) != _shape(rows[0][name]):
                    raise Error(
                        f"The shape of the summary {name!r} varies: {_shape(rows[0][name])}, "
                        f"then {_shape(value)}. It must be the same in every simulation."
                    )
        columns = {name: [row[name] for row in rows] for name in rows[0]}
        return {name: np.stack(column) if is_plain(column) else column for name, column in columns.items()}


def one_at_a_time(simulator: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt a simulator whose parameters and summaries have no batch axis. Works as a decorator."""
    if not callable(simulator):
        raise Error(f"one_at_a_time takes a function, not {simulator!r}.")
    return OneAtATime(simulator)
