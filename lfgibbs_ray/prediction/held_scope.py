"""Derived values on new rows and members, computed so that the fitted ones keep their values.

The run's draws apply to a function as it behaved on the fitted table. If new rows move the mean in `x -
x.mean()`, it has become another function. So such statistics are *held* at their fitted values. The *drift*
is how far the fitted rows' values still change, as a share of their spread.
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
from lfgibbs_ray.prediction.statistics import Site, averages_among, find_statistics, with_statistics_of

_FITTED = "/fitted"
# Up to this share of its spread, a change in a value may be a solver's error on another grid.
SLIGHT_DRIFT = 0.05


def with_fitted_outputs(values: Arrays, outputs: Arrays) -> Arrays:
    """Add the outputs that the run saw, for each draw, which a `HeldScope` needs beside those of its rows."""
    return values | prefixed(_FITTED, outputs)


class HeldScope(Scope):
    """The scope of a graph with new members or rows. `kept` holds the fitted members' new positions."""

    def __init__(
        self, graph: Graph, fitted: Scope, kept: Arrays, table: RowTable | None, by_row: Collection[str] = ()
    ) -> None:
        """`by_row` names the covariates that have become columns of the table."""
        covariates = {name: value for name, value in graph.covariates.items() if name not in by_row}
        super().__init__(graph.declared, covariates, graph.plates, graph.outer, table)
        self.fitted, self.kept = fitted, kept
        self.statistics: dict[str, frozenset[Site]] = {}
        self.constant: set[str] = set()  # These derived values summarise the whole fitted table or plate.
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
        """Return this scope on another table. The two share which statistics are held, now and later."""
        scope = copy.copy(self)
        scope.table, scope.sizes, scope.outer = table, self.sizes | {ROWS: table.size}, dict(self.outer)
        scope.outer[ROWS] = table.members
        return scope

    def fitted_values(self, values: Mapping[str, Array], names: Collection[str]) -> Arrays:
        """Restrict draws to the fitted members, and compute these derived values as the fitted model does."""
        parameters = {name: values[name] for name in self.parameters}
        for name in (name for name in self.parameters if self.level_of[name] in self.kept):
            parameters[name] = values[name][:, self.kept[self.level_of[name]]]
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
        arguments = self.fitted_arguments(derived.name, values)
        function = with_statistics_of(derived.function.function, arguments, sites)
        return replace(derived, function=replace(derived.function, function=function))


@dataclass(frozen=True)
class Agreement:
    """A requirement that some rows of `scope` equal some of `other`. None stands for the fitted scope."""

    scope: HeldScope
    rows: Array
    other: HeldScope | None
    other_rows: Array


def statistics_in(scope: Scope, name: str, values: Arrays) -> frozenset[Site]:
    """Find the calls within a derived value's function that are statistics of its rows or members."""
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
        twice = np.tile(np.arange(scope.sizes[derived.called_at]), 2)
        doubled = arguments_at(scope, derived, arguments, twice)
    function = derived.function
    return find_statistics(function.function, function.with_order(arguments), function.with_order(doubled))


def _measure_drift(
    scope: HeldScope, name: str, values: Arrays, agreements: Sequence[Agreement]
) -> tuple[float, Array]:
    """Return a derived value's drift, and its values."""
    level, fitted = scope.derived[name].level, scope.fitted_values(values, [name])
    computed = scope.with_derived(values, [name])[name]
    if level != ROWS:
        return mismatch(computed[:, scope.kept.get(level, slice(None))], fitted[name]), computed
    drift = 0.0
    for pair in agreements:
        expected = pair.other.at_rows(name, values) if pair.other else scope.fitted.at_rows(name, fitted)
        actual = computed if pair.scope is scope else pair.scope.at_rows(name, values)
        drift = max(drift, mismatch(actual[:, pair.rows], expected, pair.other_rows))
    return drift, computed


def _hold_one(scope: HeldScope, name: str, values: Arrays, agreements: Sequence[Agreement]) -> float:
    """Hold a derived value's statistics, unless it drifts less without that. Return its drift."""
    sites = statistics_in(scope.fitted, name, scope.fitted_values(values, []))
    outcomes: dict[frozenset[Site], tuple[float, Array]] = {}
    failures, averages = [], averages_among(sites)
    for choice in dict.fromkeys((frozenset[Site](), averages, sites)):
        scope.statistics[name] = choice
        try:
            outcomes[choice] = _measure_drift(scope, name, values, agreements)
        except Error as error:
            failures.append(error)
    if not outcomes:
        raise failures[0]
    best = min(reversed(outcomes), key=lambda choice: max(outcomes[choice][0], ROUNDING))
    if averages != sites and {averages, sites} <= outcomes.keys() and not scope.looks_back(name):
        # A solver that runs up to the last time has a statistic too. Fixing that would cut its path short,
        # which changes the new rows by far more than leaving it free changes the fitted ones.
        # An average is never of that kind, though freeing it may change no fitted row, as at a threshold.
        (drift, free), (_, held) = outcomes[averages], outcomes[sites]
        if drift < SLIGHT_DRIFT and drift <= SLIGHT_DRIFT * mismatch(free, held) + ROUNDING:
            best = averages
    scope.statistics[name] = best
    return outcomes[best][0]


def _hold_summary(scope: HeldScope, name: str, values: Arrays) -> None:
    """Keep a summary of all rows at its fitted value, unless it is a path that grows with the rows."""
    derived = scope.derived[name]
    try:
        arguments = scope.arguments(derived, scope.with_derived(values, derived.function.names))
        shape = derived.result(arguments).shape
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
            _hold_summary(scope, name, values)
    return drifts


def drift_remarks(drifts: Mapping[str, float], tolerance: float) -> list[str]:
    """Refuse a derived value that drifts far, and warn of one that drifts by more than `tolerance`."""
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
