"""Refusing a prior that floating point cannot hold, or whose methods contradict each other.

Simulations come from a prior's `rvs`, while the updates use its `cdf`, `ppf` and support. If those agree, the
cdf of a draw is uniform, which a Kolmogorov–Smirnov test checks.
"""

import numpy as np
from scipy import stats

from lfgibbs_ray.arrays import Array, flat_rows
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.distributions import Elementwise, Joint
from lfgibbs_ray.model.multivariate import Normals

_DRAWS, _ELEMENTS = 400, 200  # These show a gross fault, and keep building a model quick.
_KOLMOGOROV_BOUND = 3.3  # A sound prior exceeds this once in 10⁹ tests.
# Rounding may put this share of draws on a bound. A child gets more, as its parents' tails can be extreme.
_MOST_LOST, _MOST_LOST_BY_A_CHILD = 0.04, 0.25


def check_prior(name: str, distribution: Elementwise | Joint | Normals, has_parents: bool) -> None:
    """Refuse an unsound prior. `distribution` covers a few rows, whose parents come from their priors."""
    role = f"The prior of {name!r}"
    try:
        _check(role, distribution, has_parents)
    except (ValueError, TypeError) as error:
        raise Error(
            f"{role} cannot be evaluated element by element ({error}). Use another distribution."
        ) from error


def _check(role: str, distribution: Elementwise | Joint | Normals, has_parents: bool) -> None:
    rng = np.random.default_rng(0)
    if not isinstance(distribution, Elementwise):
        if not distribution.integer:
            _check_draws(role, flat_rows(distribution.sample(rng)), *distribution.support, has_parents)
        return
    if distribution.family.name == "norm" and has_parents:
        return
    cells = _some_cells(distribution)
    draws = cells.sample(rng).astype(float)
    lost = 0.0 if cells.integer else _check_draws(role, draws, *cells.support, has_parents)
    if cells.family.name != "norm" and (fault := _contradiction(cells, draws, lost)):
        remedy = (
            "SciPy wraps its draws into [-π, π], but not its cdf. Give stats.vonmises(kappa) to the angle's "
            "offset from its centre, and add the centre in the simulator."
            if cells.family.name.startswith("vonmises")
            else "Mend those methods, or use another distribution."
        )
        raise Error(f"{role} ({cells.family.name}) cannot be used: {fault}. {remedy}")


def _some_cells(distribution: Elementwise) -> Elementwise:
    """Select (_DRAWS, elements) cells to test. If all elements are alike, one stands for them all."""
    rows, *shape = distribution.shape
    arguments = (*distribution.args, *distribution.keywords.values())
    alike = all(value.size == 1 for value in arguments)
    size = 1 if alike else int(np.prod(shape))
    elements = np.linspace(0, size - 1, min(size, _ELEMENTS)).astype(int)
    within = np.unravel_index(elements, shape) if shape else ()
    return distribution.select((np.arange(_DRAWS)[:, None] % rows, *within))


def _check_draws(role: str, draws: Array, low: Array, high: Array, has_parents: bool) -> float:
    """Refuse draws that overflow or never vary. Return the share that rounding has put on a bound."""
    lost = ((draws == low) | (draws == high) | np.isinf(draws)).mean(axis=0)
    if lost.max() > (_MOST_LOST_BY_A_CHILD if has_parents else _MOST_LOST):
        raise Error(
            f"{role} is too vague for floating point: {lost.max():.0%} of its draws underflow to a bound of "
            "its support, or overflow. Use a prior that covers the plausible values only, such as a "
            "stats.lognorm or stats.loguniform for a positive parameter."
        )
    if (draws == draws[0]).all(axis=0).any():
        raise Error(
            f"{role} has an element of zero width. Leave it out of the parameter, and put its value in the "
            "simulator or in a covariate."
        )
    return float(lost.mean())


def _contradiction(cells: Elementwise, draws: Array, lost: float) -> str | None:
    # Few cells are tested, since some families integrate numerically for each.
    """Describe how the distribution's methods disagree, or return None if they agree."""
    rows = np.arange(2 * _DRAWS if draws.shape[1] > 1 else _DRAWS)
    index = (rows % _DRAWS, (rows + rows // _DRAWS) % draws.shape[1])
    cells, draws = cells.select(index), draws[index]
    low, high = cells.support
    slack = 1e-9 * np.abs(np.nan_to_num(draws))
    if ((draws < low - slack) | (draws > high + slack)).any():
        return "its rvs draws values outside its support"
    levels = cells.call("cdf", draws)
    if cells.integer:
        levels = levels - cells.call("pmf", draws) * np.random.default_rng(1).random(len(draws))
    levels = levels[np.isfinite(levels)]
    if not len(levels):
        return "its cdf is not a number"
    distance = stats.kstest(levels, "uniform", method="asymp").statistic
    if np.abs(levels - 0.5).max() > 0.501 or distance > lost + _KOLMOGOROV_BOUND / np.sqrt(len(levels)):
        return "its rvs and its cdf disagree"
    few, asked = cells.select(slice(6)), np.array([0.1, 0.25, 0.4, 0.6, 0.75, 0.9])
    quantiles = few.call("ppf", asked)
    above = few.call("cdf", quantiles)
    below = few.call("cdf", quantiles - 1 if cells.integer else np.nextafter(quantiles, -np.inf))
    missed = (asked < below - 0.01) | (asked > above + 0.01)
    return "its cdf and its ppf disagree" if missed.sum() > 2 else None
