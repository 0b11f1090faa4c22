"""A factor is the density of one output, given a row's parents and its earlier outputs.

The output is read as a class, a point or an interval. The baseline transforms and standardises it, and the
network gives the density of the result. A point's density includes the Jacobian of those steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, prefixed, under
from lfgibbs_ray.conditionals.rows.baseline import BEYOND, Baseline, transformed
from lfgibbs_ray.conditionals.rows.head import FURTHEST, OPEN, Head
from lfgibbs_ray.conditionals.rows.inputs import Inputs
from lfgibbs_ray.conditionals.rows.outcome import Outcome
from lfgibbs_ray.conditionals.rows.scoring import Buffers, data_slopes, log_densities
from lfgibbs_ray.learning.network import Layers, check_shapes, from_arrays, to_arrays
from lfgibbs_ray.numerics.compiling import compiled
from lfgibbs_ray.numerics.elementary import OPTIONS, F, asinh, exp

RULED_OUT = -40.0  # A value that no simulation allows has this log density, whatever the parameters.
FAINT = -20.0  # Below this, a log density is made to fall ever more slowly.
_KNEE = 6.0
_ROWS_AT_ONCE = 16_384


@compiled(nogil=True, **OPTIONS)
def _encode(raw: Array, constants: Array, intercepts: Array, remainder: int) -> tuple[Array, Array]:
    """Turn features, class and transformed ends into a network's data, and each point's log Jacobian.

    `constants` has each feature's centre, spread, range, and slopes in the baseline's two lines. Inputs are
    held within the range of training, where a network means something, and their long tails are drawn in.
    """
    count, size = len(constants), raw.shape[1]
    data, location, log_scale = np.empty(raw.shape, F), np.empty(size), np.empty(size)
    for i in range(size):
        location[i], log_scale[i], data[count, i] = intercepts[0], intercepts[1], raw[count, i]
    for k in range(count):
        centre, spread, low, high = constants[k, 0], constants[k, 1], constants[k, 2], constants[k, 3]
        to_location, to_scale = constants[k, 4], constants[k, 5]
        for i in range(size):
            z = (raw[k, i] - centre) / spread
            location[i] += to_location * z
            log_scale[i] += to_scale * z
            data[k, i] = min(max(z, low), high)
        if max(-low, high) > _KNEE:
            for i in range(size):
                within = min(max(data[k, i], F(-_KNEE)), F(_KNEE))
                data[k, i] = within + F(2) * asinh((data[k, i] - within) * F(0.5))
    for i in range(size):
        log_scale[i] = min(max(log_scale[i], intercepts[2]), intercepts[3])
    typical = (intercepts[2] + intercepts[3]) / 2
    unit = np.exp(-typical)
    for k in range(count + 1, count + 3):
        for i in range(size):
            z = (raw[k, i] - location[i]) * unit * exp(F(typical - log_scale[i]))
            data[k, i] = (
                min(max(z, -FURTHEST), FURTHEST)
                if abs(raw[k, i]) < np.inf
                else OPEN
                if raw[k, i] > 0
                else -OPEN
            )
    for i in range(size):
        log_scale[i] = (
            -log_scale[i] if raw[count, i] == remainder and raw[count + 1, i] == raw[count + 2, i] else 0.0
        )
    return data, log_scale


@compiled(nogil=True, error_model="numpy")
def _feature_slopes(raw: Array, constants: Array, intercepts: Array, by_data: Array) -> Array:
    """Take slopes in a network's data back through `_encode` and `_finish`.

    Return the slopes in each feature, and last in the transformed value.
    """
    count, size = len(constants), raw.shape[1]
    slopes, log_scale = np.empty((count + 1, size)), np.full(size, intercepts[1])
    for k in range(count):
        for i in range(size):
            log_scale[i] += constants[k, 5] * (raw[k, i] - constants[k, 0]) / constants[k, 1]
    by_location, by_scale, damping = np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        clipped = min(max(log_scale[i], intercepts[2]), intercepts[3])
        damping[i] = 1 / (1 + max(FAINT - by_data[count + 2, i], 0) / 2)
        by_location[i] = by_data[count, i] * np.exp(-clipped)
        by_scale[i] = by_data[count + 1, i] if clipped == log_scale[i] else 0.0
        slopes[count, i] = -by_location[i] * damping[i]
    for k in range(count):
        centre, spread, low, high, to_location, to_scale = constants[k]
        for i in range(size):
            z = (raw[k, i] - centre) / spread
            direct = by_data[k, i] / np.sqrt(1 + max(abs(z) - _KNEE, 0) ** 2 / 4) if low < z < high else 0.0
            slopes[k, i] = (
                (direct + to_location * by_location[i] + to_scale * by_scale[i]) * damping[i] / spread
            )
    return slopes


@compiled(nogil=True, error_model="numpy")
def _finish(density: Array, log_slope: Array, weight: float, faint: float, out: Array) -> None:
    for i in range(len(out)):
        log_density = density[i]
        if not log_density > faint:
            log_density = faint - 2 * np.log1p((faint - log_density if log_density > -1e30 else 1e30) / 2)
        out[i] = log_density + weight * log_slope[i]


@dataclass(frozen=True)
class Encoded:
    """These are some rows as a network takes them, with the steps that led there."""

    parents: Sequence[Array]
    y: Array
    shape: tuple[int, ...]
    columns: list[Array]
    impossible: Array
    raw: Array
    data: Array
    log_slope: Array


@dataclass(frozen=True)
class Factor:
    inputs: Inputs
    outcome: Outcome
    baseline: Baseline
    components: int
    layers: Layers
    faint: float = FAINT  # `log_density` damps what lies below this. Slopes always use `FAINT`.

    @classmethod
    def of(cls, arrays: Arrays, remembered: int = 0) -> "Factor":
        """The network may take so many `remembered` values after its features."""
        inputs, layers = Inputs.of(under("inputs", arrays)), from_arrays(under("layers", arrays))
        check_shapes(layers, len(inputs.kinds) + remembered, len(layers[2]))
        outcome, baseline = Outcome.of(under("outcome", arrays)), Baseline.of(under("baseline", arrays))
        return cls(inputs, outcome, baseline, int(arrays["components"]), layers)

    def arrays(self) -> Arrays:
        parts = {"inputs": vars(self.inputs), "outcome": vars(self.outcome), "baseline": vars(self.baseline)}
        parts["layers"] = to_arrays(self.layers)
        named = {key: value for name, part in parts.items() for key, value in prefixed(name, part).items()}
        return named | {"components": np.array(self.components)}

    @cached_property
    def head(self) -> Head:
        return Head(self.outcome.classes, self.components)

    @cached_property
    def _buffers(self) -> Buffers:
        return Buffers.of(self.layers, self.head)

    @cached_property
    def _encoding(self) -> tuple[Array, Array, int]:
        inputs, location, log_scale = self.inputs, self.baseline.location, self.baseline.log_scale
        constants = np.column_stack(
            [inputs.centres, inputs.spreads, inputs.low, inputs.high, location[1:], log_scale[1:]]
        )
        low, high = self.baseline.scale_range
        return (
            constants,
            np.array([location[0], log_scale[0], low, high]),
            self.outcome.classes - 1 if self.outcome.numeric else -1,
        )

    def _targets(self, parents: Sequence[Array], y: Array) -> tuple[list[Array], Array]:
        """Return each value's class and transformed ends, and which values are impossible."""
        classes, low, high, impossible = self.outcome.read(y, parents)
        ends = [np.zeros((1,) * y.ndim)]
        if self.outcome.numeric:
            ends = []
            for end in (low,) if low is high else (low, high):
                t = np.where(np.isinf(end), end, transformed(self.baseline.transform, end, parents)[0])
                if (lost := ~np.isfinite(t) & ~np.isinf(end)).any():
                    t, impossible = (
                        np.where(lost, 0, t),
                        impossible | (lost & (classes == self.outcome.classes - 1)),
                    )
                ends.append(t)
        return [classes, ends[0], ends[-1]], impossible

    @cached_property
    def _last_read(self) -> list[Any]:
        """This cache holds the latest values of the output, and their `_targets`."""
        return []

    def _columns(self, parents: Sequence[Array], y: Array) -> tuple[list[Array], Array]:
        """Return the columns that `_encode` takes, not yet broadcast, and which rows are impossible."""
        if self.outcome.takes_parents or self.baseline.transform[0] == BEYOND:
            targets, impossible = self._targets(parents, y)
        else:
            # The chains ask about the same observed values every time, so those are read only once.
            last = self._last_read
            if not last or last[0].shape != y.shape or last[0].tobytes() != y.tobytes():
                last[:] = y.copy(), self._targets(parents, y)
            targets, impossible = last[1]
        return [*self.inputs.features(parents), *targets], impossible

    def encoded(self, parents: Sequence[Array], y: Array, shape: tuple[int, ...]) -> Encoded:
        """Encode rows whose parents and outputs broadcast to `shape`."""
        columns, impossible = self._columns(parents, y)
        raw = _matrix(columns, shape)
        return Encoded(parents, y, shape, columns, impossible, raw, *_encode(raw, *self._encoding))

    def training_data(self, parents: Sequence[Array], y: Array) -> Array:
        """Return the network's data, shaped (inputs and targets, rows), without the impossible rows."""
        rows = self.encoded(parents, y, y.shape)
        return rows.data[:, ~rows.impossible]

    def finished(self, rows: Encoded, scores: Array, *, standard: bool) -> Array:
        """Turn a network's `scores` for these rows into what `log_density` returns."""
        _finish(scores, rows.log_slope, float(not standard), FAINT, scores)
        return self._with_edges(scores.reshape(rows.shape), rows.parents, rows.y, rows.impossible, standard)

    def _with_edges(
        self, density: Array, parents: Sequence[Array], y: Array, impossible: Array, standard: bool
    ) -> Array:
        if self.baseline.transform[0] == BEYOND and not standard:
            density += self._slope(parents, y)
        return np.where(impossible, RULED_OUT, density) if impossible.any() else density

    def log_density(self, parents: Sequence[Array], y: Array, *, standard: bool = False) -> Array:
        """Return the log density, shaped (states, rows), up to a term in `y` alone.

        A very low log density is made to fall ever more slowly. Nothing was simulated there, so the network
        cannot know it, and one such row must not outweigh the rest. For `standard`, see `head.evaluate`.
        """
        columns, impossible = self._columns(parents, y)
        density = np.empty([max(array.shape[axis] for array in (y, *parents)) for axis in (0, 1)])
        states, rows = density.shape
        each = max(_ROWS_AT_ONCE // rows, 1)
        for state in range(0, states, each):
            for row in range(0, rows, _ROWS_AT_ONCE):
                at = slice(state, state + each), slice(row, row + _ROWS_AT_ONCE)
                chunk = (
                    columns if density.size <= _ROWS_AT_ONCE else [_part(column, at) for column in columns]
                )
                data, log_slope = _encode(_matrix(chunk, density[at].shape), *self._encoding)
                found = log_densities(self.layers, self.head, data, self._buffers, standard)
                _finish(found, log_slope, float(not standard), self.faint, density[at].reshape(-1))
        return self._with_edges(density, parents, y, impossible, standard)

    def parent_slopes(self, parents: Sequence[Array], y: Array, places: Sequence[int]) -> Array:
        """Return the slopes of `log_density` in the parents at `places`, shaped (places, states, rows)."""
        rows = self.encoded(parents, y, (max(len(array) for array in (y, *parents)), y.shape[1]))
        by_data = data_slopes(self.layers, self.head, rows.data, self._buffers)
        return np.where(rows.impossible | np.isnan(y), 0, self.slopes_through(rows, by_data, places))

    def slopes_through(
        self, rows: Encoded, by_data: Array, places: Sequence[int], scored: Array | bool = True
    ) -> Array:
        """Turn slopes in the network's data into slopes in the parents at `places`."""
        parents, y = rows.parents, rows.y
        *by_feature, by_value = _feature_slopes(rows.raw, *self._encoding[:2], by_data).reshape(
            -1, *rows.shape
        )
        slopes = self.inputs.parent_slopes(parents, rows.columns, by_feature, places)
        kind, edge, side = self.baseline.transform
        if kind == BEYOND and edge in places:
            by_edge = (self._is_point(parents, y) - side * by_value) / (y - parents[int(edge)])
            slopes[places.index(edge)] += np.where(scored & ~rows.impossible, by_edge, 0)
        return slopes

    def log_slope(self, parents: Sequence[Array], y: Array) -> Array:
        """Return the term in `y` alone that `log_density` leaves out."""
        if not self.outcome.numeric or self.baseline.transform[0] == BEYOND:
            return np.zeros(y.shape)
        return self._slope(parents, y)

    def _slope(self, parents: Sequence[Array], y: Array) -> Array:
        slope = np.nan_to_num(transformed(self.baseline.transform, y, parents)[1], posinf=0, neginf=0)
        return np.where(self._is_point(parents, y), slope, 0)

    def _is_point(self, parents: Sequence[Array], y: Array) -> Array:
        """Mark the values that have a density, and not a probability."""
        classes, low, high, _ = self.outcome.read(y, parents)
        return (classes == self.outcome.classes - 1) & (low == high)


def _part(column: Array, at: tuple[slice, slice]) -> Array:
    return column[at[0] if len(column) > 1 else slice(None), at[1] if column.shape[1] > 1 else slice(None)]


def _matrix(columns: Sequence[Array], shape: tuple[int, ...]) -> Array:
    matrix = np.empty((len(columns), *shape))
    for row, column in zip(matrix, columns, strict=True):
        row[...] = column
    return matrix.reshape(len(columns), -1)
