"""Most of a local regression's time goes on Σ w z zᵀ over the rows near each query, so that sum is compiled.

Here w is a row's weight, and z holds a 1, the row's terms and its targets. A block's fits do not stay in the
processor's cache, so they are float32. Coordinates lie column by column, since all are read, and the
regression's values row by row, since few are. Sums are float64.
"""

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.conditionals.nearest_kernel import (
    INFINITY_BITS,
    ONE_BITS,
    PADDING,
    add_squares,
    count_within,
    jit,
    limit_for,
    next_above,
    rows_within,
)
from lfgibbs_ray.numerics.lanes import LANES, add, load, spread, store, times, widen


def by_row(columns: Array) -> Array:
    """Return rows of a 1 and the `columns`, padded with zeros to whole vectors, as (fits, rows, width)."""
    fits, count, rows = columns.shape
    z = np.zeros((fits, rows, count // LANES * LANES + LANES), np.float32)
    z[..., 0], z[..., 1 : count + 1] = 1, columns.mT
    return z


@jit
def _moments(z: Array, index: Array, roots: Array, kept: int, near: Array, sums: Array) -> None:
    """Fill the upper triangle of `sums`, in tiles of four rows that stay in registers."""
    width = z.shape[1]
    for at in range(0, width, LANES):
        for k in range(kept):
            store(near, k * width + at, times(widen(load(z, index[k] * width + at)), roots[k]))
        for j in range(0, at + LANES, 4):
            a = b = c = d = spread(0.0)
            for k in range(kept):
                row, offset = load(near, k * width + at), np.uint64(k * width + j)
                a = add(a, times(row, near[offset]))
                b = add(b, times(row, near[offset + np.uint64(1)]))
                c = add(c, times(row, near[offset + np.uint64(2)]))
                d = add(d, times(row, near[offset + np.uint64(3)]))
            for m, total in enumerate((a, b, c, d)):
                store(sums, (j + m) * width + at, total)


@jit
def local_moments(
    # These are float32 (fits, columns, rows). Coordinates come first, and weights' roots last.
    columns: Array,
    z: Array,  # This comes from `by_row`.
    width: int,  # Only this many columns of z count.
    sizes: Array,  # Each fit gives its rows in use, its nearest rows (or 0), and whether weights vary.
    queries: Array,  # These are float32, shaped (fits, queries, coordinates).
    shape: int,  # This is an index into weights.SHAPES.
    squared_bandwidth: float,
    uniforms: Array,  # (fits, queries, picks)
) -> tuple[Array, Array, Array]:
    """For each query, return Σ w z zᵀ, Σ w², and rows picked with probability ∝ w."""
    fits, count, picks = uniforms.shape
    most, dimensions = columns.shape[2], queries.shape[2]
    moments, squares = np.empty((fits, count, width, width)), np.empty((fits, count))
    picked = np.empty((fits, count, picks), np.int64)
    padded = most // PADDING * PADDING + PADDING
    zeros, base = np.zeros(padded, np.float32), np.empty(padded, np.float32)
    distances = np.empty(padded, np.float32)
    cell, sums = np.empty(1, np.float32), np.empty((z.shape[2], z.shape[2]))
    bits, cell_bits = distances.view(np.int32), cell.view(np.int32)
    index, roots, near = np.empty(padded, np.uint32), np.empty(padded), np.empty(padded * z.shape[2])
    # The members of a plate have some coordinates in common, whose part of the distance is found once.
    differs = np.zeros(dimensions, np.bool_) if count < 2 else queries[0, 0] != queries[0, 1]
    varied, common = np.flatnonzero(differs), np.flatnonzero(~differs)
    for f in range(fits):
        fit_columns, rows, nearest, limit = columns[f], sizes[f, 0], sizes[f, 1], ONE_BITS
        bits[rows:] = INFINITY_BITS + 1
        for q in range(count):
            query, moved = queries[f, q], q == 0
            for axis in common:
                moved |= query[axis] != queries[f, q - 1, axis]
            if moved:
                add_squares(fit_columns, query, common, rows, zeros, base)
            add_squares(fit_columns, query, varied, rows, base, distances)
            cell[0], wanted = squared_bandwidth, nearest
            if nearest == 0 and count_within(bits, cell_bits[0]) < min(3 * width, rows):
                wanted = min(3 * width, rows)  # A bandwidth that reaches too few rows is widened.
            limit = limit_for(bits, wanted, limit, dimensions) if wanted else cell_bits[0]
            if wanted and shape:
                cell_bits[0] = next_above(bits, limit)
            kept = rows_within(bits, INFINITY_BITS if shape == 2 else limit, index)
            inverse = 1 / np.float64(cell[0])
            if shape == 0:
                roots[:kept] = 1
            elif shape == 1:
                for k in range(kept):
                    roots[k] = np.sqrt(max(1 - distances[index[k]] * inverse, 0.0))
            else:
                for k in range(kept):
                    roots[k] = np.exp(-0.25 * distances[index[k]] * inverse)
            if sizes[f, 2]:
                for k in range(kept):
                    roots[k] *= fit_columns[-1, index[k]]
            _moments(z[f], index, roots, kept, near, sums)
            for j in range(width):
                for m in range(j, width):
                    moments[f, q, j, m] = moments[f, q, m, j] = sums[j, m]
            total = 0.0
            for k in range(kept):
                total += roots[k] ** 4
            squares[f, q] = total
            for p in range(picks):
                remaining, k = uniforms[f, q, p] * moments[f, q, 0, 0], 0
                while k < kept - 1 and remaining >= roots[k] * roots[k]:
                    remaining -= roots[k] * roots[k]
                    k += 1
                picked[f, q, p] = index[k]
    return moments, squares, picked


@jit
def eliminate(moments: Array, terms: int) -> None:
    """Regress the last columns on the first `terms`, in each (width, width) matrix and in place.

    Afterwards [:terms, terms:] holds the slopes and [terms:, terms:] the residuals' moments. A term
    that is constant or duplicated among the near rows gets no slope.
    """
    width = moments.shape[-1]
    diagonal = np.empty(width)
    for m in moments:
        for j in range(width):
            diagonal[j] = m[j, j]
        for j in range(terms):
            factor = 1 / m[j, j] if m[j, j] > 1e-11 * diagonal[j] else 0.0
            for k in range(j + 1, width):
                m[j, k] *= factor
            for i in range(width):
                if i != j:
                    for k in range(j + 1, width):
                        m[i, k] -= m[i, j] * m[j, k]
