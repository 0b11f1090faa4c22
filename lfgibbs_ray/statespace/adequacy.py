"""A posterior means little if the model is wrong, so this module warns where it plainly does not fit."""

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import listed
from lfgibbs_ray.statespace import gandk
from lfgibbs_ray.statespace.days import Days

_MOST_MISFIT, _MOST_RESIDUAL, _MOST_JUMP, _MOST_ZIGZAG, _MOST_UNMATCHED = 0.06, 5.0, 12.0, -0.35, 0.2


def _sampling_errors(days: Days) -> Array:
    """Return the standard errors of each observed day's estimates on the link scale.

    They come from simulations of a typical day.
    """
    typical, seen = gandk.to_link(days.estimates[days.observed]), days.counts[days.observed]
    size, centre = int(min(np.median(seen), 2000)), np.median(typical, axis=0) * [0, 0, 1, 1]
    repeats = gandk.simulate_estimates(
        np.random.default_rng(0), np.tile(centre, (400, 1)), np.full(400, size)
    )
    return np.nanstd(repeats, axis=0) * np.sqrt(size / seen)[:, None] * np.exp(typical[:, 1:2] * [1, 0, 0, 0])


def misfit_warnings(days: Days, fitted: Array, level: Array) -> list[str]:
    """Return warnings of misfit, given the posterior means of the daily parameters and of the level."""
    found, seen = [], days.observed
    tried = days.counts >= days.counts[seen].min()
    if (unmatched := 1 - seen.sum() / tried.sum()) > _MOST_UNMATCHED:
        found.append(
            f"The model does not fit: {unmatched:.0%} of the days with enough values match no g-and-k "
            "distribution."
        )
    if np.median(days.misfit[seen] - 0.9 / np.sqrt(days.counts[seen])) > _MOST_MISFIT:
        found.append(
            "The g-and-k distribution does not fit the values within a day: its distribution function is "
            f"typically off by {np.median(days.misfit[seen]):.2f}. They may have several modes, or few "
            "distinct values."
        )
    errors = _sampling_errors(days)
    residuals = (gandk.to_link(days.estimates[seen]) - gandk.to_link(fitted[seen])) / errors
    if (far := (np.abs(residuals) > _MOST_RESIDUAL).any(axis=1)).any():
        found.append(
            f"The model does not fit {listed(days.dates[seen][far])}: an estimate is over {_MOST_RESIDUAL:g} "
            "standard errors from it."
        )
    steps = np.diff(level[seen])
    steps = steps - np.median(steps)
    usual = np.maximum(1.4826 * np.median(np.abs(steps)), errors[1:, 0] / 2) * np.sqrt(
        np.diff(np.flatnonzero(seen))
    )
    if (jumps := np.abs(steps) > _MOST_JUMP * usual).any():
        found.append(
            f"The model does not fit the jump in level on {listed(days.dates[seen][1:][jumps])}: its steps "
            "are Gaussian."
        )
    elif steps.std() > np.median(errors[:, 0]) and np.corrcoef(steps[1:], steps[:-1])[0, 1] < _MOST_ZIGZAG:
        found.append(
            "The model does not fit: the level zigzags, so days have effects of their own that no "
            "term describes."
        )
    return found
