"""Whether simulations near the posterior show the pattern that runs along the observed values.

Rounds that miss a small region of the prior settle where the pattern passes for noise. Each value by itself
is then ordinary, and the fits are precise, so no other check objects.
"""

from collections.abc import Sequence

import numpy as np

from lfgibbs_ray.arrays import Array, flat_rows
from lfgibbs_ray.diagnostics.thresholds import LEAST_PATTERN_MARGIN
from lfgibbs_ray.errors import listed
from lfgibbs_ray.notes import Finding

NEAREST, _FEWEST, _SHORTEST = 200, 50, 8


def _log_roughness(values: Array, axis: int) -> Array:
    """Von Neumann's ratio for each simulation: 2 for independent values, and near 0 for a smooth curve."""
    steps, gaps = np.diff(values, axis=axis), values - values.mean(axis=axis, keepdims=True)
    return np.log(flat_rows(np.square(steps)).sum(axis=1) / flat_rows(np.square(gaps)).sum(axis=1))


def unmatched(simulated: Array, observed: Array, first_axis: int) -> bool:
    """Along any axis from the `first_axis` on. Both arrays have simulations along their own first."""
    for axis in range(first_axis, observed.ndim):
        if observed.shape[axis] < _SHORTEST:
            continue
        with np.errstate(all="ignore"):
            theirs, (roughness,) = (
                _log_roughness(part.astype(float), axis) for part in (simulated, observed)
            )
        if len(theirs := theirs[np.isfinite(theirs)]) >= _FEWEST:
            margin = max(
                np.ptp(theirs) / 2, LEAST_PATTERN_MARGIN
            )  # over 5 sds from the mean of Gaussian ones
            if roughness < theirs.min() - margin or roughness > theirs.max() + margin:
                return True
    return False


def is_sorted(observed: Array) -> bool:
    steps = (np.diff(observed.astype(float), axis=axis) for axis in range(observed.ndim))
    return any(step.size and ((step >= 0).all() or (step <= 0).all()) for step in steps)


def unmatched_patterns(names: Sequence[str]) -> list[Finding]:
    sentence = (
        f"The observed values of {listed(names)} follow a pattern that no simulation near the posterior "
        "shows. Either the model does not suit the data, or the priors are so wide that the rounds missed a "
        "better region."
    )
    remedy = "Narrow the priors, and compare the data with `lf.predict`."
    return [Finding("unmatched-pattern", sentence, remedy)] if names else []
