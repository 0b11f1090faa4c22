"""Preparing a fitted model to simulate a table of new rows. `on_new_rows` joins this package's steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Arrays, row_count, take_rows
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.across_rows import ROUNDING, SOLVER_ERROR, order_dependent
from lfgibbs_ray.model.columns import Frame
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.row_series import RowSeries, read_series
from lfgibbs_ray.prediction.forwards import Forwards, RowSimulator
from lfgibbs_ray.prediction.held_scope import drift_remarks
from lfgibbs_ray.prediction.joined_table import JoinedTable, Request
from lfgibbs_ray.prediction.new_columns import read_new_table
from lfgibbs_ray.prediction.placement import Placement, appended, place_rows

# Among so many copies of the fitted rows, a few new ones hardly move a mean. Each costs time at every draw.
_MOST_DILUTED_ROWS, _FITTED_ROWS_PER_NEW = 200_000, 5000


@dataclass(frozen=True)
class NewRows:
    graph: Graph  # Its plates include the new members.
    kept: Arrays  # These are the fitted members' positions in those plates.
    forwards: RowSimulator | None  # A simulator of whole data sets has no rows.
    labels: tuple[Any, ...] | None  # This is the new table's index.
    remarks: list[str]


@dataclass(frozen=True)
class _Attempt:
    joined: JoinedTable
    placement: Placement
    forwards: Forwards
    drifts: dict[str, float]

    @property
    def drift(self) -> float:
        return max(self.drifts.values(), default=0.0)


def _in_series(request: Request, series: RowSeries, remarks: list[str]) -> _Attempt:
    remarks = [*remarks]  # An attempt that is not chosen must leave no remarks behind.
    frame, placement = place_rows(series, request.frame, request.outputs, request.observed, remarks)
    joined = JoinedTable(request, frame, remarks)
    return _Attempt(joined, placement, *joined.held(placement))


def _in_any_order(request: Request, series: RowSeries, remarks: list[str]) -> _Attempt:
    """Append the new rows to the fitted ones. If a derived value then drifts, try two other placements."""
    joined, size = JoinedTable(request, request.frame, [*remarks]), series.table.size
    copies = min(_FITTED_ROWS_PER_NEW * request.frame.size, _MOST_DILUTED_ROWS) // size

    def after(count: int) -> _Attempt:
        placement = appended(size, request.frame.size, count)
        return _Attempt(joined, placement, *joined.held(placement))

    # Placing rows by time helps a value that accumulates. Copies help where pandas takes a mean unseen.
    ways = [lambda: after(1)] + [lambda: _in_series(request, series, remarks)] * bool(series.clock)
    attempts, failures = [], []
    for way in ways + [lambda: after(copies)] * (copies > 1):
        try:
            attempts.append(way())
        except Error as error:
            failures.append(error)
        if attempts and attempts[-1].drift <= ROUNDING:
            break
    if not attempts:
        raise failures[0]
    return min(attempts, key=lambda attempt: attempt.drift)


def _require_beginnings(forwards: Forwards, frame: Frame) -> None:
    """Refuse a new series whose first rows, which cannot be simulated, have no outputs."""
    for dataset in range(row_count(forwards.given)):
        stuck = forwards.turns(dataset)[forwards.wanted] < 0
        for name, given in forwards.given.items():
            if (lacking := stuck & np.isnan(given[dataset, forwards.wanted])).any():
                raise Error(
                    f"{frame.place(int(lacking.argmax())).capitalize()} of the new table starts a series, "
                    f"so it is taken as given, but its {name!r} is missing. Give the first rows' outputs in "
                    "the table."
                )


def on_new_rows(graph: Graph, observed: Arrays, draws: Arrays, table: Any, *, one_step: bool) -> NewRows:
    """Prepare the prediction. `observed` holds the run's outputs, and `draws` a few posterior draws."""
    assert graph.table is not None
    example = draws | take_rows(observed, np.zeros(row_count(draws), int))
    series = read_series(graph.scope, order_dependent(graph.scope, graph.derived_parents, example), example)
    ordered = bool(series.accumulating or graph.table.used_lags)
    clock = series.clock.name if series.clock else None
    frame, remarks = read_new_table(graph, table, clock, ordered)
    request = Request(graph, observed, draws, frame, graph.table.outputs_in(frame, np.nan), one_step, clock)
    attempt = (_in_series if ordered else _in_any_order)(request, series, remarks)
    joined, placement = attempt.joined, attempt.placement
    remarks = joined.remarks + drift_remarks(attempt.drifts, SOLVER_ERROR)
    remarks += joined.outputs(placement)[2]
    forwards = joined.without_idle_rows(placement, attempt.forwards).tried_on(joined.draws)
    _require_beginnings(forwards, frame)
    return NewRows(joined.graph, joined.kept, forwards, frame.rows.labels, remarks)
