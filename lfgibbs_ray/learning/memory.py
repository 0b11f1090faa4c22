"""A memory carries what a series' earlier rows say to the network that scores the next one.

It is a gated recurrent unit (Cho and others, 2014), whose gates all come from one matrix W. With the row's
inputs x and the logistic function σ,

    (k, g, c) = σ(W [h; x; 1]),   h ← k h + (1 − k) · 2g · (4c − 2).

So k is the share that a unit keeps, and what it takes in is a product, as a filter's gain times a surprise
is. A series begins at h = W₀ [x; 1], which lets the parameters set the first state.

Series lie side by side in *lanes*. Arrays are (values, positions × lanes), one position after another.
"""

from typing import NamedTuple

import numpy as np

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.errors import Error
from lfgibbs_ray.learning.network import Layers, blend
from lfgibbs_ray.numerics.compiling import compiled
from lfgibbs_ray.numerics.elementary import OPTIONS, F, exp


def new_memory(inputs: int, units: int, length: int, rng: Rng) -> Layers:
    """Return W₀ and W. The units' time scales are spread from one row to a series' `length`."""
    first = rng.normal(0, 0.1 / np.sqrt(inputs + 1), (units, inputs + 1))
    recurrent, direct = (rng.normal(0, 0.6 / np.sqrt(fan + 1), (3 * units, fan)) for fan in (units, inputs))
    bias = np.r_[np.linspace(-2, np.log(min(length, 100)), units), np.zeros(2 * units)]
    return first.astype(F), np.column_stack([recurrent, direct, bias]).astype(F)


def check_memory(memory: Layers, inputs: int) -> None:
    """Refuse matrices that do not fit. Compiled loops check no bounds, and a store may be someone else's."""
    units = len(memory[0])
    if [matrix.shape for matrix in memory] != [(units, inputs + 1), (3 * units, units + inputs + 1)]:
        raise Error("A stored memory is damaged, or does not suit its features. Use a new store.")


class Trace(NamedTuple):
    """This is what a pass leaves behind, for the way back. Unless it is kept, each position overwrites it."""

    recalled: Array  # This is h after each row.
    feeds: Array  # This is [h; x; 1] at each position.
    gates: Array


@compiled(**OPTIONS)
def _put_columns(target: Array, source: Array, start: int) -> None:
    for k in range(len(target)):
        row, target_row = source[k, start:], target[k]
        for i in range(len(target_row)):
            target_row[i] = row[i]


@compiled(nogil=True, **OPTIONS)
def remember(memory: Layers, inputs: Array, carried: Array, fresh: Array, kept: bool) -> Trace:
    """Pass through the rows. `carried` is h before them, and after; `fresh` lanes begin a series instead."""
    first, cell = memory
    (units, lanes), count = carried.shape, first.shape[1] - 1
    length, size = inputs.shape[1] // lanes, units * lanes
    stored = length if kept else 1
    trace = Trace(
        np.empty((units, length * lanes), F),
        np.empty((stored, units + count + 1, lanes), F),
        np.empty((stored, 3 * units, lanes), F),
    )
    state = carried.ravel()
    for position in range(length):
        feed, gates = trace.feeds[position % stored], trace.gates[position % stored]
        _put_columns(feed[units:-1], inputs, position * lanes)
        feed[-1].fill(1)
        if position == 0:
            begun = np.dot(first, feed[units:])
            for k in range(units):
                for i in range(lanes):
                    carried[k, i] = begun[k, i] if fresh[i] else carried[k, i]
        before = feed.ravel()
        for i in range(size):
            before[i] = state[i]
        flat = np.dot(cell, feed, gates).ravel()
        for i in range(3 * size):
            flat[i] = F(1) / (F(1) + exp(min(-flat[i], F(20))))
        keep, gain, content = flat[:size], flat[size : 2 * size], flat[2 * size :]
        for i in range(size):
            new = gain[i] * (F(8) * content[i] - F(4))
            state[i] = new + keep[i] * (state[i] - new)
        for k in range(units):
            row, carried_row = trace.recalled[k, position * lanes :], carried[k]
            for i in range(lanes):
                row[i] = carried_row[i]
    return trace


@compiled(nogil=True, **OPTIONS)
def backpropagate(
    memory: Layers, trace: Trace, fresh: Array, by_recalled: Array, gradients: Layers, by_inputs: Array
) -> None:
    """Take slopes in h back through time. Add them to `by_inputs`, or if that is empty to `gradients`."""
    first, cell = memory
    length, units, lanes = len(trace.feeds), len(first), len(fresh)
    count, size, training = first.shape[1] - 1, units * lanes, by_inputs.size == 0
    by_state, by_gates = np.zeros((units, lanes), F), np.empty((3 * units, lanes), F)
    towards = np.ascontiguousarray(cell.T[: units if training else units + count])
    by_feed, by_cell = np.empty((len(towards), lanes), F), np.empty(cell.shape, F)
    back, flat, passed = by_state.ravel(), by_gates.ravel(), by_feed.ravel()
    by_keep, by_gain, by_content = flat[:size], flat[size : 2 * size], flat[2 * size :]
    for position in range(length - 1, -1, -1):
        for k in range(units):
            row, state_row = by_recalled[k, position * lanes :], by_state[k]
            for i in range(lanes):
                state_row[i] += row[i]
        feed, gates = trace.feeds[position], trace.gates[position].ravel()
        keep, gain, content, before = gates[:size], gates[size : 2 * size], gates[2 * size :], feed.ravel()
        for i in range(size):
            new = gain[i] * (F(8) * content[i] - F(4))
            by_keep[i] = back[i] * (F(1) - keep[i]) * keep[i] * (before[i] - new)
        for i in range(size):
            taken = back[i] * (F(1) - keep[i]) * gain[i]
            by_gain[i] = taken * (F(1) - gain[i]) * (F(8) * content[i] - F(4))
        for i in range(size):
            taken = back[i] * (F(1) - keep[i]) * gain[i]
            by_content[i] = taken * F(8) * content[i] * (F(1) - content[i])
        np.dot(towards, by_gates, by_feed)
        for i in range(size):
            slope = back[i] * keep[i] + passed[i]
            back[i] = slope if abs(slope) > F(1e-15) else F(0)  # Denormal numbers are very slow.
        if position == 0:
            for k in range(units):
                for i in range(lanes):
                    by_state[k, i] *= fresh[i]
            if training:
                blend(gradients[0], 1.0, np.dot(by_state, feed[units:].T), 1.0)
            else:
                blend(by_feed[units:], 1.0, np.dot(first.T, by_state), 1.0)
        if training:
            blend(gradients[1], 1.0, np.dot(by_gates, feed.T, by_cell), 1.0)
        else:
            for k in range(count):
                row, feed_row = by_inputs[k, position * lanes :], by_feed[units + k]
                for i in range(lanes):
                    row[i] += feed_row[i]
