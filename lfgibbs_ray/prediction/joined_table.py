"""The fitted rows and the new ones as one table, with the outputs that its rows look back on."""

from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.across_rows import ROUNDING, mismatch
from lfgibbs_ray.model.columns import Frame
from lfgibbs_ray.model.derived import GLOBAL, ROWS
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.nesting import add_outer, find_members
from lfgibbs_ray.model.row_table import RowTable, differing, member_labels
from lfgibbs_ray.prediction.forwards import Forwards
from lfgibbs_ray.prediction.held_scope import Agreement, HeldScope, at_rows, hold_statistics
from lfgibbs_ray.prediction.new_columns import changed_covariates, covariate_at_rows
from lfgibbs_ray.prediction.new_members import graph_with, with_members_drawn, with_new_members
from lfgibbs_ray.prediction.new_times import ABSENT, in_any_data_set
from lfgibbs_ray.prediction.placement import Placement


@dataclass(frozen=True)
class Request:
    """`draws` are a few from the posterior, and `outputs` those that the new table gives, or NaN."""

    fitted: Graph
    observed: Arrays
    draws: Arrays
    frame: Frame
    outputs: Arrays
    one_step: bool
    clock: str | None  # the column of times


class JoinedTable:
    """The fitted rows and the new ones in one table. `frame` may have more rows than were asked for."""

    def __init__(self, request: Request, frame: Frame, remarks: list[str]) -> None:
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
        """The `known` and `given` outputs of `Forwards`, and a remark on those in the new table."""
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
        # Outputs that lead up to rows with none are a history. A test table is full to its end.
        history = request.one_step or bool(blank[lasts].all())
        starting = placement.steps - _first_steps(placement) < max(
            (lag.steps for lag in self.table.used_lags.values()), default=0
        )
        departs, novel = self.altered(placement), {}
        for name, y in stated.items():
            novel[name] = ~np.isnan(y) & ~in_any_data_set(y, seen[name])
            departs |= novel[name] & (starting | history)
            if history and not np.isnan(y).all():  # Blanking a fitted output asks for it to be simulated.
                departs |= asked & np.isnan(y) & ~np.isnan(seen[name]).all(axis=0)
        departed, known, given = placement.from_on(departs), {}, {}
        for name, y in stated.items():
            from_table = ~np.isnan(y) & (novel[name] | departed) & (starting | history)
            known[name] = np.where(from_table, y, np.where(departed, np.nan, seen[name]))
            given[name] = np.where(np.isnan(known[name]), seen[name], known[name])
        stated_anew = [name for name in self.table.lagged_outputs if (novel[name] & ~starting & ~lasts).any()]
        if not stated_anew or request.one_step:
            return known, given, []
        remark = (
            "is looked back on, since every series ends in rows that lack it. Leave it out to forecast "
            "from the data that the run saw, or pass one_step=True if it is meant as a history."
            if history
            else "is not used: its rows are forecast from the data that the run saw. To predict each row "
            "from the observed ones before it, pass one_step=True."
        )
        return known, given, [f"The new table's {quoted(stated_anew)} {remark}"]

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

    def _has_news(self, placement: Placement) -> Array:
        """Which rows may change the fitted rows after them. One that only adds a time to a curve may not."""
        firsts = np.unique(placement.series, return_index=True)[1]
        firsts = firsts[np.unique(placement.series, return_inverse=True)[1]]
        varying = [
            name
            for name, pair in self.columns.items()
            if differing(column := placement.joined(*pair), column[firsts]).any()
        ]
        only_time = varying == [self.request.clock] and not self.table.used_lags
        return (placement.fitted != ABSENT) | (not only_time)

    def agreements(self, placement: Placement, forwards: Forwards) -> list[Agreement]:
        """No row may change with later ones. In a scenario that is tried by altering each half in turn."""
        altered, fitted, scope = self.altered(placement), placement.fitted, forwards.scope
        restated = np.zeros(len(fitted), bool)
        for name in self.table.lagged_outputs:
            given = forwards.given[name][0]
            restated |= ~np.isnan(given) & (given != self.request.observed[name][0, fitted])
        # A row that lacks its past is given stand-ins for it, which mean nothing.
        comparable = self.table.has_past(self.request.observed)[0, fitted] & ~placement.from_on(restated)
        comparable &= fitted != ABSENT
        rows = np.flatnonzero(comparable & ~placement.from_on(altered & self._has_news(placement)))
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
