"""The programs' exact posteriors, and how far a run's draws lie from a reference."""

from typing import NamedTuple

import numpy as np
from promises.adaptive_programs import PATH, VALUES, X
from promises.row_programs import READINGS, SCHOOLS, SERIES, VISITS, WEEKS, exposure
from scipy import special, stats
from toys import gaussian_posterior, grid_moments, group_posterior

# A fit's error is taken to be that of so many coefficients, as in `toys.errors`.
_TERMS = 4


class Reference(NamedTuple):
    """The means and sds of a summary's first rows. `variance` is that of their error, in posterior sds."""

    mean: np.ndarray
    sd: np.ndarray
    variance: np.ndarray | float

    def error(self, summary):
        """The worst error in a mean or an sd, in standard errors."""
        mean, sd, ess = (np.array(summary["columns"][key][: len(self.mean)]) for key in ("mean", "sd", "ess"))
        gaps = np.array([(mean - self.mean) / self.sd, np.log(sd / self.sd)])
        return np.abs(gaps / np.sqrt(1 / ess + self.variance)).max()


def of_release(summary):
    """Chains on the same fits have the same target, so only the Monte Carlo error lies between them."""
    mean, sd, ess = (np.array(summary["columns"][key]) for key in ("mean", "sd", "ess"))
    return Reference(mean, sd, 1 / ess)


def _exact(moments, simulated, observed=1):
    """Fits on `simulated` rows err by chance, and the `observed` rows share that error."""
    return Reference(*map(np.ravel, moments), _TERMS * observed / simulated)


def _exposures(table):
    in_utc = table["seen"].dt.tz_convert(None)
    return exposure(*(column.to_numpy() for column in (table["arm"], table["dose"], table["day"], in_utc)))


def _schools(table, simulated):
    """The unknowns are the slope, the top, two schools and four pupils."""
    seen, school = table.dropna(subset="y"), np.array(["north", "south", *SCHOOLS.values()])
    prior = np.diag([4.0, 0, 0, 0, 1, 1, 1, 1])
    prior[1:, 1:] += 4
    prior[2:, 2:] += school[:, None] == school
    pupils = seen["pupil"].to_numpy()[:, None] == np.array(list(SCHOOLS))
    design = np.column_stack([_exposures(seen), np.zeros((len(seen), 3)), pupils])
    return _exact(gaussian_posterior(prior, design, 1, seen["y"]), simulated, len(seen))


def _every_kind():
    effect, grades = np.linspace(-1, 2, 601)[:, None], VISITS["grade"].cat.codes.to_numpy()
    chances = np.diff(special.expit(np.array([-np.inf, -1, 0.5, np.inf]) - effect))
    rows = np.nan_to_num(stats.norm.logpdf(VISITS["y"].to_numpy(), effect + _exposures(VISITS)))
    rows += stats.binom.logpmf(VISITS["cases"], VISITS["size"], special.expit(effect))
    rows += np.log(chances[:, grades]) * (grades >= 0)
    moments = grid_moments(rows.sum(axis=1) - effect[:, 0] ** 2 / 2, effect[:, 0])
    return _exact(moments, 3000, len(VISITS))


def _lagged():
    pairs = SERIES.assign(last=SERIES.groupby("who")["y"].shift()).dropna()
    return _exact(gaussian_posterior(np.eye(1), pairs[["last"]].to_numpy(), 1, pairs["y"]), 3000, len(pairs))


def _hidden_states():
    prior = 4 + np.minimum.outer(range(len(WEEKS)), range(len(WEEKS)))
    design = np.eye(len(WEEKS))[WEEKS.get_indexer(READINGS["week"])]
    return _exact(gaussian_posterior(prior, design, 1, READINGS["y"]), 3000, len(READINGS))


def _vague(observed):
    prior, design = np.array([[400.0, 400], [400, 800]]), np.tile([0.0, 1], (len(observed), 1))
    return _exact(gaussian_posterior(prior, design, 1, observed), 900)


def _raw_series():
    rho, path = np.linspace(0, 1, 1001), np.array(PATH)
    steps = path[1:] - rho[:, None] * path[:-1]
    return _exact(grid_moments(-np.square(steps).sum(axis=1) / 2, rho), 900)


def _normal(observed, simulated):
    """One data set after another."""
    prior, design = 9 * np.eye(len(observed)), np.eye(len(observed))
    return _exact(gaussian_posterior(prior, design, 0.09, observed), simulated)


_GROUPS = _exact(group_posterior([0.5, -1.0, 2.0]), 300)
# The ABC pass and the custom sweep aim at no posterior, and importance ABC has no chains.
EXACT = {
    **dict.fromkeys(["automatic", "stopped_simulating", "stopped_sampling"], _GROUPS),
    "rounds": _normal([1.0], 150),
    "ensemble": _normal([1.0, -2.0], 150),
    "command_line": _exact(([0.5], [0.5**0.5]), 50),
    **dict.fromkeys(
        ["rows_nested", "rows_stopped_in_pilot", "rows_stopped_sampling"], _schools(VISITS, 3000)
    ),
    "rows_borrowed": _schools(VISITS[2:], 1500),
    "rows_of_every_kind": _every_kind(),
    "rows_lagged": _lagged(),
    "hidden_states": _hidden_states(),
    **dict.fromkeys(["adaptive", "adaptive_stopped_in_pilot", "adaptive_stopped_sampling"], _vague([X])),
    **dict.fromkeys(["raw_values", "raw_values_stopped_sampling"], _vague(VALUES)),
    "raw_series": _raw_series(),
}
