"""This module joins the memory, a network for each output and its head, to score series and to train on them.

The `layers` are the memory's two matrices, and then three for each output. Every output's network sees its
own features and the memory. The memory sees the features of the first output, which are those of the past
alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.conditionals.rows.factor import FAINT
from lfgibbs_ray.conditionals.rows.head import Head, evaluate
from lfgibbs_ray.conditionals.rows.scoring import Buffers
from lfgibbs_ray.learning.memory import Trace, backpropagate, remember
from lfgibbs_ray.learning.network import Layers, backward, blend, forward, input_slopes
from lfgibbs_ray.numerics.compiling import compiled
from lfgibbs_ray.numerics.elementary import OPTIONS, F

_SCORES, _STANDARD, _SLOPES, _GRADIENT = range(4)
_NOTHING = np.zeros((0, 0), F)


@compiled(nogil=True, **OPTIONS)
def _score(
    layers: Layers,
    head: Head,
    data: Array,
    recalled: Array,
    counted: Array,
    buffers: Buffers,
    wanted: int,
    gradients: Layers,
    by_recalled: Array,
    by_data: Array,
) -> Array:
    """Return each cell's log density. If `wanted`, add the `counted` cells' slopes to the last three."""
    tile, size, width = buffers.network, len(buffers.log_density), len(layers[0])
    inputs, units, sloped = len(data) - 3, len(recalled), wanted >= _SLOPES
    log_density, weights = np.empty(data.shape[1]), np.zeros(size, F)
    location = head.classes if head.classes > 1 else 0
    for start in range(0, len(log_density), size):
        count = min(size, len(log_density) - start)
        for k in range(inputs + units + 3):
            if k < inputs:
                source, target = data[k, start:], tile.inputs[k]
            elif k < inputs + units:
                source, target = recalled[k - inputs, start:], tile.inputs[k]
            else:
                source, target = data[k - units, start:], buffers.targets[k - inputs - units]
            for i in range(count):
                target[i] = source[i]
        forward(layers, tile, sloped)
        scores, slopes = buffers.log_density, tile.output_slopes
        evaluate(
            head, tile.outputs, buffers.targets, buffers.scratch, scores, slopes, sloped, wanted == _STANDARD
        )
        for i in range(count):
            log_density[start + i] = scores[i]
        if not sloped:
            continue
        weights.fill(0)
        for i in range(count):  # This is the slope of the softening in `Factor.finished`.
            weights[i] = F(counted[start + i]) / (F(1) + max(F(FAINT) - scores[i], F(0)) * F(0.5))
        for k in range(len(slopes)):
            for i in range(size):
                slopes[k, i] = slopes[k, i] * weights[i] if weights[i] > 0 else F(0)
        if wanted == _GRADIENT:
            backward(layers, tile, gradients)
            by_input = np.dot(layers[2].T, slopes)[width:-1]
            blend(by_input, 1 / size, np.dot(layers[0].T, tile.slopes[:width]), 1 / size)
        else:
            by_input = input_slopes(layers, tile)
            for k in range(inputs):
                source, target = by_input[k], by_data[k, start:]
                for i in range(count):
                    target[i] = source[i]
            for i in range(count * (head.components > 0)):
                by_data[inputs, start + i] = slopes[location, i]
                by_data[inputs + 1, start + i] = (
                    tile.outputs[location, i] * slopes[location, i] + slopes[location + 1, i]
                )
        for k in range(units):
            source, target = by_input[inputs + k], by_recalled[k, start:]
            for i in range(count):
                target[i] += source[i]
    return log_density


@dataclass(frozen=True)
class Sheet:
    """These are some series side by side, with each output's `data` as `conditionals/rows` encodes them."""

    data: Sequence[Array]
    counted: Sequence[Array]  # These cells of each output have a density.
    lanes: int


class Scorer:
    """This holds the working space for networks of one size."""

    def __init__(self, layers: Layers, heads: Sequence[Head]) -> None:
        self.heads, self.units = heads, len(layers[0])
        self.buffers = [Buffers.of(self.network(layers, at), head) for at, head in enumerate(heads)]

    @staticmethod
    def network(layers: Layers, output: int) -> Layers:
        return layers[2 + 3 * output : 5 + 3 * output]

    def _from_the_start(self, layers: Layers, sheet: Sheet, kept: bool) -> Trace:
        carried, fresh = np.zeros((self.units, sheet.lanes), F), np.ones(sheet.lanes, bool)
        return remember(layers[:2], sheet.data[0], carried, fresh, kept)

    def _each_output(
        self,
        layers: Layers,
        sheet: Sheet,
        trace: Trace,
        wanted: int,
        gradients: Layers,
        by_recalled: Array = _NOTHING,
        by_data: Sequence[Array] = (),
    ) -> list[Array]:
        return [
            _score(
                self.network(layers, at),
                head,
                sheet.data[at],
                trace.recalled,
                sheet.counted[at],
                self.buffers[at],
                wanted,
                self.network(gradients, at),
                by_recalled,
                by_data[at] if by_data else _NOTHING,
            )
            for at, head in enumerate(self.heads)
        ]

    def log_densities(self, layers: Layers, sheet: Sheet, standard: bool = False) -> list[Array]:
        """Score whole series, and return each output's log density in each cell."""
        trace = self._from_the_start(layers, sheet, False)
        return self._each_output(layers, sheet, trace, _STANDARD if standard else _SCORES, layers)

    def data_slopes(self, layers: Layers, sheet: Sheet) -> list[Array]:
        """Return the slopes of whole series' log densities in each output's data; see `data_slopes` there."""
        trace = self._from_the_start(layers, sheet, True)
        by_recalled, by_data = np.zeros_like(trace.recalled), [np.zeros_like(data) for data in sheet.data]
        self._each_output(layers, sheet, trace, _SLOPES, layers, by_recalled, by_data)
        backpropagate(layers[:2], trace, np.ones(sheet.lanes, bool), by_recalled, layers[:2], by_data[0])
        return by_data

    def add_gradient(
        self, layers: Layers, sheet: Sheet, carried: Array, fresh: Array, gradients: Layers
    ) -> None:
        """Train on pieces of series. The memory is `carried` from one to the next, but no slope is."""
        trace = remember(layers[:2], sheet.data[0], carried, fresh, True)
        by_recalled = np.zeros_like(trace.recalled)
        self._each_output(layers, sheet, trace, _GRADIENT, gradients, by_recalled)
        backpropagate(layers[:2], trace, fresh, by_recalled, gradients[:2], _NOTHING)
