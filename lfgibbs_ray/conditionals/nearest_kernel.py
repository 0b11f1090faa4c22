"""A local regression needs the rows nearest to a query. This module finds them among a few thousand.

Squared distances are not negative, so their bits order like integers and the bandwidth is found by counting,
with no sort. A tree would visit most rows anyway, since a tenth of them are wanted.
"""

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.numerics.compiling import compiled
from lfgibbs_ray.numerics.lanes import LANES, add, load, mask_below, spread, store, widen

INFINITY_BITS, ONE_BITS, _DOUBLING = 0x7F800000, 0x3F800000, 1 << 23
PADDING = 64  # Rows are padded to a multiple of this, so that no vector loop ends in a slow remainder.
# For each byte, this lists the places of its set bits, and then those of its other bits.
_PLACES = np.argsort(1 - (np.arange(256)[:, None] >> np.arange(8) & 1), axis=1, kind="stable").astype(
    np.uint8
)
jit = compiled(nogil=True, fastmath={"reassoc", "contract", "nsz", "arcp"}, error_model="numpy")


@jit
def add_squares(columns: Array, query: Array, which: Array, rows: int, base: Array, out: Array) -> None:
    """Set `out` to `base` plus the squared gaps in the coordinates `which`, taking three to a pass."""
    if len(which) == 0:
        for i in range(rows):
            out[i] = base[i]
    for at in range(0, len(which), 3):
        left = len(which) - at
        j, k, m = which[at], which[at + min(1, left - 1)], which[at + min(2, left - 1)]
        a, b, c, qa, qb, qc = columns[j], columns[k], columns[m], query[j], query[k], query[m]
        # Past the last coordinate, a column is repeated with no weight.
        wb, wc = np.float32(left > 1), np.float32(left > 2)
        if at:
            for i in range(rows):
                out[i] += (a[i] - qa) ** 2 + wb * (b[i] - qb) ** 2 + wc * (c[i] - qc) ** 2
        elif left > 2:
            for i in range(rows):
                out[i] = base[i] + (a[i] - qa) ** 2 + (b[i] - qb) ** 2 + (c[i] - qc) ** 2
        else:
            for i in range(rows):
                out[i] = base[i] + (a[i] - qa) ** 2 + wb * (b[i] - qb) ** 2


@jit
def count_within(bits: Array, limit: int) -> int:
    total, bound = np.int32(0), np.int32(limit)
    for i in range(len(bits)):
        total = np.int32(total + np.int32(bits[i] > bound))
    return len(bits) - int(total)


@jit
def limit_for(bits: Array, wanted: int, guess: int, dimensions: int) -> int:
    """Return a limit with `wanted` rows at or below it or, among ties, the lowest limit with enough.

    The count grows about as a power of the distance, so its logarithm is nearly linear in the bits.
    """
    low, high, limit, below, above = -1, INFINITY_BITS, guess, 0, 0
    for attempt in range(64):
        count = count_within(bits, limit)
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


@jit
def rows_within(bits: Array, limit: int, index: Array) -> int:
    """Fill `index` with the rows at or below the limit, with no branch. Both arrays are padded."""
    kept, first, step = 0, spread(np.uint32(0)), spread(np.uint32(LANES))
    for at in range(0, len(bits), 2 * LANES):
        for offset in (at, at + LANES):
            mask, count = mask_below(load(bits, offset), limit + 1)
            store(index, kept, add(first, widen(load(_PLACES, LANES * mask))))
            kept, first = kept + count, add(first, step)
    return kept


@jit
def next_above(bits: Array, limit: int) -> int:
    lowest, bound = np.int32(INFINITY_BITS), np.int32(limit)
    for i in range(len(bits)):
        lowest = min(lowest, bits[i] if bits[i] > bound else np.int32(INFINITY_BITS))
    return int(lowest)
