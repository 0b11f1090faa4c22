"""Effects can be carried along with the parameters of their prior. That takes the funnel out of a hierarchy.

Suppose that an effect u has a prior of about N(μ, s²), where μ and s depend on its parents. Suppose too that
all else that depends on u acts like one Gaussian *site*, exp(b u − h u² / 2). Then u given its parents is
about

    N(m, v²),   with 1 / v² = 1 / s² + h   and   m = v² (μ / s² + b).

The sampler moves z = (u − m) / v in place of u. Where the data say little, h is 0 and this is the non-centred
form. Where they say much, it is the centred one (Papaspiliopoulos, Roberts and Sköld, 2007). Each element
finds its own place between the two, since the warm-up estimates its site (`sites.py`). A multivariate normal
prior goes the same way (`carrying_normal.py`).

Any site gives a valid change of variables. The density of z has the Jacobian v, which is tracked exactly.
"""

from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.density.differences import Probes, pattern
from lfgibbs_ray.density.layout import Layout
from lfgibbs_ray.density.terms import Term
from lfgibbs_ray.model.coordinates import by_member
from lfgibbs_ray.model.distributions import Elementwise
from lfgibbs_ray.model.linked import LinkedPrior
from lfgibbs_ray.model.priors import Prior

_NUDGE = 1e-5  # The unit of z is about one conditional sd.


@dataclass(frozen=True)
class Placed:
    """These are one effect's coordinates at some points, and what its share of the gradient needs."""

    u: Array  # This is (points, size).
    moves: Array  # This is (nudges, points, size): how far each nudge of the parents carries the effect.
    gains: Array  # This is how the nudge changes the effect's own log density, with the Jacobian.
    spread: Array  # This is v, or its matrix.
    slope: Array  # This is the slope in z of the effect's own log density.


def can_be_carried(prior: Prior, layout: Layout) -> bool:
    """A series is left out, since its members depend on each other. `gaussian.py` carries a series."""
    if not set(prior.parents) & layout.spans.keys() or (isinstance(prior, LinkedPrior) and prior.first):
        return False
    return prior.family == "multivariate_normal" or not (prior.joint or prior.gapped)


class Carried:
    """This carries one parameter whose elements are independent given its parents."""

    def __init__(self, term: Term, layout: Layout, probes: Probes) -> None:
        assert term.parameter is not None
        self.name, self.layout = term.parameter, layout
        self.prior, self.span, self.free = (
            layout.priors[self.name],
            layout.spans[self.name],
            layout.maps[self.name],
        )
        links = {
            plate: [np.repeat(link, self.free.width) for link in each] for plate, each in term.links.items()
        }
        size = self.span.stop - self.span.start
        # Then N(μ, s²) is the prior of u itself, and SciPy need not be asked for a density.
        self.is_normal = self.prior.family == "norm" or (
            self.prior.family == "lognorm" and self.free.positive
        )
        self.differences = pattern(self._response, layout, self.prior.parents, links, size, probes)

    def _response(self, values: Arrays, chain_ids: Array) -> Array:
        """Return a number for each element, which changes whenever that element's prior does."""
        centre, spread = self._centre_and_spread(self._given(values, chain_ids))
        return centre + np.pi * spread

    def _given(self, values: Arrays, chain_ids: Array) -> Elementwise:
        distribution = self.prior.given(values, len(chain_ids))
        assert isinstance(distribution, Elementwise)
        return distribution

    def _centre_and_spread(self, distribution: Elementwise) -> tuple[Array, Array]:
        """Return μ and s, from the two quantiles that lie one sd from the middle of a normal."""
        ends = np.empty((2, *distribution.shape))
        ends[0], ends[1] = distribution.one_sd_interval()
        low, high = self.layout.coordinates_of(self.name, ends.reshape(-1, *ends.shape[2:])).reshape(
            2, ends.shape[1], -1
        )
        return (high + low) / 2, (high - low) / 2

    def _conditional(self, distribution: Elementwise, sites: Array) -> tuple[Array, Array, Array, Array]:
        """Return m − μ, v, μ and s, as (copies, points, size), for a batch of copies of the points."""
        precision, shift = sites
        centre, spread = (part.reshape(-1, *shift.shape) for part in self._centre_and_spread(distribution))
        narrowed = spread / np.sqrt(1 + precision * spread * spread)
        return narrowed * narrowed * (shift - precision * centre), narrowed, centre, spread

    def _parents(self, u: Array, held: Arrays, chain_ids: Array) -> Arrays:
        spans = self.layout.spans
        return {
            name: self.layout.value(name, u[:, spans[name]]) if name in spans else held[name][chain_ids]
            for name in self.prior.parents
        }

    def standardise(self, u: Array, held: Arrays, chain_ids: Array, sites: Array) -> tuple[Array, Array]:
        """Return the effect's z at these points, and log |du / dz|."""
        distribution = self._given(self._parents(u, held, chain_ids), chain_ids)
        (offset,), (spread,), (centre,), _ = self._conditional(distribution, sites)
        return (u[:, self.span] - centre - offset) / spread, np.log(spread).sum(axis=1)

    def place(self, z: Array, u: Array, held: Arrays, chain_ids: Array, sites: Array) -> Placed:
        """Place the effect at `z`. In `u`, its parents must have been placed already."""
        values, batch_ids = self.differences.batch(u, held, chain_ids)
        distribution = self._given(values, batch_ids)
        offset, spread, centre, prior_spread = self._conditional(distribution, sites)
        gap = offset + spread * z
        placed = centre + gap
        if self.is_normal:
            score, narrowing = gap / prior_spread, spread / prior_spread
            total, slope = np.log(narrowing) - 0.5 * score * score, -score[0] * narrowing[0]
        else:
            density, nudged = self._densities(distribution, np.stack([placed, placed + spread * _NUDGE]))
            total, slope = density + np.log(spread), (nudged[0] - density[0]) / _NUDGE
        return Placed(placed[0], placed[1:] - placed[0], total[1:] - total[0], spread[0], slope)

    def _densities(self, distribution: Elementwise, places: Array) -> Array:
        """Return the prior's log density in u, for each of some batches of coordinates."""
        value = self.layout.value(self.name, places.reshape(-1, places.shape[-1]))
        density = distribution.log_density(value.reshape(-1, *distribution.shape)).reshape(places.shape)
        if not self.free.plain:
            density += self.free.log_slopes(by_member(self.prior, value)).reshape(places.shape)
        return density

    def slope_in_z(self, placed: Placed, pull: Array) -> Array:
        """`pull` is the gradient in this effect's u of all the other terms."""
        return placed.slope + placed.spread * pull

    def slope_in_shift(self, placed: Placed, slope_in_z: Array) -> Array:
        """To raise b by δ moves the effect as raising z by v δ does."""
        return placed.spread * slope_in_z

    def slope_in_parents(self, placed: Placed, pull: Array) -> Array:
        return self.differences.gradient(placed.gains + placed.moves * pull)
