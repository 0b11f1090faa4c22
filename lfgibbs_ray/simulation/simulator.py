"""This module calls the user's simulator, checks its output, and names the parameters at which it fails."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows, row_count, take_rows
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.labels import BATCH, Axis, aligned, require_same_labels
from lfgibbs_ray.model.one_at_a_time import OneAtATime
from lfgibbs_ray.model.schema import Shapes
from lfgibbs_ray.simulation.isolation import attempt, isolated
from lfgibbs_ray.simulation.streams import seed_global_state

_ROWS_BEFORE_GIVING_UP = 300


def valid_rows(summaries: Iterable[Array]) -> Array:
    return np.all([np.isfinite(flat_rows(value)).all(axis=1) for value in summaries], axis=0)


def call_simulator(graph: Graph, rng: Rng, parameters: Arrays) -> Any:
    """Return the simulator's raw result. The simulator gets copies of its arguments, which it may change."""
    simulator = graph.simulator
    if simulator is None:
        raise Error("The model has no simulator. Give it one, or pass a table as `simulations`.")
    given = {name: value.copy() for name, value in graph.simulator_arguments(parameters).items()}
    covariates = {name: graph.covariates[name].copy() for name in simulator.names if name in graph.covariates}
    if isinstance(simulator.function, OneAtATime):
        return replace(simulator, function=simulator.function.over_rows)({}, rng, given, covariates)
    return simulator({**given, **covariates}, rng)


def checked_summaries(graph: Graph, result: Any, rows: int, shapes: Shapes | None) -> tuple[Arrays, Shapes]:
    """Return the summaries as arrays, and the shapes that all later results must have."""
    if not hasattr(result, "keys") or not len(result.keys()):
        raise Error(f"The simulator must return a dict of named summaries, not {type(result).__name__}.")
    read = {}
    for name in list(result.keys()):
        role, earlier = f"The summary {name!r}", shapes.axes.get(name, ()) if shapes else ()
        wanted = graph.axes(name) if name in graph.plate_of else []
        wanted += [Axis(axis.name) for axis in earlier[len(wanted) :]]
        read[name] = aligned(role, result[name], [BATCH, *wanted], graph.known_axes)
        require_same_labels(role, earlier, read[name].axes[1:])
    summaries = {name: value.values for name, value in read.items()}
    if shapes is not None and set(summaries) != set(shapes):
        raise Error(
            f"The simulator's keys vary: expected {quoted(shapes)}, but it returned {quoted(summaries)}."
        )
    for name, value in summaries.items():
        expected = (rows, *(value.shape[1:] if shapes is None else shapes[name]))
        if value.shape != expected:
            raise Error(
                f"For a batch of {rows} rows the summary {name!r} has shape {value.shape}, but {expected} "
                "was expected, batch axis first. If the simulator handles one draw, wrap it in "
                "lf.one_at_a_time."
            )
    return summaries, shapes or Shapes(
        {name: value.shape[1:] for name, value in summaries.items()},
        {name: value.axes[1:] for name, value in read.items()},
    )


@dataclass(frozen=True)
class Outcome:
    summaries: Arrays  # These are NaN in the rows that failed.
    shapes: Shapes | None  # This is None if no shapes were given and every row failed.
    first_error: str | None = None


@dataclass(frozen=True)
class Simulator:
    graph: Graph
    skip_errors: bool = False
    timeout: float | None = None

    def run(
        self, streams: Callable[..., Rng], parameters: Arrays, shapes: Shapes | None, *, isolate: bool = False
    ) -> Outcome:
        """Simulate at `parameters`.

        `streams()` is the batch's generator, and `streams(i)` that of row i alone.

        Where failures are skipped, each row runs once, on its own. Running a failed batch again would give
        its rows a second chance, and so bias the simulations.
        """
        if self.skip_errors or self.timeout:
            return self._row_by_row(streams, parameters, shapes, isolate)

        def whole(_: int) -> Any:
            return self._call(streams(), parameters)

        (result,) = isolated(whole, 1, None) if isolate else [attempt(whole, 0)]
        if isinstance(result, Error):
            raise self._culprit(result, streams, parameters, isolate)
        return Outcome(*checked_summaries(self.graph, result, row_count(parameters), shapes))

    def shapes(self, streams: Callable[..., Rng], draw: Callable[[int], Arrays], *, isolate: bool) -> Shapes:
        """Find the shapes of the summaries from a few rows of `draw`, or from more if those all fail."""
        for rows in (self.graph.trial_sizes[0], _ROWS_BEFORE_GIVING_UP):
            outcome = self.run(streams, draw(rows), None, isolate=isolate)
            if outcome.shapes:
                return outcome.shapes
        raise Error(f"All of {rows} trial simulations failed. The first had {outcome.first_error}")

    def _call(self, rng: Rng, parameters: Arrays) -> Any:
        seed_global_state(rng)
        return call_simulator(self.graph, rng, parameters)

    def _one_row(self, streams: Callable[..., Rng], parameters: Arrays, row: int) -> Any:
        return self._call(streams(row), take_rows(parameters, slice(row, row + 1)))

    def _each_row(self, streams: Callable[..., Rng], parameters: Arrays, isolate: bool) -> Iterable[Any]:
        call, rows = partial(self._one_row, streams, parameters), row_count(parameters)
        if isolate or self.timeout:
            return isolated(call, rows, self.timeout)
        return (attempt(call, row) for row in range(rows))

    def _row_by_row(
        self, streams: Callable[..., Rng], parameters: Arrays, shapes: Shapes | None, isolate: bool
    ) -> Outcome:
        done: dict[int, Arrays] = {}
        first_error = None
        for row, result in enumerate(self._each_row(streams, parameters, isolate)):
            if isinstance(result, Error):
                if not self.skip_errors:
                    raise self._failure(result, parameters, row)
                first_error = first_error or f"{self._shown(parameters, row)}: {result}"
                continue
            done[row], shapes = checked_summaries(self.graph, result, 1, shapes)
        summaries = {
            name: np.full((row_count(parameters), *shape), np.nan)
            for name, shape in dict(shapes or {}).items()
        }
        for row, values in done.items():
            for name, value in values.items():
                summaries[name][row] = value[0]
        return Outcome(summaries, shapes, first_error)

    def _culprit(self, error: Error, streams: Callable[..., Rng], parameters: Arrays, isolate: bool) -> Error:
        for row, result in enumerate(self._each_row(streams, parameters, isolate)):
            if isinstance(result, Error):
                return self._failure(result, parameters, row)
        return Error(
            f"{error}\nIt failed on a batch of {row_count(parameters)} rows, but on none of them alone. If "
            "it handles one draw, wrap it in lf.one_at_a_time. If it fails at random, pass "
            f"on_error='skip'. The batch's parameters began with {self._shown(parameters, 0)}."
        )

    def _shown(self, parameters: Arrays, row: int) -> str:
        with np.printoptions(threshold=12, precision=10):
            return ", ".join(f"{name}={parameters[name][row]}" for name in self.graph.simulated)

    def _failure(self, error: Error, parameters: Arrays, row: int) -> Error:
        return Error(
            f"The simulator failed with the parameters {self._shown(parameters, row)}.\n{error}\n"
            "Mend it, or pass on_error='skip' to count such simulations as failures and go on. If it handles "
            "one draw and not a batch, wrap it in lf.one_at_a_time."
        )
