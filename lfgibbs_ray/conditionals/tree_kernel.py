"""Sweeps need quick predictions, so this module evaluates XGBoost's trees as flat, branch-free arrays."""

import json
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.errors import Error
from lfgibbs_ray.numerics.compiling import compiled
from lfgibbs_ray.numerics.lanes import LANES, add, load, split, spread, store, widen

_NODES_PER_DESCENT = 3


def flatten_trees(booster: Any, depth: int) -> Arrays:
    """Return the trees as perfect binary trees, in which node i has children 2i + 1 and 2i + 2.

    An early leaf is repeated down to the full depth.
    """
    trees = json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]["model"]["trees"]
    inner = 2**depth - 1
    features = np.zeros((len(trees), inner + 1), np.uint32)
    thresholds = np.zeros((len(trees), inner + 1), np.float32)
    leaves = np.zeros((len(trees), inner + 1), np.float32)
    for t, tree in enumerate(trees):
        left, right = tree["left_children"], tree["right_children"]
        nodes = [0]
        for position in range(inner):
            node = nodes[position]
            nodes += (node, node) if left[node] < 0 else (left[node], right[node])
        # A leaf keeps its value in `split_conditions`. Both children of an early leaf have that same value.
        conditions = np.array(tree["split_conditions"], np.float32)[nodes]
        features[t, :inner] = np.array(tree["split_indices"])[nodes[:inner]]
        thresholds[t, :inner], leaves[t] = conditions[:inner], conditions[inner:]
    return {"features": features, "thresholds": thresholds, "leaves": leaves}


def sum_trees(trees: Arrays, x: Array) -> Array:
    """Return the sum of the leaves that each row reaches. Trees and rows may be stacked by fit."""
    stacked = [
        trees[name] if x.ndim == 3 else trees[name][None] for name in ("features", "thresholds", "leaves")
    ]
    rows = np.ascontiguousarray(np.clip(x, -3e38, 3e38), np.float32).reshape(-1, *x.shape[-2:])
    depth = stacked[0].shape[-1].bit_length() - 1
    features, thresholds, leaves = stacked
    wanted = (len(rows), features.shape[1], 2 ** max(depth, 1))
    shaped = features.shape == thresholds.shape == leaves.shape == wanted
    # The kernel checks no bounds, and a fit may come from someone else's store.
    if not shaped or features.dtype.kind != "u" or features.max(initial=0) >= rows.shape[-1]:
        raise Error("A stored fit's trees do not suit its features. Use a new store.")
    # Visiting every node for many rows at once pays while the nodes are few.
    together = 2**depth <= _NODES_PER_DESCENT * min(rows.shape[1], 2 * LANES)
    kernel = _sum_by_node if together else _sum_by_row
    return kernel(rows, features, thresholds, leaves, depth).reshape(*x.shape[:-1], 1)


@compiled(nogil=True)
def _sum_by_node(x: Array, features: Array, thresholds: Array, leaves: Array, depth: int) -> Array:
    """From the leaves up, each node takes the value of one child or the other, for 16 rows at a time."""
    (fits, rows, count), inner, tile = x.shape, 2**depth - 1, 2 * LANES
    total = np.empty((fits, rows))
    columns, values = np.zeros((count, tile), np.float32), np.empty((inner, tile), np.float32)
    sums = np.empty(tile)
    for f in range(fits):
        for start in range(0, rows, tile):
            for r in range(min(tile, rows - start)):
                for j in range(count):
                    columns[j, r] = x[f, start + r, j]
            first = second = spread(0.0)
            for t in range(features.shape[1]):
                for node in range(inner - 1, -1, -1):
                    node_index, child = np.uint64(node), 2 * node + 1
                    at, threshold = features[f, t, node_index] * tile, thresholds[f, t, node_index]
                    for offset in (0, LANES):
                        if child >= inner:
                            left = spread(leaves[f, t, np.uint64(child - inner)])
                            right = spread(leaves[f, t, np.uint64(child - inner + 1)])
                        else:
                            left = load(values, child * tile + offset)
                            right = load(values, child * tile + tile + offset)
                        chosen = split(load(columns, at + offset), threshold, left, right)
                        store(values, node * tile + offset, chosen)
                first, second = add(first, widen(load(values, 0))), add(second, widen(load(values, LANES)))
            store(sums, 0, first)
            store(sums, LANES, second)
            for r in range(min(tile, rows - start)):
                total[f, start + r] = sums[r]
    return total


@compiled(nogil=True)
def _sum_by_row(x: Array, features: Array, thresholds: Array, leaves: Array, depth: int) -> Array:
    fits, rows, _ = x.shape
    total = np.zeros((fits, rows))
    one, two, inner = np.uint64(1), np.uint64(2), np.uint64(2**depth - 1)
    trees = features.shape[1]
    for f in range(fits):
        feature, threshold, leaf = features[f], thresholds[f], leaves[f]
        for r in range(rows):
            row, value = x[f, r], 0.0
            # Four trees are descended at once, so that their chains of dependent loads overlap.
            for t in range(0, trees - 3, 4):
                a = b = c = d = np.uint64(0)
                for _level in range(depth):
                    a = two * a + one + np.uint64(row[feature[t, a]] >= threshold[t, a])
                    b = two * b + one + np.uint64(row[feature[t + 1, b]] >= threshold[t + 1, b])
                    c = two * c + one + np.uint64(row[feature[t + 2, c]] >= threshold[t + 2, c])
                    d = two * d + one + np.uint64(row[feature[t + 3, d]] >= threshold[t + 3, d])
                value += np.float64(leaf[t, a - inner]) + np.float64(leaf[t + 1, b - inner])
                value += np.float64(leaf[t + 2, c - inner]) + np.float64(leaf[t + 3, d - inner])
            for t in range(trees - trees % 4, trees):
                a = np.uint64(0)
                for _level in range(depth):
                    a = two * a + one + np.uint64(row[feature[t, a]] >= threshold[t, a])
                value += np.float64(leaf[t, a - inner])
            total[f, r] = value
    return total
