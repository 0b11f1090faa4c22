"""The slopes of priors without parents come from one table, since calling SciPy for each costs far more.

Such a prior's slope is a fixed function of one coordinate u. Its knots are c + s sinh t for even steps of t,
so they are close in the prior's bulk and still reach far into its tails. Between knots the slope is a line,
which is exact for a normal prior.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.density.layout import Layout
from lfgibbs_ray.model.coordinates import Free
from lfgibbs_ray.model.distributions import Elementwise
from lfgibbs_ray.model.priors import Prior

_REACH, _STEP = 30.0, 0.01  # These are in t, so the knots reach 10¹² prior sds.
_KNOTS = np.sinh(np.arange(-_REACH, _REACH, _STEP))


def common_prior(prior: Prior) -> Elementwise | None:
    """Return the distribution that all elements of a parameter share, if it is the same for every draw."""
    if type(prior) is not Prior or prior.parents or prior.gapped or not prior.fixed_support:
        return None
    if not isinstance(given := prior.given({}, 1), Elementwise) or prior.calling == "cells":
        return None
    arguments = (*given.args, *given.keywords.values(), *prior.fixed_support)
    alike = all((argument == argument.flat[0]).all() for argument in arguments)
    # SciPy's newer distributions may hold arrays that are not among their arguments.
    return given.select((0,) * len(given.shape)) if alike and hasattr(given.family, "numargs") else None


def _table(prior: Prior, common: Elementwise) -> tuple[float, float, Array, Array]:
    """Return c and s, and the intercept and rise of the slope's line after each knot, in (u − c) / s."""
    assert prior.fixed_support is not None
    low, high = (np.asarray(end.flat[0]) for end in prior.fixed_support)
    free = Free(replace(prior, shape=(), plate=None, fixed_support=(low, high)))
    below, above = free.forward(np.reshape(common.one_sd_interval(), (2, 1, 1))).ravel()
    centre, spread = (above + below) / 2, (above - below) / 2
    values = free.inverse((centre + spread * _KNOTS)[:, None, None])
    density = common.log_density(values.ravel()) + (0 if free.plain else free.log_slopes(values).ravel())
    slopes = np.gradient(density, _KNOTS) / spread
    rises = np.diff(slopes) / np.diff(_KNOTS)
    intercepts = slopes[:-1] - rises * _KNOTS[:-1]
    known = np.isfinite(intercepts)
    return centre, spread, np.where(known, intercepts, 0), np.where(known, rises, 0)


class TabulatedPriors:
    """This is the gradient of these priors' terms. Each of them must have a `common_prior`."""

    def __init__(self, layout: Layout, priors: Sequence[tuple[Prior, Elementwise]]) -> None:
        places = [np.arange(layout.size)[layout.spans[prior.name]] for prior, _ in priors]
        with np.errstate(all="ignore"):
            centres, spreads, intercepts, rises = zip(*(_table(*pair) for pair in priors), strict=True)
        owners = np.repeat(np.arange(len(priors)), [len(each) for each in places])
        self.places, self.first_knots = np.concatenate(places), owners * (len(_KNOTS) - 1)
        self.centres, self.spreads = np.array(centres)[owners], np.array(spreads)[owners]
        self.intercepts, self.rises = np.concatenate(intercepts), np.concatenate(rises)

    def __call__(self, u: Array, held: Arrays, chain_ids: Array) -> Array:
        scores = (u[:, self.places] - self.centres) / self.spreads
        steps = np.fmin(np.fmax((np.arcsinh(scores) + _REACH) / _STEP, 0), len(_KNOTS) - 2)
        knots, gradient = self.first_knots + steps.astype(int), np.zeros(u.shape)
        gradient[:, self.places] = self.intercepts[knots] + self.rises[knots] * scores
        return gradient
