"""Both samplers take the daily estimates in the same rescaled form, and record the same quantities."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Json, Rng
from lfgibbs_ray.statespace import gandk
from lfgibbs_ray.statespace.dynamics import COMPONENTS
from lfgibbs_ray.statespace.joint_states import Observations

LINKED_NAMES = ("A", "log B", "g", "log(k + 1/2)")
# These are n times each estimate's variance, for a Gaussian day with B = 1.
_ROUGH_VARIANCES = np.array([1.3, 2.0, 5.0, 5.0])


@dataclass(frozen=True)
class Series:
    """`summaries` are on the link scale, with A less `centre` and both A and B in `unit`s.

    The priors are not scale free, so data of any size are first brought near 1, by a power of ten.
    """

    dates: Array
    summaries: Array  # These are shaped (days, 4), and are NaN on unobserved days.
    counts: Array
    in_season: Array
    centre: float
    unit: float

    @classmethod
    def of(cls, dates: Array, estimates: Array, counts: Array, in_season: Array) -> "Series":
        centre = float(np.nanmedian(estimates[:, 0]))
        unit = float(10 ** np.round(np.log10(np.nanmedian(estimates[:, 1]))))
        summaries = gandk.to_link((estimates - [centre, 0, 0, 0]) / [unit, unit, 1, 1])
        return cls(dates, summaries, counts, in_season, centre, unit)

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.summaries[:, 0])

    def as_observed(self) -> Arrays:
        """Return the series as observed data, so that a resume can tell when the data have changed."""
        scale = np.array([self.centre, self.unit])
        return {
            "daily estimates": self.summaries,
            "daily counts": self.counts,
            "season": self.in_season,
            "scale": scale,
        }

    def observations(self, values: Array, covariances: Array) -> Observations:
        """Extend the observed days' values and covariances to all days, with zero precision on the others."""
        filled, precisions = np.zeros(self.summaries.shape), np.zeros((len(self.dates), 4, 4))
        filled[self.observed], precisions[self.observed] = values, np.linalg.inv(covariances)
        return Observations(filled, precisions, self.in_season)

    def rough_observations(self) -> Observations:
        """Treat the estimates as four independent series with rough variances, to start from."""
        seen = self.summaries[self.observed]
        variances = _ROUGH_VARIANCES / self.counts[self.observed, None]
        variances[:, 0] *= np.exp(2 * seen[:, 1])
        return self.observations(seen, variances[:, None] * np.eye(4))

    def starting_variances(self, rng: Rng | None = None) -> Array:
        """Return variances that are small beside a day's error. `rng` scatters them, as R-hat needs."""
        shares = np.array([1e-1, 1e-4, *[1e-3] * 6, 1e-3])
        variances = np.maximum(
            _ROUGH_VARIANCES[:, None] / np.median(self.counts[self.observed]) * shares, 1e-9
        )
        return variances if rng is None else variances * np.exp(rng.normal(0, 1.5, variances.shape))

    def linked(self, effects: Array) -> Array:
        """Return λ from the level, weekday and season effects, which are shaped (..., days, 4, 3)."""
        return effects[..., 0] + effects[..., 1] + effects[..., 2] * self.in_season[:, None]

    def record(self, effects: Array, variances: Array) -> Arrays:
        """Return the quantities to store, in the data's units."""
        units = np.array([self.unit, 1, 1, 1])
        recorded = {
            "daily": gandk.from_link(self.linked(effects)) * [self.unit, self.unit, 1, 1]
            + [self.centre, 0, 0, 0],
            "log_variance": np.log(variances * np.square(units)[:, None]),
            "level": effects[:, :, 0, 0] * self.unit + self.centre,
            "weekday": effects[:, :, 0, 1] * self.unit,
        }
        if self.in_season.any():
            recorded["season"] = effects[:, :, 0, 2] * self.unit
            recorded["season_effect"] = effects[..., 2][:, self.in_season].mean(axis=1) * units
        return recorded

    def layout(self) -> Json:
        dims: dict[str, Any] = {
            "daily": ("date", "parameter"),
            "log_variance": ("linked", "component"),
            "level": ("date",),
            "weekday": ("date",),
        }
        dims |= {"season": ("date",), "season_effect": ("linked",)} if self.in_season.any() else {}
        coords = {
            "date": self.dates.astype(str),
            "parameter": gandk.NAMES,
            "linked": LINKED_NAMES,
            "component": COMPONENTS,
        }
        return {"dims": dims, "coords": coords}
