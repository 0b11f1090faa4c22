"""Kernel-weighted second moments of the rows near each query: the cost of Algorithm 2.

Coordinates are float32 and stored column by column, so distances and counts vectorise. Squared
distances are not negative, so their bits order like integers and the bandwidth is found by
counting, with no sort. Sums are float64.
"""

import numba
import numpy as np

from lfgibbs_ray.arrays import Array

_INFINITY_BITS = 0x7F800000
_FAST = {"reassoc", "contract", "nsz", "arcp"}
_jit = numba.njit(cache=True, nogil=True, fastmath=_FAST, error_model="numpy")


@_jit
def _distances(coordinates: Array, query: Array, rows: int, out: Array) -> None:
    count = len(query)
    out[:rows] = 0
    # Three columns a pass: the loop is bound by loads and stores of `out`.
    for j in range(0, count - 2, 3):
        a, b, c = coordinates[j], coordinates[j + 1], coordinates[j + 2]
        qa, qb, qc = query[j], query[j + 1], query[j + 2]
        for i in range(rows):
            out[i] += (a[i] - qa) * (a[i] - qa) + (b[i] - qb) * (b[i] - qb) + (c[i] - qc) * (c[i] - qc)
    for j in range(count - count % 3, count):
        a, qa = coordinates[j], query[j]
        for i in range(rows):
            out[i] += (a[i] - qa) * (a[i] - qa)


@_jit
def _count(bits: Array, rows: int, limit: np.int32) -> int:
    total = np.int32(0)
    for i in range(rows):
        total = np.int32(total + np.int32(bits[i] <= limit))
    return int(total)


@_jit
def _limit(bits: Array, rows: int, least: int, most: int, guess: int) -> int:
    """A limit with `least` to `most` rows at or below it or, among ties, the lowest with enough."""
    low, high, limit, stride = -1, _INFINITY_BITS, guess, 1 << 21
    while high - low > 1:
        count = _count(bits, rows, np.int32(limit))
        if least <= count <= most:
            return limit
        if count < least:
            low = limit
            limit = min(limit + stride, (low + high + 1) // 2)
        else:
            high = limit
            limit = max(limit - stride, (low + high) // 2)
        stride *= 2
    return high


@_jit
def _compact(bits: Array, rows: int, limit: int, index: Array) -> int:
    kept, bound = np.uint64(0), np.int32(limit)
    for i in range(rows):
        index[kept] = i
        kept += np.uint64(bits[i] <= bound)
    return int(kept)


@_jit
def _next_above(bits: Array, rows: int, limit: int) -> int:
    lowest, bound = np.int32(_INFINITY_BITS), np.int32(limit)
    for i in range(rows):
        lowest = min(lowest, bits[i] if bits[i] > bound else np.int32(_INFINITY_BITS))
    return int(lowest)


@_jit
def _moments(data: Array, index: Array, roots: Array, kept: int, scratch: Array, out: Array) -> None:
    width = data.shape[1]
    for k in range(kept):
        row, root = data[index[k]], roots[k]
        for j in range(width):
            scratch[j, k] = row[j] * root
    for j in range(width):
        a = scratch[j]
        for m in range(j + 1):
            b, total = scratch[m], 0.0
            for k in range(kept):
                total += a[k] * b[k]
            out[j, m] = out[m, j] = total


@_jit
def local_moments(
    coordinates: Array,  # (fits, coordinates, rows) float32
    data: Array,  # (fits, rows, width)
    row_roots: Array,  # (fits, rows): square roots of the rows' own weights
    sizes: Array,  # (fits, 2): rows in use, and how many are nearest (0 with a bandwidth)
    queries: Array,  # (fits, queries, coordinates) float32
    shape: int,  # an index into weights.SHAPES
    squared_bandwidth: float,
    uniforms: Array,  # (fits, queries, picks)
) -> tuple[Array, Array, Array]:
    """For each query: Σ w z zᵀ, (Σ w, Σ w²), and rows picked with probability ∝ w."""
    fits, count, picks = uniforms.shape
    most, width = data.shape[1:]
    moments, totals = np.empty((fits, count, width, width)), np.empty((fits, count, 2))
    picked = np.empty((fits, count, picks), np.int64)
    distances, cell = np.empty(most, np.float32), np.empty(1, np.float32)
    bits, cell_bits = distances.view(np.int32), cell.view(np.int32)
    index, roots, scratch = np.empty(most + 1, np.uint32), np.empty(most), np.empty((width, most + 8))
    for f in range(fits):
        rows, nearest, limit = sizes[f, 0], sizes[f, 1], 0x3F800000
        own = row_roots[f]
        for q in range(count):
            _distances(coordinates[f], queries[f, q], rows, distances)
            cell[0] = squared_bandwidth
            # A bandwidth that reaches too few rows to fit on is widened.
            wanted = nearest
            if nearest == 0 and _count(bits, rows, cell_bits[0]) < min(3 * width, rows):
                wanted = min(3 * width, rows)
            if wanted:
                limit = _limit(bits, rows, wanted, wanted, limit)
                if shape:
                    cell_bits[0] = _next_above(bits, rows, limit)
            else:
                limit = cell_bits[0]
            kept = _compact(bits, rows, _INFINITY_BITS if shape == 2 else limit, index)
            inverse = 1 / np.float64(cell[0])
            if shape == 0:
                for k in range(kept):
                    roots[k] = own[index[k]]
            elif shape == 1:
                for k in range(kept):
                    roots[k] = own[index[k]] * np.sqrt(max(1 - distances[index[k]] * inverse, 0.0))
            else:
                for k in range(kept):
                    roots[k] = own[index[k]] * np.exp(-0.25 * distances[index[k]] * inverse)
            _moments(data[f], index, roots, kept, scratch, moments[f, q])
            total = squares = 0.0
            for k in range(kept):
                total += roots[k] * roots[k]
                squares += (roots[k] * roots[k]) * (roots[k] * roots[k])
            totals[f, q, 0], totals[f, q, 1] = total, squares
            for p in range(picks):
                remaining, k = uniforms[f, q, p] * total, 0
                while k < kept - 1 and remaining >= roots[k] * roots[k]:
                    remaining -= roots[k] * roots[k]
                    k += 1
                picked[f, q, p] = index[k]
    return moments, totals, picked
