"""Row densities are evaluated on millions of rows, so they have their own two-hidden-layer perceptron.

Rows run along the last axis, in tiles that stay in the processor's cache. Each layer is one matrix whose
last column is its bias, and the last layer also sees the inputs. `perceptron.py` serves the regressions,
whose stored fits fix its activation and layout.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.conditionals.compiling import compiled
from lfgibbs_ray.conditionals.elementary import OPTIONS, F
from lfgibbs_ray.conditionals.rows.head import Head, evaluate, scratch
from lfgibbs_ray.errors import Error

Layers: TypeAlias = tuple[Array, Array, Array]
TILE = 256


def new_layers(inputs: int, width: int, output_bias: Array, rng: Rng) -> Layers:
    """Return layers that start out giving `output_bias` everywhere."""
    first, second = (
        np.column_stack([rng.normal(0, 1 / np.sqrt(max(fan, 1)), (width, fan)), rng.normal(0, 0.5, width)])
        for fan in (inputs, width)
    )
    last = np.column_stack([np.zeros((len(output_bias), width + inputs)), output_bias])
    return first.astype(F), second.astype(F), last.astype(F)


class Buffers(NamedTuple):
    """These hold one tile. `middle` feeds the second layer, `last` the third, and its tail the first."""

    middle: Array
    last: Array
    slopes: Array
    outputs: Array
    gradient: Array
    targets: Array
    total: Array
    scratch: Array

    @classmethod
    def of(cls, layers: Layers, head: Head, tile: int = TILE) -> "Buffers":
        (width, fan), outputs = layers[0].shape, head.outputs
        # Compiled loops check no bounds, and a fit may come from someone else's store.
        if [layer.shape for layer in layers[1:]] != [(width, width + 1), (outputs, width + fan)]:
            raise Error("A stored row density is damaged. Use a new store.")
        sizes = (width + 1, width + fan, 2 * width, outputs, outputs, 3)
        return cls(*(np.ones((size, tile), F) for size in sizes), np.zeros(tile, F), scratch(head, tile))  # type: ignore[call-arg, arg-type]


@compiled(**OPTIONS)
def _activate(values: Array, slopes: Array, sloped: bool) -> None:
    """Apply x (1 + x / √(2 + x²)) / 2 in place. This has the shape of SiLU, but needs no exponential."""
    for k in range(len(values)):
        for i in range(values.shape[1]):
            x = values[k, i]
            inverse = F(1) / np.sqrt(F(2) + x * x)
            gate = F(0.5) * (F(1) + x * inverse)
            values[k, i] = x * gate
            if sloped:
                slopes[k, i] = gate + x * inverse * inverse * inverse


@compiled(**OPTIONS)
def forward(
    layers: Layers, head: Head, data: Array, start: int, buffers: Buffers, sloped: bool, standard: bool
) -> None:
    """Evaluate the tile of `data` that begins at row `start`. `data` holds inputs, then three targets."""
    width, inputs, count = len(layers[0]), len(data) - 3, min(len(buffers.total), data.shape[1] - start)
    for k in range(len(data)):
        source, target = (
            data[k, start:],
            buffers.last[width + k] if k < inputs else buffers.targets[k - inputs],
        )
        for i in range(count):
            target[i] = source[i]
    _activate(np.dot(layers[0], buffers.last[width:], buffers.middle[:width]), buffers.slopes[:width], sloped)
    _activate(np.dot(layers[1], buffers.middle, buffers.last[:width]), buffers.slopes[width:], sloped)
    np.dot(layers[2], buffers.last, buffers.outputs)
    evaluate(
        head,
        buffers.outputs,
        buffers.targets,
        buffers.scratch,
        buffers.total,
        buffers.gradient,
        sloped,
        standard,
    )


@compiled(nogil=True, **OPTIONS)
def log_densities(layers: Layers, head: Head, data: Array, buffers: Buffers, standard: bool) -> Array:
    """Return each row's log density.

    Flags are passed as variables, because Numba would compile `forward` anew for each literal.
    """
    found, tile = np.empty(data.shape[1]), len(buffers.total)
    for start in range(0, len(found), tile):
        forward(layers, head, data, start, buffers, start < 0, standard)
        for i in range(min(tile, len(found) - start)):
            found[start + i] = buffers.total[i]
    return found
