"""Derived values on new rows and members, computed so that the fitted ones keep their values.

That is the test of a prediction: the run's draws belong to the function as it was on the fitted table. If
adding rows changes what the fitted rows get, the function has become another one.
"""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, prefixed, under
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.across_rows import ROUNDING, arguments_at, mismatch
from lfgibbs_ray.model.derived import GLOBAL, ROWS, Derived
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.row_table import RowTable
from lfgibbs_ray.model.scope import Evaluation, Scope
from lfgibbs_ray.prediction.statistics import Site, find_statistics, with_statistics_of

_FITTED = "/fitted"
# Up to this share of its spread, a change in a value may be a solver's error on another grid.
SLIGHT_DRIFT = 0.05


def with_fitted_outputs(values: Arrays, outputs: Arrays) -> Arrays:
    """Add the outputs that the run saw, for each draw, which a `HeldScope` needs beside those of its rows."""
    return values | prefixed(_FITTED, outputs)


class HeldScope(Scope):
    """The scope of `graph`, whose plates hold the `fitted` members at the places `kept`, on another table."""

    def __init__(
        self, graph: Graph, fitted: Scope, kept: Arrays, table: RowTable | None, by_row: Collection[str] = ()
    ) -> None:
        """`by_row` are the covariates that have become columns of the table."""
        covariates = {name: value for name, value in graph.covariates.items() if name not in by_row}
        super().__init__(graph.declared, covariates, graph.plates, graph.outer, table)
        self.fitted, self.kept = fitted, kept
        self.statistics: dict[str, frozenset[Site]] = {}
        self.constant: set[str] = set()  # the derived values that sum up the whole fitted table or plate
        spread = {
            name for name in by_row if fitted.level_of[name] != GLOBAL or not graph.covariates[name].ndim
        }
        for name, derived in fitted.derived.items():
            if spread & set(derived.function.names) and derived.level == derived.called_at != ROWS:
                derived = replace(derived, level=ROWS)
                spread.add(name)
            if any(self.level_of[argument] == ROWS for argument in derived.function.names):
                derived = replace(derived, called_at=ROWS)
            self.derived[name], self.level_of[name] = derived, derived.level

    def on_table(self, table: RowTable) -> "HeldScope":
        """It shares all that is decided about the derived values, now or later."""
        scope = copy.copy(self)
        scope.table, scope.sizes, scope.outer = table, self.sizes | {ROWS: table.size}, dict(self.outer)
        scope.outer[ROWS] = table.members
        return scope

    def fitted_values(self, values: Mapping[str, Array], names: Collection[str]) -> Arrays:
        """The same draws as the fitted model has them, with these derived values."""
        parameters = {
            name: values[name][:, self.kept[level]]
            if (level := self.level_of[name]) in self.kept
            else values[name]
            for name in self.parameters
        }
        return self.fitted.with_derived(parameters | under(_FITTED, values), names)

    def fitted_arguments(self, name: str, values: Mapping[str, Array]) -> Mapping[str, Array]:
        derived = self.fitted.derived[name]
        arguments = self.fitted.arguments(derived, self.fitted_values(values, derived.function.names))
        return derived.function.with_order(arguments)

    def function_of(self, derived: Derived, values: Mapping[str, Array]) -> Evaluation:
        if derived.name in self.constant:
            return lambda arguments, size: self.fitted_values(values, [derived.name])[derived.name]
        if not (sites := self.statistics.get(derived.name)):
            return derived
        function = with_statistics_of(
            derived.function.function, self.fitted_arguments(derived.name, values), sites
        )
        return replace(derived, function=replace(derived.function, function=function))


@dataclass(frozen=True)
class Agreement:
    """These rows of a scope must equal those of another, which is the fitted scope if it is None."""

    scope: HeldScope
    rows: Array
    other: HeldScope | None
    other_rows: Array


def at_rows(scope: Scope, name: str, values: Arrays) -> Array:
    value = scope.row_values([name], values)[name]
    return np.broadcast_to(value, (len(value), scope.sizes[ROWS], *value.shape[2:]))


def statistics_in(scope: Scope, name: str, values: Arrays) -> frozenset[Site]:
    derived = scope.derived[name]
    arguments = scope.arguments(derived, scope.with_derived(values, derived.function.names))
    if derived.called_at == GLOBAL:  # It may take covariates that have an entry for each row.
        size = scope.sizes[derived.level]
        doubled = {
            key: np.concatenate([value] * 2)
            if not scope.batched(key) and value.shape[:1] == (size,)
            else value
            for key, value in arguments.items()
        }
    else:
        doubled = arguments_at(
            scope, derived, arguments, np.tile(np.arange(scope.sizes[derived.called_at]), 2)
        )
    function = derived.function
    return find_statistics(function.function, function.with_order(arguments), function.with_order(doubled))


def _tried(
    scope: HeldScope, name: str, values: Arrays, agreements: Sequence[Agreement]
) -> tuple[float, Array]:
    """How far the values that must not change do change, and all the values."""
    level, fitted = scope.derived[name].level, scope.fitted_values(values, [name])
    found = scope.with_derived(values, [name])[name]
    if level != ROWS:
        return mismatch(found[:, scope.kept.get(level, slice(None))], fitted[name]), found
    drift = 0.0
    for pair in agreements:
        expected = at_rows(pair.other, name, values) if pair.other else at_rows(scope.fitted, name, fitted)
        tried = found if pair.scope is scope else at_rows(pair.scope, name, values)
        drift = max(drift, mismatch(tried[:, pair.rows], expected, pair.other_rows))
    return drift, found


def _hold_one(scope: HeldScope, name: str, values: Arrays, agreements: Sequence[Agreement]) -> float:
    """Fix a derived value's statistics, unless it is truer to the fitted model without that."""
    sites = statistics_in(scope.fitted, name, scope.fitted_values(values, []))
    tries: dict[frozenset[Site], tuple[float, Array]] = {}
    failures = []
    for choice in dict.fromkeys((frozenset[Site](), sites)):
        scope.statistics[name] = choice
        try:
            tries[choice] = _tried(scope, name, values, agreements)
        except Error as error:
            failures.append(error)
    if not tries:
        raise failures[0]
    best = min(reversed(tries), key=lambda choice: max(tries[choice][0], ROUNDING))
    if len(tries) > 1 and not scope.looks_back(name):
        # A solver that runs up to the last time has a statistic too. Fixing that would cut its path short,
        # which changes the new rows by far more than leaving it free changes the fitted ones.
        (drift, free), (_, held) = tries.values()
        if drift < SLIGHT_DRIFT and drift <= SLIGHT_DRIFT * mismatch(free, held) + ROUNDING:
            best = frozenset()
    scope.statistics[name] = best
    return tries[best][0]


def _hold_whole(scope: HeldScope, name: str, values: Arrays) -> None:
    """A value that sums up all rows keeps its fitted value, unless it is a path that grows with them."""
    derived = scope.derived[name]
    try:
        shape = derived.result(
            scope.arguments(derived, scope.with_derived(values, derived.function.names))
        ).shape
    except Error:
        shape = ()
    if shape and np.prod(shape[1:]) != np.prod(derived.shape):
        scope.derived[name] = replace(derived, shape=shape[1 + (shape[1:2] == (1,)) :])
    else:
        scope.constant.add(name)


def hold_statistics(
    scope: HeldScope, names: Sequence[str], values: Arrays, agreements: Sequence[Agreement] = ()
) -> dict[str, float]:
    """Decide how each derived value is computed, and return how far each then drifts from the fitted one."""
    drifts = {}
    for name in names:
        derived = scope.derived[name]
        if derived.level != GLOBAL:
            drifts[name] = _hold_one(scope, name, values, agreements)
        elif derived.called_at != GLOBAL:
            _hold_whole(scope, name, values)
    return drifts


def drift_remarks(drifts: Mapping[str, float], tolerance: float) -> list[str]:
    """Refuse a derived value that cannot be carried to new rows, and name one that can be only roughly."""
    for name, drift in drifts.items():
        if drift > SLIGHT_DRIFT:
            raise Error(
                f"The derived value {name!r} changes for the fitted rows or members when the new ones join "
                "them, so the run's draws do not apply to it. If it starts from the first time, or "
                "centres, scales, ranks or codes a column, compute what it needs from the fitted table "
                "once, outside the function."
            )
    return [
        f"The derived value {name!r} changes for the fitted rows by up to {drift:.1%} of its spread when the "
        "new ones join them, and the predictions may be off by as much."
        for name, drift in drifts.items()
        if drift > tolerance
    ]
