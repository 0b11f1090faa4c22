"""Whenever one fit may replace another, this rule decides.

Both fits score the same held-out rows, by log density. The differences are paired, so the noise that the rows
share cancels, and their mean is compared with its standard error.
"""

import numpy as np

from lfgibbs_ray.arrays import Array, effective_rows


def is_better(
    new: Array,
    old: Array,
    *,
    weights: Array | None = None,
    errors: float = 1.0,
    least: float = -np.inf,
    ample: float = np.inf,
) -> bool:
    """Return whether the scores `new` exceed the scores `old` by more than `errors` standard errors.

    With negative `errors`, the new fit wins unless it is clearly worse. A mean gain under `least` is not
    worth a change, and one over `ample` needs no proof.
    """
    gains = new - old
    mean = np.average(gains, weights=weights)
    rows = len(gains) if weights is None else effective_rows(weights)
    standard_error = np.sqrt(np.average(np.square(gains - mean), weights=weights) / rows)
    return bool(mean > max(least, min(errors * standard_error, ample)))
