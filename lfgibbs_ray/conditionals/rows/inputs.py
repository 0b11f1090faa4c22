"""This module turns a row's parents into a network's inputs.

Each parent is standardised, and also enters as a log or a logit if it spans a wide range. One that can be 0,
such as a count, has asinh in place of the log. Parameters so often multiply the table's columns that those
products are inputs too.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from itertools import product

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.conditionals.scaling import robust_scaling

RAW, LOG, LOGIT, LEVEL, PRODUCT, ASINH = range(6)
_LONG_TAIL = 10  # A parent with zeros is compressed if it reaches this many times its typical positive value.
_HUGE, _MOST_PRODUCTS = 1e100, 64


def _feature(kind: int, column: Array, level: float) -> Array:
    if kind == LEVEL:
        return (column == level).astype(float)
    if kind == RAW:
        return column
    if kind == ASINH:
        return np.arcsinh(column / level)
    logs = np.log(np.maximum(column, 1e-300))
    return logs if kind == LOG else logs - np.log(np.maximum(1 - column, 1e-16))


def _inverse_slope(kind: int, column: Array, level: float) -> Array | float:
    if kind == ASINH:
        return np.hypot(column, level)
    return 1.0 if kind == RAW else column if kind == LOG else column * (1 - column)


def _compressions(column: Array, is_aside: bool) -> list[tuple[int, float]]:
    """Return the kind and level of each further feature that a numeric parent needs."""
    if column.min() < 0:
        return []
    low, high = np.quantile(column, [0.01, 0.99])
    if low > 0:
        is_share = column.max() <= 1 and 0 < 3 * (1 - high) < 1 - low
        return [(LOG, 0.0)] * int(high > 3 * low) + [(LOGIT, 0.0)] * int(is_share)
    if is_aside or high == 0:
        return []
    small, typical = np.quantile(column[column > 0], [0.05, 0.5])
    return [(ASINH, small)] * int(high > _LONG_TAIL * typical)


@dataclass(frozen=True)
class Inputs:
    """Each array has an entry for each feature. `low` and `high` are its standardised range in training.

    A product is of two earlier features, standardised, whose places stand in `parents` and `levels`. An asinh
    is of the parent divided by its entry in `levels`.
    """

    parents: Array
    kinds: Array
    levels: Array
    centres: Array
    spreads: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, arrays: Arrays) -> "Inputs":
        return cls(*(arrays[field.name] for field in fields(cls)))

    def features(self, parents: Sequence[Array]) -> list[Array]:
        """Return the features. Each keeps its parent's shape, so one that all rows share is computed once."""
        entries = zip(self.parents.tolist(), self.kinds.tolist(), self.levels.tolist(), strict=True)
        found: list[Array] = []
        for parent, kind, level in entries:
            if kind == PRODUCT:
                one, other = (
                    (found[at] - self.centres[at]) / self.spreads[at] for at in (parent, int(level))
                )
                found.append(one * other)
            else:
                found.append(_feature(kind, parents[parent], level))
        return found

    def parent_slopes(
        self,
        parents: Sequence[Array],
        features: Sequence[Array],
        by_feature: list[Array],
        places: Sequence[int],
    ) -> Array:
        """Turn slopes in the `features` into slopes in the parents at `places`, by the chain rule."""
        slopes = np.zeros((len(places), *by_feature[0].shape))
        # Products come last, so their slopes reach their factors before those are read.
        for at in reversed(range(len(self.kinds))):
            parent, kind, slope = int(self.parents[at]), self.kinds[at], by_feature[at]
            if kind == PRODUCT:
                for one, other in ((parent, int(self.levels[at])), (int(self.levels[at]), parent)):
                    standardised = (features[other] - self.centres[other]) / self.spreads[other]
                    by_feature[one] = by_feature[one] + slope * standardised / self.spreads[one]
            elif parent in places and kind != LEVEL:
                slopes[places.index(parent)] += slope / _inverse_slope(kind, parents[parent], self.levels[at])
        return slopes

    def standardised(self, parents: Sequence[Array]) -> list[Array]:
        return [
            (f - c) / s for f, c, s in zip(self.features(parents), self.centres, self.spreads, strict=True)
        ]


def find_inputs(
    parents: Sequence[Array], text: Collection[int], known: Collection[int], aside: Collection[int] = ()
) -> Inputs:
    """Choose the features of these parents, and their scaling.

    `text` lists the parents that hold labels, and `known` those that no parameter changes. Those set `aside`
    are in no product, and get no asinh.
    """
    entries: list[tuple[float, ...]] = []
    plain: dict[bool, dict[int, Array]] = {True: {}, False: {}}

    def add(parent: int, kind: int, level: float, values: Array) -> None:
        (centre,), (spread,) = robust_scaling(values[:, None])
        if not np.isfinite(spread):
            return
        if kind == PRODUCT:  # A product has long tails by nature.
            spread = max(spread, np.quantile(np.abs(values - centre), 0.99) / 4)
        elif kind in (RAW, LEVEL) and parent not in aside:
            plain[parent in known][len(entries)] = (values - centre) / spread
        low, high = np.clip((np.array([values.min(), values.max()]) - centre) / spread, -1e15, 1e15)
        margin = 0.05 * min(high - low, 10)
        entries.append((parent, kind, level, centre, spread, low - margin, high + margin))

    for index, column in enumerate(parents):
        column = np.clip(column, -_HUGE, _HUGE)
        if index in text:
            choices = [(LEVEL, level) for level in np.unique(column)]
        else:
            choices = [(RAW, 0.0), *_compressions(column, index in aside)]
        for kind, level in choices:
            add(index, kind, level, _feature(kind, column, level))
    if len(plain[True]) * len(plain[False]) <= _MOST_PRODUCTS:
        for (first, one), (second, other) in product(plain[False].items(), plain[True].items()):
            add(first, PRODUCT, second, one * other)
    by_field = np.array(entries, float).reshape(-1, 7).T
    return Inputs(by_field[0].astype(int), by_field[1].astype(int), *by_field[2:])
