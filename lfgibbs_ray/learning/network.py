"""Row densities, regressions and learned features all use this one small network.

It is a perceptron with two hidden layers, whose last layer also sees the inputs:

    h₁ = a(W₁ [x; 1]),   h₂ = a(W₂ [h₁; 1]),   outputs = W₃ [h₂; x; 1].

So each layer is one matrix whose last column is its bias, and a line needs no hidden unit. The activation
a(x) = x (1 + x / √(2 + x²)) / 2 has the shape of SiLU, but needs no exponential.

A network is evaluated on millions of rows. They run along the last axis, in tiles that stay in the
processor's cache.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.errors import Error
from lfgibbs_ray.learning.older_networks import older_outputs
from lfgibbs_ray.numerics.compiling import compiled
from lfgibbs_ray.numerics.elementary import OPTIONS, F

Layers: TypeAlias = tuple[Array, ...]
TILE = 256  # With this many rows, a tile's activations fit in the processor's second cache.


def new_layers(inputs: int, width: int, output_bias: Array, rng: Rng) -> Layers:
    """Return layers that start out giving `output_bias` everywhere."""
    first, second = (
        np.column_stack([rng.normal(0, 1 / np.sqrt(max(fan, 1)), (width, fan)), rng.normal(0, 0.5, width)])
        for fan in (inputs, width)
    )
    last = np.column_stack([np.zeros((len(output_bias), width + inputs)), output_bias])
    return first.astype(F), second.astype(F), last.astype(F)


def inheriting(new: Layers, old: Layers) -> Layers:
    """Make `new` layers give the `old` ones' outputs. They may be wider, and have further outputs."""
    (first, second, last), width, wider = (layer.copy() for layer in new), len(old[0]), len(new[0])
    first[:width] = old[0]
    second[:width] = np.insert(old[1], [width] * (wider - width), 0, axis=1)
    last[: len(old[2])] = np.insert(old[2], [width] * (wider - width), 0, axis=1)
    return first, second, last


def to_arrays(layers: Layers) -> Arrays:
    return {str(index): layer for index, layer in enumerate(layers)}


def from_arrays(arrays: Arrays) -> Layers:
    return arrays["0"], arrays["1"], arrays["2"]


def check_shapes(layers: Layers, inputs: int, outputs: int, stack: tuple[int, ...] = ()) -> None:
    """Refuse layers that do not fit. Compiled loops check no bounds, and a store may be someone else's."""
    width = layers[0].shape[-2]
    shapes = (width, inputs + 1), (width, width + 1), (outputs, width + inputs + 1)
    if [layer.shape for layer in layers] != [stack + shape for shape in shapes]:
        raise Error("A stored network is damaged, or does not suit its features. Use a new store.")


class Tile(NamedTuple):
    """These arrays hold some rows on their way through the network, so that no pass allocates."""

    middle: Array  # This is [h₁; 1].
    last: Array  # This is [h₂; x; 1].
    inputs: Array  # This is a view of x.
    slopes: Array  # These are the activation's slopes, in both hidden layers.
    outputs: Array
    output_slopes: Array  # The caller writes the slopes of a row's score in the outputs here.


@compiled(**OPTIONS)
def new_tile(layers: Layers, rows: int) -> Tile:
    width, outputs = len(layers[0]), len(layers[2])
    last = np.ones((layers[2].shape[1], rows), F)
    return Tile(
        np.ones((width + 1, rows), F),
        last,
        last[width:-1],
        np.empty((2 * width, rows), F),
        np.empty((outputs, rows), F),
        np.empty((outputs, rows), F),
    )


@compiled(**OPTIONS)
def _activate(values: Array, slopes: Array, sloped: bool) -> None:
    for k in range(len(values)):
        for i in range(values.shape[1]):
            x = values[k, i]
            inverse = F(1) / np.sqrt(F(2) + x * x)
            gate = F(0.5) * (F(1) + x * inverse)
            values[k, i] = x * gate
            if sloped:
                slopes[k, i] = gate + x * inverse * inverse * inverse


@compiled(nogil=True, **OPTIONS)
def forward(layers: Layers, tile: Tile, sloped: bool) -> None:
    """Turn the tile's inputs into its outputs. If `sloped`, keep what `backward` needs."""
    width = len(layers[0])
    if width > 0:
        _activate(np.dot(layers[0], tile.last[width:], tile.middle[:width]), tile.slopes[:width], sloped)
        _activate(np.dot(layers[1], tile.middle, tile.last[:width]), tile.slopes[width:], sloped)
    np.dot(layers[2], tile.last, tile.outputs)


@compiled(**OPTIONS)
def blend(target: Array, kept: float, new: Array, added: float) -> None:
    """Set `target` to `kept` × `target` + `added` × `new`."""
    for j in range(len(target)):
        for i in range(target.shape[1]):
            target[j, i] = F(kept) * target[j, i] + F(added) * new[j, i]


@compiled(nogil=True, **OPTIONS)
def backward(layers: Layers, tile: Tile, gradients: Layers) -> None:
    """Add the gradient of the tile's mean score to `gradients`, which are shaped as the layers are."""
    width, delta = len(layers[0]), tile.output_slopes
    for index in range(2, -1 if width else 1, -1):
        feed = tile.last if index == 2 else tile.middle if index == 1 else tile.last[width:]
        blend(gradients[index], 1.0, np.dot(delta, feed.T), 1 / delta.shape[1])
        if index:
            back, delta = np.dot(layers[index].T, delta), tile.slopes[(index - 1) * width : index * width]
            for j in range(width):
                for i in range(delta.shape[1]):
                    delta[j, i] *= back[j, i]


@compiled(**OPTIONS)
def input_slopes(layers: Layers, tile: Tile) -> Array:
    """Return the slopes of each row's score in its inputs, shaped (inputs, rows)."""
    width = len(layers[0])
    back = np.dot(layers[2].T, tile.output_slopes)
    slopes = back[width:-1]
    for index in range(1, -1, -1):
        delta = tile.slopes[index * width : (index + 1) * width]
        for j in range(width):
            for i in range(delta.shape[1]):
                delta[j, i] *= back[j, i]
        back = np.dot(layers[index].T, delta)
    blend(slopes, 1.0, back, 1.0)
    return slopes


@compiled(nogil=True, **OPTIONS)
def _stacked_outputs(first: Array, second: Array, last: Array, inputs: Array) -> Array:
    """Run one network on each block of `inputs`, which is shaped (networks, inputs, rows)."""
    networks, count, rows = inputs.shape
    outputs = np.empty((networks, last.shape[1], rows), F)
    # Tiles of equal size waste the fewest rows, and a multiple of eight fills whole vectors.
    size = -(-rows // (8 * -(-rows // TILE))) * 8
    tile = new_tile((first[0], second[0], last[0]), size)
    for network in range(networks):
        for start in range(0, rows, size):
            used = min(size, rows - start)
            for k in range(count):
                source = inputs[network, k, start:]
                for i in range(used):
                    tile.inputs[k, i] = source[i]
            forward((first[network], second[network], last[network]), tile, start < 0)
            for k in range(len(tile.outputs)):
                target = outputs[network, k, start:]
                for i in range(used):
                    target[i] = tile.outputs[k, i]
    return outputs


def outputs_at(network: Arrays, x: Array) -> Array:
    """Return a stored network's outputs at `x`, shaped (rows, inputs). Both may be stacked by fit."""
    if "w1" in network:
        return older_outputs(network, x)
    layers, stack, rows = from_arrays(network), x.shape[:-2], x.shape[-2]
    check_shapes(layers, x.shape[-1], count := layers[2].shape[-2], stack)
    if not rows:
        return np.empty((*stack, 0, count), F)
    stacked = (np.require(part if stack else part[None], F, ["C", "W"]) for part in (*layers, x.mT))
    return _stacked_outputs(*stacked).reshape(*stack, count, rows).mT
