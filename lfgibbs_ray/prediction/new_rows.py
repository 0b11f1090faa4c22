"""A fitted model on a table of new rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, row_count, take_rows
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.across_rows import ROUNDING, SOLVER_ERROR, mismatch
from lfgibbs_ray.model.columns import Frame
from lfgibbs_ray.model.derived import GLOBAL, ROWS
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.nesting import add_outer, find_members
from lfgibbs_ray.model.row_series import RowSeries, read_series
from lfgibbs_ray.model.row_table import RowTable, differing, member_labels
from lfgibbs_ray.prediction.forwards import Forwards
from lfgibbs_ray.prediction.held_scope import Agreement, HeldScope, at_rows, drift_remarks, hold_statistics
from lfgibbs_ray.prediction.new_columns import changed_covariates, covariate_at_rows, read_new_table
from lfgibbs_ray.prediction.new_members import graph_with, with_members_drawn, with_new_members
from lfgibbs_ray.prediction.placement import ABSENT, Placement, appended, place_rows

# Among so many copies of the fitted rows, a few new ones hardly move a mean. Each costs time at every draw.
_MOST_DILUTED_ROWS, _FITTED_ROWS_PER_NEW = 200_000, 5000


@dataclass(frozen=True)
class NewRows:
    graph: Graph  # whose plates have the new members
    kept: Arrays  # the fitted members' places in those plates
    forwards: Forwards
    labels: tuple[Any, ...] | None  # the new table's index
    remarks: list[str]


@dataclass(frozen=True)
class _Request:
    """`draws` are a few from the posterior, and `outputs` those that the new table gives, or NaN."""

    fitted: Graph
    observed: Arrays
    draws: Arrays
    frame: Frame
    outputs: Arrays
    one_step: bool


class _JoinedTable:
    """The fitted rows and the new ones in one table. `frame` may have more rows than were asked for."""

    def __init__(self, request: _Request, frame: Frame, remarks: list[str]) -> None:
        self.request, fitted = request, request.fitted
        assert fitted.table is not None
        self.table, self.remarks = fitted.table, remarks
        plates = {
            name: with_new_members(plate, frame, remarks) if name in frame else plate
            for name, plate in fitted.plates.items()
        }
        self.graph, self.kept = graph_with(fitted, plates, request.draws)
        self.draws = with_members_drawn(self.graph, request.draws, self.kept)
        direct = {
            name: find_members(plate, member_labels(plate, frame))
            for name, plate in plates.items()
            if name in frame
        }
        members = add_outer(direct, self.graph.outer, frame.role, frame.place)
        needed = {
            fitted.scope.level_of.get(fitted.scope.source_of(name), ROWS)
            for name in fitted.scope.needed(fitted.parents)
        }
        if lacking := sorted(needed - {GLOBAL, ROWS, *members}):
            raise Error(f"The new table lacks the columns {quoted(lacking)}, which say whose each row is.")
        # Each pairs the fitted rows' values with the new rows'.
        self.members = {
            name: (self.kept[name][index] if name in self.kept else index, members[name])
            for name, index in self.table.members.items()
            if name in members
        }
        self.by_row = changed_covariates(self.graph, frame, members)
        self.columns = {
            name: (column, frame.complete(name, local=not fitted.literal))
            for name, column in self.table.columns.items()
            if name in self.table.taken and name in frame
        }
        for name, values in self.by_row.items():
            self.columns[name] = covariate_at_rows(fitted, name, self.table.members, self.table.size), values

    def table_for(self, placement: Placement, new_where: Array | bool = True) -> RowTable:
        columns, members = (
            {name: placement.joined(*pair, new_where=new_where) for name, pair in pairs.items()}
            for pairs in (self.columns, self.members)
        )
        table = self.table.on_rows(columns, members, placement.series, placement.steps)
        for name in table.labels.keys() & set(self.request.frame):
            table.add_labels(name, np.unique(self.request.frame[name][0]).tolist())
        return table

    def altered(self, placement: Placement) -> Array:
        """The rows that are new, or that give a fitted row other columns."""
        both = np.flatnonzero((placement.fitted != ABSENT) & (placement.new != ABSENT))
        altered = placement.fitted == ABSENT
        for fitted, new in (*self.columns.values(), *self.members.values()) if len(both) else ():
            altered[both] |= differing(new[placement.new[both]], fitted[placement.fitted[both]])
        return altered

    def outputs(self, placement: Placement) -> tuple[Arrays, Arrays, list[str]]:
        """The `known` and `given` outputs of `Forwards`, and the names of any that go unused."""
        request, asked = self.request, (placement.new != ABSENT) & (placement.new < self.request.frame.size)
        seen = {
            n: np.where(placement.fitted == ABSENT, np.nan, y[:, placement.fitted])
            for n, y in request.observed.items()
        }
        stated = {
            n: np.where(asked, y[np.where(asked, placement.new, 0)], np.nan)
            for n, y in request.outputs.items()
        }
        blank = np.all([np.isnan(y) for y in stated.values()], axis=0)
        lasts = asked & ~_before_a_later(placement, asked)
        # Outputs that lead up to rows with none are a history. A table that is full to its end is a test
        # table.
        history = request.one_step or bool(blank[lasts].all())
        starting = placement.steps - _first_steps(placement) < max(
            (lag.steps for lag in self.table.used_lags.values()), default=0
        )
        departs, novel = self.altered(placement), {}
        for name, y in stated.items():
            novel[name] = ~np.isnan(y) & ~np.isclose(y, seen[name], rtol=1e-6, atol=0).any(axis=0)
            departs |= novel[name] & (starting | history)
            if history and not np.isnan(y).all():  # Blanking a fitted output asks for it to be simulated.
                departs |= asked & np.isnan(y) & ~np.isnan(seen[name]).all(axis=0)
        departed, known, given = placement.from_on(departs), {}, {}
        for name, y in stated.items():
            from_table = ~np.isnan(y) & (novel[name] | departed) & (starting | history)
            known[name] = np.where(from_table, y, np.where(departed, np.nan, seen[name]))
            given[name] = np.where(np.isnan(known[name]), seen[name], known[name])
        unused = [
            name
            for name in self.table.lagged_outputs
            if not history and (novel[name] & ~starting & ~lasts).any()
        ]
        return known, given, unused

    def forwards(self, placement: Placement, scope: HeldScope) -> Forwards:
        assert self.graph.simulator is not None
        wanted = np.argsort(
            np.where(placement.new == ABSENT, len(placement.new), placement.new), kind="stable"
        )
        known, given, _ = self.outputs(placement)
        return Forwards(
            scope,
            self.graph.simulator,
            wanted[: self.request.frame.size],
            known,
            given,
            self.request.observed,
        )

    def agreements(self, placement: Placement, forwards: Forwards) -> list[Agreement]:
        """No row may change with later ones. In a scenario that is tried by altering each half in turn."""
        altered, fitted, scope = self.altered(placement), placement.fitted, forwards.scope
        restated = np.zeros(len(fitted), bool)
        for name in self.table.lagged_outputs:
            given = forwards.given[name][0]
            restated |= ~np.isnan(given) & (given != self.request.observed[name][0, fitted])
        # A row that lacks its past is given stand-ins for it, which mean nothing.
        comparable = self.table.has_past(self.request.observed)[0, fitted] & ~placement.from_on(restated)
        rows = np.flatnonzero(comparable & ~placement.from_on(altered))
        found = [Agreement(scope, rows, None, fitted[rows])]
        if (replaced := altered & (fitted != ABSENT)).any():
            early = placement.steps <= np.median(placement.steps[replaced])
            only_early, only_late = (
                scope.on_table(self.table_for(placement, half)) for half in (early, ~early)
            )
            rows = np.flatnonzero(early)
            found.append(Agreement(only_early, rows, scope, rows))
            rows = np.flatnonzero(comparable & early & ~placement.from_on(fitted == ABSENT))
            found.append(Agreement(only_late, rows, None, fitted[rows]))
        return found

    def held(self, placement: Placement) -> tuple[Forwards, dict[str, float]]:
        """The rows' simulation, and how far each derived value drifts for the fitted rows."""
        scope = HeldScope(
            self.graph, self.request.fitted.scope, self.kept, self.table_for(placement), self.by_row
        )
        forwards = self.forwards(placement, scope)
        example = forwards.example(self.draws)
        drifts = hold_statistics(
            scope, self.graph.derived_parents, example, self.agreements(placement, forwards)
        )
        return forwards, drifts

    def without_idle_rows(self, placement: Placement, whole: Forwards) -> Forwards:
        """Leave out the series that have no new row, if that changes nothing."""
        rows = np.flatnonzero(np.isin(placement.series, placement.series[placement.new != ABSENT]))
        fewer = placement.taking(rows)
        short = self.forwards(fewer, whole.scope.on_table(self.table_for(fewer)))
        try:
            for name in self.graph.derived_parents:
                found, expected = (
                    at_rows(each.scope, name, each.example(self.draws)) for each in (short, whole)
                )
                if mismatch(found[:, short.wanted], expected, whole.wanted) > ROUNDING:
                    return whole
        except Error:
            return whole
        return short


def _first_steps(placement: Placement) -> Array:
    first = np.full(placement.series.max() + 1, placement.steps.max())
    np.minimum.at(first, placement.series, placement.steps)
    return first[placement.series]


def _before_a_later(placement: Placement, marked: Array) -> Array:
    """Whether a marked row follows each row in its series."""
    last = np.full(placement.series.max() + 1, -1)
    np.maximum.at(last, placement.series[marked], placement.steps[marked])
    return placement.steps < last[placement.series]


@dataclass(frozen=True)
class _Attempt:
    joined: _JoinedTable
    placement: Placement
    forwards: Forwards
    drifts: dict[str, float]

    @property
    def drift(self) -> float:
        return max(self.drifts.values(), default=0.0)


def _in_series(request: _Request, series: RowSeries, remarks: list[str]) -> _Attempt:
    frame, placement = place_rows(
        series, request.frame, request.outputs, request.observed, remarks := [*remarks]
    )
    joined = _JoinedTable(request, frame, remarks)
    return _Attempt(joined, placement, *joined.held(placement))


def _in_any_order(request: _Request, series: RowSeries, remarks: list[str]) -> _Attempt:
    """New rows go after the fitted ones. Two further ways serve derived values that drift even so."""
    joined, size = _JoinedTable(request, request.frame, [*remarks]), series.table.size
    copies = min(_FITTED_ROWS_PER_NEW * request.frame.size, _MOST_DILUTED_ROWS) // size

    def after(count: int) -> _Attempt:
        placement = appended(size, request.frame.size, count)
        return _Attempt(joined, placement, *joined.held(placement))

    # A value may accumulate by a column of times, and pandas takes means that cannot be watched.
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
    """`observed` are the run's outputs, as (data sets, rows), and `draws` a few of its posterior draws."""
    assert graph.table is not None
    example = draws | take_rows(observed, np.zeros(row_count(draws), int))
    series = read_series(graph.scope, graph.derived_parents, example, always=True)
    assert series is not None
    ordered = bool(series.accumulating or graph.table.used_lags)
    frame, remarks = read_new_table(graph, table, series.clock.name if series.clock else None, ordered)
    request = _Request(graph, observed, draws, frame, graph.table.outputs_in(frame, np.nan), one_step)
    attempt = (_in_series if ordered else _in_any_order)(request, series, remarks)
    joined, placement = attempt.joined, attempt.placement
    remarks = joined.remarks + drift_remarks(attempt.drifts, SOLVER_ERROR)
    if unused := joined.outputs(placement)[2]:
        remarks.append(
            f"The new table's {quoted(unused)} is not used: its rows are forecast from the data that the "
            "run saw. To predict each row from the observed ones before it, pass one_step=True."
        )
    forwards = joined.without_idle_rows(placement, attempt.forwards).tried_on(joined.draws)
    _require_beginnings(forwards, frame)
    return NewRows(joined.graph, joined.kept, forwards, frame.rows.labels, remarks)
