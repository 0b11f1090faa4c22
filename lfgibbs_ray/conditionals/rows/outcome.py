"""An output may be a label, a count, or a censored or rounded number.

This module tells which from simulations.

Every kind has the same three parts, any of which may be absent: classes, for values that recur or that repeat
a parent; bounds at which values pile up, and which are read as censoring; and a numeric remainder, which may
be rounded. A count is a rounded remainder with a bound at its least value.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays

_MOST_CLASSES, _MOST_ATOMS = 16, 24
_LEAST_SHARE, _FEWEST = 1e-3, 4
_LAST_DIGITS, _ROUNDED_SUM, _RESOLVED_SHARE = 2.3e-16, 1e-15, 1e-5
_NONE = np.zeros(0)


@dataclass(frozen=True)
class Outcome:
    atoms: Array  # These recurring values ascend. NaN comes last if the simulator sometimes gives no value.
    numeric: Array  # This is true if there is a numeric remainder.
    bounds: Array  # The lower and the upper bound are infinite where there is none.
    bounding: Array  # For each bound, this is the parent that takes its place, or −1.
    echoes: Array  # The value sometimes equals these parents.
    grid: Array  # Rounding leaves these values. If there is a `step`, only one of them is kept.
    step: Array
    resolution: Array = field(default_factory=lambda: np.array(np.inf))  # See `_slack`.

    @classmethod
    def of(cls, arrays: Arrays) -> "Outcome":
        return cls(**{entry.name: arrays[entry.name] for entry in fields(cls) if entry.name in arrays})

    @property
    def classes(self) -> int:
        return len(self.atoms) + len(self.echoes) + int(self.numeric)

    @property
    def takes_parents(self) -> bool:
        """Tell whether how a value is read depends on the row's parents."""
        return bool(len(self.echoes) or (self.bounding >= 0).any())

    def words(self) -> str:
        atoms = int(np.isfinite(self.atoms).sum()) + len(self.echoes)
        if not self.numeric:
            return f"one of {atoms} values"
        whole = self.step >= 1 and self.step == np.rint(self.step)
        kind = "whole numbers" if whole else "rounded numbers" if len(self.grid) else "real numbers"
        piled = np.isfinite(self.bounds) | (self.bounding >= 0)
        atoms += 0 if len(self.grid) else int(piled.sum())
        return kind + (f" with {atoms} point mass{'es' * (atoms > 1)}" if atoms else "")

    def read(self, y: Array, parents: Sequence[Array]) -> tuple[Array, Array, Array, Array]:
        """Return each value's class, the ends of its interval, and whether the simulations rule it out."""
        classes = np.full(y.shape, self.classes - 1)
        known = np.zeros(y.shape, bool)
        if len(self.atoms):
            slack = _slack(y, self.resolution)
            at = np.minimum(np.searchsorted(self.atoms, y - slack), len(self.atoms) - 1)
            known = (np.abs(self.atoms[at] - y) <= slack) | (np.isnan(y) & np.isnan(self.atoms[at]))
            classes = np.where(known, at, classes)
        for number, parent in enumerate(self.echoes):
            same = _equal(y, parents[parent], self.resolution) & ~known
            classes, known = np.where(same, len(self.atoms) + number, classes), known | same
        if not self.numeric:
            return classes, y, y, ~known
        low, high, impossible = self._rounded(y)
        for side, sign in enumerate((-1, 1)):
            if self.bounding[side] >= 0 or np.isfinite(self.bounds[side]):
                bound = parents[self.bounding[side]] if self.bounding[side] >= 0 else self.bounds[side]
                piled = _equal(y, bound, self.resolution)
                impossible = (impossible | (sign * (y - bound) > 0)) & ~piled
                low, high = (
                    (low, np.where(piled, np.inf, high)) if side else (np.where(piled, -np.inf, low), high)
                )
        return classes, low, high, (impossible | np.isnan(y)) & ~known

    def edge_above(self, y: Array, parents: Sequence[Array], is_upper_tail: Array) -> Array:
        """Return the point of the remainder that parts the values above each `y` from the others.

        An upper tail that begins at the upper bound is the pile there, since the simulator has censored it.
        """
        edge = y
        if self.step:
            edge = self.grid[0] + (np.floor((y - self.grid[0]) / self.step + 1e-6) + 0.5) * self.step
        elif len(self.grid):
            edges = np.r_[-np.inf, (self.grid[1:] + self.grid[:-1]) / 2, np.inf]
            edge = edges[np.searchsorted(self.grid, y + _slack(y, self.resolution), "right")]
        low, high = (
            parents[at] if at >= 0 else end for at, end in zip(self.bounding, self.bounds, strict=True)
        )
        at_top = _equal(y, high, self.resolution) & np.isfinite(high)
        edge = np.where(
            at_top & is_upper_tail, self._rounded(y)[0], np.where(at_top | (y > high), np.inf, edge)
        )
        return np.where((y < low) & ~_equal(y, low, self.resolution), -np.inf, edge)

    def _rounded(self, y: Array) -> tuple[Array, Array, Array]:
        if self.step:
            off = np.abs((steps := (y - self.grid[0]) / self.step) - np.rint(steps)) > 1e-3
            return y - self.step / 2, y + self.step / 2, off & (self.step >= 1)
        if len(self.grid):
            middles = (self.grid[1:] + self.grid[:-1]) / 2
            edges = np.r_[2 * self.grid[0] - middles[0], middles, 2 * self.grid[-1] - middles[-1]]
            at = np.searchsorted(middles, y)
            return edges[at], edges[at + 1], (y < edges[0]) | (y > edges[-1])
        return y, y, np.zeros(y.shape, bool)


def _slack(y: Array, resolution: Array | float, share: float = 1e-11) -> Array:
    """Return how far a value may be from the one that it stands for, after rounding in a file or a sum.

    Eleven digits of a time in milliseconds span many seconds. So the slack is never more than `resolution`,
    which is small beside the differences that the simulations show, unless floating point itself is coarser.
    """
    return np.maximum(np.minimum(share * np.abs(y), resolution), _LAST_DIGITS * np.abs(y))


def _equal(y: Array, other: Array, resolution: Array | float) -> Array:
    return np.abs(y - other) <= _slack(y, resolution)


def _resolution(y: Array, parents: Sequence[Array]) -> float:
    """Return a small part of the typical distance from a value to the median, or to any parent."""
    distances = (np.abs(y - other) for other in (np.median(y) if len(y) else 0, *parents))
    apart = [gaps[gaps > _ROUNDED_SUM * np.abs(y)] for gaps in distances]
    return _RESOLVED_SHARE * min((float(np.median(gaps)) for gaps in apart if len(gaps)), default=np.inf)


def _lattice_step(values: Array, resolution: float) -> float:
    """Return the step of the lattice on which ascending distinct values lie, or 0 if there is none."""
    gaps = np.diff(values)
    if not len(gaps := gaps[gaps > _slack(values[1:], resolution, 1e-9)]):
        return 0.0
    if (values == np.rint(values)).all():
        return float(np.gcd.reduce(np.minimum(gaps, 2.0**50).astype(np.int64)))
    step = float(np.median(gaps[gaps < 1.5 * gaps.min()]))
    multiples = gaps[gaps < 1000 * step] / step
    return (
        step
        if len(multiples) > len(gaps) / 2 and np.allclose(multiples, np.rint(multiples), 0, 1e-3)
        else 0.0
    )


def find_outcome(y: Array, parents: Sequence[Array], *, text: bool) -> Outcome:
    """Infer the kind of `y`, which is NaN where the simulator gave no value. `parents` are as long as `y`."""
    given, often = ~np.isnan(y), max(_FEWEST, _LEAST_SHARE * len(y))
    nothing = _NONE if given.all() else np.array([np.nan])
    y, parents = y[given], [parent[given] for parent in parents]
    bounds, bounding = np.array([-np.inf, np.inf]), np.array([-1, -1])
    values, resolution = np.unique(y), np.array(_resolution(y, parents))
    if text or len(values) <= min(_MOST_CLASSES, max(2, np.sqrt(len(y)) / 4)):
        return Outcome(
            np.r_[values, nothing], np.array(False), bounds, bounding, _NONE, _NONE, np.array(0.0), resolution
        )
    rest, echoes = np.ones(len(y), bool), []
    for index, parent in enumerate(parents):
        if often <= (same := _equal(y, parent, resolution)).sum() < len(y) - often:
            sides = [(y[~same] > parent[~same]).all(), (y[~same] < parent[~same]).all()]
            if any(sides) or len(values) > len(y) / 20:  # Rounded values also meet a parent by chance.
                rest &= ~same
                bounding[sides] = index
                echoes += [] if any(sides) else [index]
    values, counts = np.unique(y[rest], return_counts=True)
    inner = values[1:-1] if len(values) > 4 else values  # A deadline need not lie on the lattice.
    step = _lattice_step(inner, float(resolution))
    rounded = bool(step) or (counts > 1).mean() > 0.7
    if step and counts.max() < often and len(values) > 500:
        step, rounded = 0.0, False  # The lattice is so fine that it makes no difference.
    neighbours = np.maximum(np.r_[0, counts[:-1]], np.r_[counts[1:], 0])
    heaps = (counts >= often) & (counts > 2 * neighbours + 4 * np.sqrt(neighbours))
    for side, end in enumerate((0, -1)):
        gaps = np.abs(y[rest] - values[end])
        touching = len(gaps := gaps[gaps > 0]) and (gaps < 0.02 * np.median(gaps)).mean() > 0.004
        adjoining = rounded and (not step or gaps.min(initial=np.inf) < 1.5 * step)
        piled = counts[end] >= often or (rounded and side == 0 and values[0] == 0)
        if bounding[side] < 0 and piled and (adjoining or touching):
            bounds[side], heaps[end] = values[end], False
    atoms = np.sort(values[heaps][np.argsort(-counts[heaps])[:_MOST_ATOMS]])
    grid = inner[:1] if step else values if rounded and len(values) > 1 else _NONE
    return Outcome(
        np.r_[atoms, nothing],
        np.array(True),
        bounds,
        bounding,
        np.array(echoes, int),
        grid,
        np.array(step),
        resolution,
    )
