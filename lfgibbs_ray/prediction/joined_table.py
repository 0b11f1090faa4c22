"""The fitted rows and the new ones as one table, with the outputs that its rows look back on.

Once a new row departs from the fitted data, the later outputs of its series no longer apply, and are
simulated.
"""

from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, first_in_group
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.across_rows import ROUNDING, mismatch
from lfgibbs_ray.model.columns import Frame
from lfgibbs_ray.model.derived import GLOBAL, ROWS
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.nesting import add_outer, find_members
from lfgibbs_ray.model.row_table import RowTable, differing, member_labels
from lfgibbs_ray.prediction.forwards import Forwards
from lfgibbs_ray.prediction.held_scope import Agreement, HeldScope, hold_statistics
from lfgibbs_ray.prediction.new_columns import changed_covariates, covariate_at_rows
from lfgibbs_ray.prediction.new_members import graph_with, with_members_drawn, with_new_members
from lfgibbs_ray.prediction.new_times import ABSENT, in_any_data_set
from lfgibbs_ray.prediction.placement import Placement


@dataclass(frozen=True)
class Request:
    """What to predict. `draws` are a few from the posterior, and `outputs` are the new table's, or NaN."""

    fitted: Graph
    observed: Arrays
    draws: Arrays
    frame: Frame
    outputs: Arrays
    one_step: bool
    clock: str | None  # This names the column of times.


class JoinedTable:
    """Both tables' columns and members. `frame` is the new table, with any rows that it skipped."""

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
        # Each entry of `members` and `columns` pairs the fitted rows' values with the new rows'.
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
        """Mark the rows that are new, or that give a fitted row other values in its columns."""
        both = np.flatnonzero((placement.fitted != ABSENT) & (placement.new != ABSENT))
        altered = placement.fitted == ABSENT
        for fitted, new in (*self.columns.values(), *self.members.values()) if len(both) else ():
            altered[both] |= differing(new[placement.new[both]], fitted[placement.fitted[both]])
        return altered

    def outputs(self, placement: Placement) -> tuple[Arrays, Arrays, list[str]]:
        """Return the `known` and `given` outputs for `Forwards`, and a remark on the new table's outputs."""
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
        lasts = asked & ~placement.before_last(asked)
        # Outputs that lead up to blank rows are a history. Outputs that go on to the end are test data.
        history = request.one_step or bool(blank[lasts].all())
        starting = placement.steps < self.table.longest_lag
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
        new_first = np.where(placement.new == ABSENT, len(placement.new), placement.new)
        wanted = np.argsort(new_first, kind="stable")[: self.request.frame.size]
        known, given, _ = self.outputs(placement)
        return Forwards(scope, self.graph.simulator, wanted, known, given, self.request.observed)

    def _may_affect_later_rows(self, placement: Placement) -> Array:
        """Mark the rows that may change later fitted rows. One that only adds a time to a curve may not."""
        firsts = first_in_group(placement.series)
        varying = [
            name
            for name, pair in self.columns.items()
            if differing(column := placement.joined(*pair), column[firsts]).any()
        ]
        only_time = varying == [self.request.clock] and not self.table.used_lags
        return (placement.fitted != ABSENT) | (not only_time)

    def agreements(self, placement: Placement, forwards: Forwards) -> list[Agreement]:
        """Require that no row changes with later ones. A scenario is tested by altering each half in turn."""
        altered, fitted, scope = self.altered(placement), placement.fitted, forwards.scope
        restated = np.zeros(len(fitted), bool)
        for name in self.table.lagged_outputs:
            given = forwards.given[name][0]
            restated |= ~np.isnan(given) & (given != self.request.observed[name][0, fitted])
        # A row that lacks its past is given stand-ins for it, which mean nothing.
        comparable = self.table.has_past(self.request.observed)[0, fitted] & ~placement.from_on(restated)
        comparable &= fitted != ABSENT
        affected = placement.from_on(altered & self._may_affect_later_rows(placement))
        rows = np.flatnonzero(comparable & ~affected)
        agreements = [Agreement(scope, rows, None, fitted[rows])]
        if (replaced := altered & (fitted != ABSENT)).any():
            early = placement.steps <= np.median(placement.steps[replaced])
            only_early = scope.on_table(self.table_for(placement, early))
            only_late = scope.on_table(self.table_for(placement, ~early))
            rows = np.flatnonzero(early)
            agreements.append(Agreement(only_early, rows, scope, rows))
            rows = np.flatnonzero(comparable & early & ~placement.from_on(fitted == ABSENT))
            agreements.append(Agreement(only_late, rows, None, fitted[rows]))
        return agreements

    def held(self, placement: Placement) -> tuple[Forwards, dict[str, float]]:
        """Return the simulator of these rows with its statistics held, and each derived value's drift."""
        table = self.table_for(placement)
        scope = HeldScope(self.graph, self.request.fitted.scope, self.kept, table, self.by_row)
        forwards = self.forwards(placement, scope)
        example, agreements = forwards.example(self.draws), self.agreements(placement, forwards)
        return forwards, hold_statistics(scope, self.graph.derived_parents, example, agreements)

    def without_idle_rows(self, placement: Placement, whole: Forwards) -> Forwards:
        """Leave out the series that have no new row, if that changes nothing."""
        rows = np.flatnonzero(np.isin(placement.series, placement.series[placement.new != ABSENT]))
        fewer = placement.taking(rows)
        short = self.forwards(fewer, whole.scope.on_table(self.table_for(fewer)))
        try:
            for name in self.graph.derived_parents:
                actual, expected = (
                    each.scope.at_rows(name, each.example(self.draws)) for each in (short, whole)
                )
                if mismatch(actual[:, short.wanted], expected, whole.wanted) > ROUNDING:
                    return whole
        except Error:
            return whole
        return short
