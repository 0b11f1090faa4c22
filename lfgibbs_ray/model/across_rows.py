"""Finding out how a derived value depends on rows other than its own.

A user's function is opaque, so it is tried on the same rows in other orders and numbers. One that accumulates
changes when the rows are shuffled. One that centres a column does not, but it changes when rows are left out.
"""

import warnings
from collections.abc import Mapping

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, flat_rows
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.derived import GLOBAL, ROWS, Derived
from lfgibbs_ray.model.scope import Scope

# These tolerances are shares of a value's spread. A solver with adaptive steps errs by more than rounding.
ROUNDING, SOLVER_ERROR = 1e-7, 2e-3
PROBED_DRAWS = 3  # A single draw could have a coefficient near 0, which would hide its term.


def mismatch(actual: Array, expected: Array, entries: Array | slice = slice(None)) -> float:
    """Return the largest gap between `actual` and those `entries` of `expected`, relative to its spread."""
    expected = flat_rows(expected.astype(float), 2)
    with np.errstate(all="ignore"):
        usable = np.where(np.isfinite(expected), expected, 0)
        scale = usable.std(axis=1, keepdims=True) + 1e-6 * np.abs(usable).max(axis=1, keepdims=True) + 1e-300
        actual, expected = flat_rows(actual.astype(float), 2), expected[:, entries]
        if actual.shape[1:] != expected.shape[1:]:
            return np.inf
        equal = (actual == expected) | (np.isnan(actual) & np.isnan(expected))
        gaps = np.nan_to_num(np.abs(actual - expected) / scale, nan=np.inf, posinf=np.inf)
    return float(np.where(equal, 0, gaps).max(initial=0))


def arguments_at(scope: Scope, derived: Derived, arguments: Mapping[str, Array], entries: Array) -> Arrays:
    """Restrict a derived value's arguments to these rows or members."""
    size, taken = scope.sizes[derived.called_at], dict(arguments)
    for name, value in arguments.items():
        axis = int(scope.batched(name))
        if scope.level_of[name] != GLOBAL and value.shape[axis] == size:
            taken[name] = value.take(entries, axis=axis)
    return taken


def _evaluate_on(scope: Scope, derived: Derived, values: Arrays, entries: Array) -> Array | None:
    """Compute a derived value on these rows or members alone. Return None if its function then fails."""
    arguments = arguments_at(scope, derived, scope.arguments(derived, values), entries)
    try:
        with warnings.catch_warnings(action="ignore"):  # They would be about rows that the user never gave.
            return scope.function_of(derived, values)(arguments, len(entries))
    except Error:
        return None


def changes_on(scope: Scope, derived: Derived, values: Arrays, entries: Array) -> bool:
    """Return True if these rows or members get other values when the function sees only them."""
    if derived.called_at == GLOBAL or derived.level not in (GLOBAL, derived.called_at):
        return derived.level != GLOBAL  # Such a function does not get its rows from its arguments.
    values = scope.with_derived(values, [derived.name])
    if (alone := _evaluate_on(scope, derived, values, entries)) is None:
        return True
    if derived.level == GLOBAL:
        return mismatch(flat_rows(alone), flat_rows(values[derived.name])) > SOLVER_ERROR
    return mismatch(alone, values[derived.name], entries) > SOLVER_ERROR


def order_dependent(scope: Scope, names: list[str], values: Arrays, level: str = ROWS) -> list[str]:
    """Return the derived values that change when the rows, or a plate's members, are shuffled."""
    size = scope.sizes[level]
    orders = (np.random.default_rng(0).permutation(size), np.arange(size)[::-1])
    return [
        name
        for name in names
        if level in ((derived := scope.derived[name]).called_at, derived.level)
        and any(changes_on(scope, derived, values, order) for order in orders)
    ]


def takes_other_rows(scope: Scope, name: str, values: Arrays) -> bool:
    """Return True if a row's derived value changes with the columns of other rows.

    A function that merely holds an array, such as a design matrix, depends on the rows' order but not on
    this.
    """
    derived, rows = scope.derived[name], np.arange(scope.sizes[ROWS])
    if derived.called_at != ROWS or derived.level != ROWS:
        return False
    values, kept = scope.with_derived(values, [name]), rows % 3 > 0
    others = np.where(kept, rows, np.random.default_rng(0).permutation(rows))
    changed = _evaluate_on(scope, derived, values, others)
    return changed is not None and mismatch(changed[:, kept], values[name], kept) > SOLVER_ERROR


def separate_series(scope: Scope, names: list[str], values: Arrays) -> str | None:
    """Find the column, if any, within whose groups these derived values accumulate separately."""
    assert scope.table is not None
    group_counts = {}
    for column, labels in scope.table.columns.items():
        if labels.ndim == 1 and 1 < len(distinct := np.unique(labels)) < len(labels):
            groups = np.searchsorted(distinct, labels)
            orders = [np.argsort(sign * groups, kind="stable") for sign in (1, -1)]
            if not any(changes_on(scope, scope.derived[n], values, order) for n in names for order in orders):
                group_counts[column] = len(distinct)
    return max(group_counts, key=group_counts.__getitem__, default=None)
