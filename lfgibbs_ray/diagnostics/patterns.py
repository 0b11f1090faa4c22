"""This check asks whether simulations near the posterior show the pattern of the observed values.

Rounds that miss a small region of the prior settle where the pattern passes for noise. Each value by itself
is then ordinary, and the fits are precise, so no other check objects.
"""

from collections.abc import Sequence

import numpy as np

from lfgibbs_ray.arrays import Array, flat_rows
from lfgibbs_ray.errors import listed
from lfgibbs_ray.notes import Finding
from lfgibbs_ray.thresholds import (
    FEWEST_PATTERN_SIMULATIONS,
    LEAST_PATTERN_MARGIN,
    SHORTEST_PATTERN,
)


def _log_roughness(values: Array, axis: int) -> Array:
    """Return the log of von Neumann's ratio, which is 2 for independent values and near 0 for a curve."""
    steps, gaps = np.diff(values, axis=axis), values - values.mean(axis=axis, keepdims=True)
    return np.log(flat_rows(np.square(steps)).sum(axis=1) / flat_rows(np.square(gaps)).sum(axis=1))


def unmatched(simulated: Array, observed: Array, first_axis: int) -> bool:
    """Tell whether the observed values are far rougher or smoother than all the simulated ones.

    Both arrays have one row for each data set. Every axis from the `first_axis` on is tried.
    """
    for axis in range(first_axis, observed.ndim):
        if observed.shape[axis] < SHORTEST_PATTERN:
            continue
        with np.errstate(all="ignore"):
            usual, (roughness,) = (_log_roughness(part.astype(float), axis) for part in (simulated, observed))
        if len(usual := usual[np.isfinite(usual)]) >= FEWEST_PATTERN_SIMULATIONS:
            # For Gaussian values, half the range beyond either end is over 5 sds from the mean.
            margin = max(np.ptp(usual) / 2, LEAST_PATTERN_MARGIN)
            if roughness < usual.min() - margin or roughness > usual.max() + margin:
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
    return [Finding("unmatched-pattern", sentence, remedy, list(names))] if names else []
