"""Kernel-weighted second moments of the rows near each query: the cost of Algorithm 2.

A block's fits do not stay in the processor's cache, so each is one float32 array, column by column,
in which coordinates that are also features are stored once. Squared distances are not negative, so
their bits order like integers and the bandwidth is found by counting, with no sort. Sums are float64.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.conditionals.compiling import compiled

_INFINITY_BITS, _ONE_BITS, _DOUBLING = 0x7F800000, 0x3F800000, 1 << 23
_BYTES_TO_BITS = np.uint64(0x0102040810204080)  # times eight flag bytes, its top byte holds the eight flags
_jit = compiled(nogil=True, fastmath={"reassoc", "contract", "nsz", "arcp"}, error_model="numpy")


@_jit
def _distances(columns: Array, query: Array, rows: int, out: Array) -> None:
    """Several columns a pass, since the loop is bound by loads and stores of `out`."""
    last = len(query) - 1
    for j in range(0, last + 1, 3):
        # Past the last coordinate, a column is repeated with no weight.
        k, m = min(j + 1, last), min(j + 2, last)
        a, b, c, qa, qb, qc = columns[j], columns[k], columns[m], query[j], query[k], query[m]
        wb, wc = np.float32(j + 1 <= last), np.float32(j + 2 <= last)
        if j == 0:
            for i in range(rows):
                out[i] = (a[i] - qa) ** 2 + wb * (b[i] - qb) ** 2 + wc * (c[i] - qc) ** 2
        else:
            for i in range(rows):
                out[i] += (a[i] - qa) ** 2 + wb * (b[i] - qb) ** 2 + wc * (c[i] - qc) ** 2


@_jit
def _count(bits: Array, rows: int, limit: np.int32) -> int:
    total = np.int32(0)
    for i in range(rows):
        total = np.int32(total + np.int32(bits[i] <= limit))
    return int(total)


@_jit
def _limit(bits: Array, rows: int, wanted: int, guess: int, dimensions: int) -> int:
    """A limit with `wanted` rows at or below it or, among ties, the lowest with enough.

    The count grows about as a power of the distance, so its logarithm is nearly linear in the bits.
    """
    low, high, limit, below, above = -1, _INFINITY_BITS, guess, 0, 0
    for attempt in range(64):
        count = _count(bits, rows, np.int32(limit))
        if count == wanted:
            return limit
        if count < wanted:
            low, below = limit, count
        else:
            high, above = limit, count
        if high - low <= 1:
            break
        if attempt > 12:
            limit = (low + high) // 2
        elif below and above and above < 2 * below:
            limit = low + int((high - low) * (wanted - below) / (above - below))
        else:
            limit += int(_DOUBLING * 2.3 / dimensions * np.log2(wanted / (count + 0.01 * (count == 0))))
        limit = limit if low < limit < high else (low + high) // 2
    return high


@_jit
def _compact(bits: Array, rows: int, limit: int, flags: Array, words: Array, index: Array) -> int:
    """The rows at or below the limit. `words` views `flags`, which is padded to a multiple of 64."""
    bound, kept = np.int32(limit), np.uint64(0)
    for i in range(rows):
        flags[i] = bits[i] <= bound
    for group in range((rows + 63) // 64):
        mask = np.uint64(0)
        for j in range(8):
            mask |= ((words[np.uint64(8 * group + j)] * _BYTES_TO_BITS) >> np.uint64(56)) << np.uint64(8 * j)
        while mask:
            index[kept] = 64 * group + np.int64(trailing_zeros(mask))  # type: ignore[call-arg]
            mask &= mask - np.uint64(1)
            kept += np.uint64(1)
    return int(kept)


@_jit
def _next_above(bits: Array, rows: int, limit: int) -> int:
    lowest, bound = np.int32(_INFINITY_BITS), np.int32(limit)
    for i in range(rows):
        lowest = min(lowest, bits[i] if bits[i] > bound else np.int32(_INFINITY_BITS))
    return int(lowest)


@_jit
def _moments(columns: Array, used: Array, index: Array, kept: int, scratch: Array, out: Array) -> None:
    """`scratch[0]` holds the roots of the weights, which is also the weighted column of ones."""
    roots, width = scratch[0], len(used) + 1
    for j in range(1, width):
        column, gathered = columns[used[j - 1]], scratch[j]
        for k in range(kept):
            gathered[k] = column[index[k]] * roots[k]
    # Four sums a pass share the loads of one column.
    for j in range(width):
        a = scratch[j]
        for m in range(0, j + 1, 4):
            m1, m2, m3 = min(m + 1, j), min(m + 2, j), min(m + 3, j)
            b0, b1, b2, b3 = scratch[m], scratch[m1], scratch[m2], scratch[m3]
            s0 = s1 = s2 = s3 = 0.0
            for k in range(kept):
                s0 += a[k] * b0[k]
                s1 += a[k] * b1[k]
                s2 += a[k] * b2[k]
                s3 += a[k] * b3[k]
            out[j, m], out[j, m1], out[j, m2], out[j, m3] = s0, s1, s2, s3
            out[m, j], out[m1, j], out[m2, j], out[m3, j] = s0, s1, s2, s3


@_jit
def local_moments(
    columns: Array,  # (fits, columns, rows) float32: coordinates first, roots of the weights last
    used: Array,  # the columns of z, after its leading 1
    sizes: Array,  # (fits, 3): rows in use, nearest rows (0 with a bandwidth), whether weights vary
    queries: Array,  # (fits, queries, coordinates) float32
    shape: int,  # an index into weights.SHAPES
    squared_bandwidth: float,
    uniforms: Array,  # (fits, queries, picks)
) -> tuple[Array, Array, Array]:
    """For each query: Σ w z zᵀ, Σ w², and rows picked with probability ∝ w."""
    fits, count, picks = uniforms.shape
    most, width, dimensions = columns.shape[2], len(used) + 1, queries.shape[2]
    moments, squares = np.empty((fits, count, width, width)), np.empty((fits, count))
    picked = np.empty((fits, count, picks), np.int64)
    distances = np.empty(most, np.float32)
    cell = np.empty(1, np.float32)
    flags = np.empty(most // 64 * 64 + 64, np.uint8)
    bits, cell_bits, words = distances.view(np.int32), cell.view(np.int32), flags.view(np.uint64)
    index, scratch = np.empty(most, np.uint32), np.empty((width, most // 8 * 8 + 8))
    roots = scratch[0]
    for f in range(fits):
        own, rows, nearest, limit = columns[f], sizes[f, 0], sizes[f, 1], _ONE_BITS
        flags[rows:] = 0
        for q in range(count):
            _distances(own, queries[f, q], rows, distances)
            cell[0], wanted = squared_bandwidth, nearest
            if nearest == 0 and _count(bits, rows, cell_bits[0]) < min(3 * width, rows):
                wanted = min(3 * width, rows)  # a bandwidth that reaches too few rows to fit on is widened
            limit = _limit(bits, rows, wanted, limit, dimensions) if wanted else cell_bits[0]
            if wanted and shape:
                cell_bits[0] = _next_above(bits, rows, limit)
            kept = _compact(bits, rows, _INFINITY_BITS if shape == 2 else limit, flags, words, index)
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
                    roots[k] *= own[-1, index[k]]
            _moments(own, used, index, kept, scratch, moments[f, q])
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


@_jit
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
