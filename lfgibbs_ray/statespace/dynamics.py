"""This module defines how the g-and-k parameters change from day to day.

Each has nine states: a level, a slope, six weekdays and a season.

θₜ = G θₜ₋₁ + wₜ with wₜ ~ N(0, diag(variances)), and λₜ = Fₜᵀ θₜ. States are ordered by g-and-k
parameter, as (days, 4, 9), so the whole model's matrices are I₄ ⊗ F and I₄ ⊗ G.
"""

import re

import numpy as np
from scipy.linalg import block_diag

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.errors import Error

COMPONENTS = ("level", "slope", *(f"weekday {lag}" for lag in range(1, 7)), "season")
LEVEL, WEEKDAY, SEASON = 0, 2, 8
G = block_diag([[1.0, 1.0], [0.0, 1.0]], np.vstack([-np.ones(6), np.eye(5, 6)]), 1.0)
INITIAL_VARIANCE = 1e7
SHAPE = RATE = 1e-10  # These define each precision's gamma prior.


def loadings(in_season: Array) -> Array:
    """Return Fₜ, shaped (days, 9)."""
    f = np.zeros((len(in_season), 9))
    f[:, [LEVEL, WEEKDAY]], f[:, SEASON] = 1, in_season
    return f


def initial_precision(in_season: Array) -> Array:
    """Return θ₀'s prior precision. A season that never comes is pinned at 0, since no data inform it."""
    precision = np.full(9, 1 / INITIAL_VARIANCE)
    precision[SEASON] = precision[SEASON] if in_season.any() else 1e6
    return precision


def innovations(states: Array) -> Array:
    """Return wₜ = θₜ − G θₜ₋₁, from states shaped (..., times, 4, 9)."""
    return states[..., 1:, :, :] - states[..., :-1, :, :] @ G.T


def draw_variances(rng: Rng, steps: Array) -> Array:
    """Draw the variances from their inverse gamma full conditional, given the innovations."""
    squares = np.square(steps).sum(axis=-3)
    return (RATE + squares / 2) / rng.standard_gamma(SHAPE + steps.shape[-3] / 2, squares.shape)


def season_days(dates: Array, season: str | None) -> Array:
    """Mark the dates that fall in a season such as "04-01:09-30", which may run over the new year."""
    if season is None:
        return np.zeros(len(dates), bool)
    match = re.fullmatch(r"(\d\d-\d\d):(\d\d-\d\d)", season) if isinstance(season, str) else None
    try:
        first, last = (str(np.datetime64(f"2000-{day}"))[5:] for day in (match.groups() if match else ()))
    except ValueError:
        raise Error(
            f"season must be a first and a last day as MM-DD:MM-DD, such as 04-01:09-30, not {season!r}."
        ) from None
    days = np.array([str(date)[-5:] for date in dates])
    return (days >= first) & (days <= last) if first <= last else (days >= first) | (days <= last)
