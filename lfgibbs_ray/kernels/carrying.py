"""Effects can be carried along with the parameters of their prior. That takes the funnel out of a hierarchy.

Suppose that an effect u has a prior of about N(μ, s²), where μ and s depend on its parents. Suppose too that
all else that depends on u acts like one Gaussian *site*, exp(b u − h u² / 2). Then u given its parents is
about

    N(m, v²),   with 1 / v² = 1 / s² + h   and   m = v² (μ / s² + b).

The sampler moves z = (u − m) / v in place of u. Where the data say little, h is 0 and this is the non-centred
form. Where they say much, it is the centred one (Papaspiliopoulos, Roberts and Sköld, 2007). Each element
finds its own place between the two, since the warm-up estimates its site. A multivariate normal prior goes
the same way, with matrices.

Any site gives a valid change of variables. The density of z has the Jacobian v, which is tracked exactly.
"""

from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, flat_rows
from lfgibbs_ray.density.differences import Differences, Probes, pattern
from lfgibbs_ray.density.layout import Layout
from lfgibbs_ray.density.terms import Term
from lfgibbs_ray.model.coordinates import by_member
from lfgibbs_ray.model.distributions import Elementwise
from lfgibbs_ray.model.linked import LinkedPrior
from lfgibbs_ray.model.multivariate import Normals
from lfgibbs_ray.model.priors import Prior
from lfgibbs_ray.numerics.compiling import compiled

_NUDGE = 1e-5  # The unit of z is about one conditional sd.


@dataclass(frozen=True)
class Sites:
    """These hold h and b for every coordinate, with one row for all chains or one for each."""

    precision: Array
    shift: Array

    def of(self, span: slice, chain_ids: Array) -> tuple[Array, Array]:
        rows = chain_ids if len(self.precision) > 1 else slice(None)
        return self.precision[rows, span], self.shift[rows, span]


@dataclass(frozen=True)
class Placed:
    """These are one effect's coordinates at some points, and what its share of the gradient needs."""

    u: Array  # This is (points, size).
    moves: Array  # This is (nudges, points, size): how far each nudge of the parents carries the effect.
    gains: Array  # This is how the nudge changes the effect's own log density, with the Jacobian.
    spread: Array  # This is v, or its matrix.
    slope: Array  # This is the slope in z of the effect's own log density.


def can_be_carried(prior: Prior, layout: Layout) -> bool:
    """A series is left out, since its members depend on each other. `gaussian.py` carries those."""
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
        self.differences = self._pattern(term, probes)

    def _pattern(self, term: Term, probes: Probes) -> Differences:
        def response(values: Arrays, chain_ids: Array) -> Array:
            centre, spread = self._centre_and_spread(self._given(values, chain_ids))
            return centre + np.pi * spread

        links = {
            plate: [np.repeat(link, self.free.width) for link in each] for plate, each in term.links.items()
        }
        return pattern(
            response, self.layout, self.prior.parents, links, self.span.stop - self.span.start, probes
        )

    def _given(self, values: Arrays, chain_ids: Array) -> Elementwise:
        distribution = self.prior.given(values, len(chain_ids))
        assert isinstance(distribution, Elementwise)
        return distribution

    def _centre_and_spread(self, distribution: Elementwise) -> tuple[Array, Array]:
        """Return μ and s, from the two quantiles that lie one sd from the middle of a normal."""
        low, high = (
            self.layout.coordinates_of(self.name, np.broadcast_to(quantile, distribution.shape))
            for quantile in distribution.one_sd_interval()
        )
        return (high + low) / 2, (high - low) / 2

    def _conditional(self, distribution: Elementwise, sites: Sites, chain_ids: Array) -> tuple[Array, Array]:
        (centre, spread), (precision, shift) = (
            self._centre_and_spread(distribution),
            sites.of(self.span, chain_ids),
        )
        narrowed = spread / np.sqrt(1 + precision * spread * spread)
        return centre + narrowed * narrowed * (shift - precision * centre), narrowed

    def _parents(self, u: Array, held: Arrays, chain_ids: Array) -> Arrays:
        spans = self.layout.spans
        return {
            name: self.layout.value(name, u[:, spans[name]]) if name in spans else held[name][chain_ids]
            for name in self.prior.parents
        }

    def standardise(self, u: Array, held: Arrays, chain_ids: Array, sites: Sites) -> tuple[Array, Array]:
        """Return the effect's z at these points, and log |du / dz|."""
        distribution = self._given(self._parents(u, held, chain_ids), chain_ids)
        mean, spread = self._conditional(distribution, sites, chain_ids)
        return (u[:, self.span] - mean) / spread, np.log(spread).sum(axis=1)

    def place(self, z: Array, u: Array, held: Arrays, chain_ids: Array, sites: Sites) -> Placed:
        """Place the effect at `z`. In `u`, its parents must have been placed already."""
        values, batch_ids = self.differences.batch(u, held, chain_ids)
        distribution = self._given(values, batch_ids)
        mean, spread = (
            part.reshape(-1, *z.shape) for part in self._conditional(distribution, sites, batch_ids)
        )
        # The second half of each batch has z nudged too.
        placed = mean + spread * np.stack([z, z + _NUDGE])[:, None]
        value = self.layout.value(self.name, placed.reshape(2 * len(batch_ids), -1))
        density = distribution.log_density(value.reshape(2, *distribution.shape)).reshape(placed.shape)
        density += (
            self.free.log_slopes(by_member(self.prior, value)).reshape(placed.shape)
            if not self.free.plain
            else 0
        )
        total = density[0] + np.log(spread)
        slope = (density[1, 0] - density[0, 0]) / _NUDGE
        return Placed(placed[0, 0], placed[0, 1:] - placed[0, 0], total[1:] - total[0], spread[0], slope)

    def slope_in_z(self, placed: Placed, pull: Array) -> Array:
        """`pull` is the gradient in this effect's u of all the other terms."""
        return placed.slope + placed.spread * pull

    def slope_in_parents(self, placed: Placed, pull: Array) -> Array:
        return self.differences.gradient(placed.gains + placed.moves * pull)


@compiled(nogil=True, error_model="numpy")
def _condition(means: Array, roots: Array, precision: Array, shift: Array) -> tuple[Array, Array]:
    """Combine each prior N(μ, L Lᵀ) with its sites, for w = L⁻¹ (u − μ). That never inverts L.

    Return R, where R Rᵀ = I + Lᵀ diag(h) L is w's precision, and R⁻¹ Lᵀ (b − h μ), which is Rᵀ times its
    mean.
    """
    factors, offsets, size = np.zeros(roots.shape), np.empty(means.shape), means.shape[1]
    for cell in range(len(means)):
        root, factor, offset = roots[cell], factors[cell], offsets[cell]
        square = root.T @ (root * precision[cell].reshape(size, 1))
        pulled = root.T @ (shift[cell] - precision[cell] * means[cell])
        for i in range(size):
            for j in range(i + 1):
                rest = square[i, j] + (i == j) - np.dot(factor[i, :j], factor[j, :j])
                factor[i, j] = np.sqrt(rest) if i == j else rest / factor[j, j]
            offset[i] = (pulled[i] - np.dot(factor[i, :i], offset[:i])) / factor[i, i]
    return factors, offsets


@compiled(nogil=True, error_model="numpy")
def _solve(factors: Array, right: Array, transposed: bool) -> Array:
    """Solve R x = `right`, or Rᵀ x = `right`, for each lower triangular R."""
    x, size = right.copy(), right.shape[1]
    for cell in range(len(x)):
        for step in range(size):
            i = size - 1 - step if transposed else step
            if transposed:
                x[cell, i] /= factors[cell, i, i]
                for j in range(i):
                    x[cell, j] -= factors[cell, i, j] * x[cell, i]
            else:
                x[cell, i] = (x[cell, i] - np.dot(factors[cell, i, :i], x[cell, :i])) / factors[cell, i, i]
    return x


def _log_determinants(factors: Array) -> Array:
    return np.log(np.diagonal(factors, axis1=1, axis2=2))


class CarriedNormal(Carried):
    """This carries a parameter whose prior is multivariate normal. A *cell* is one member at one point."""

    def _pattern(self, term: Term, probes: Probes) -> Differences:
        def response(values: Arrays, chain_ids: Array) -> Array:
            means, roots = self._cells(values, chain_ids)
            # Any change to a cell's prior moves all of its elements, through the sites.
            change = means.sum(axis=1) + (roots * np.sqrt(np.arange(2, 2 + self.free.width))).sum(axis=(1, 2))
            return np.repeat(change, self.free.width).reshape(len(chain_ids), -1)

        links = {
            plate: [np.repeat(link, self.free.width) for link in each] for plate, each in term.links.items()
        }
        return pattern(
            response, self.layout, self.prior.parents, links, self.span.stop - self.span.start, probes
        )

    def _cells(self, values: Arrays, chain_ids: Array) -> tuple[Array, Array]:
        normals, width = self.prior.given(values, len(chain_ids)), self.free.width
        assert isinstance(normals, Normals)
        lead = len(chain_ids), self.layout.level_of[self.name].members
        means, roots = (
            np.broadcast_to(normals.means, (*lead, width)),
            np.broadcast_to(normals.roots, (*lead, width, width)),
        )
        return means.reshape(-1, width).copy(), roots.reshape(-1, width, width).copy()

    def _conditioned(
        self, values: Arrays, chain_ids: Array, sites: Sites
    ) -> tuple[Array, Array, Array, Array]:
        means, roots = self._cells(values, chain_ids)
        shape = len(chain_ids), self.span.stop - self.span.start
        parts = (
            np.broadcast_to(part, shape).reshape(means.shape).copy()
            for part in sites.of(self.span, chain_ids)
        )
        factors, offsets = _condition(means, roots, *parts)
        return means, roots, factors, offsets

    def standardise(self, u: Array, held: Arrays, chain_ids: Array, sites: Sites) -> tuple[Array, Array]:
        means, roots, factors, offsets = self._conditioned(
            self._parents(u, held, chain_ids), chain_ids, sites
        )
        w = _solve(roots, u[:, self.span].reshape(means.shape) - means, False)
        z = (w[:, None] @ factors)[:, 0] - offsets
        log_jacobian = _log_determinants(roots) - _log_determinants(factors)
        return z.reshape(len(u), -1), log_jacobian.reshape(len(u), -1).sum(axis=1)

    def place(self, z: Array, u: Array, held: Arrays, chain_ids: Array, sites: Sites) -> Placed:
        means, roots, factors, offsets = self._conditioned(*self.differences.batch(u, held, chain_ids), sites)
        w = _solve(factors, (offsets.reshape(-1, *z.shape) + z).reshape(means.shape), True)
        placed = (means + (roots @ w[..., None])[..., 0]).reshape(-1, *z.shape)
        total = (-0.5 * w * w - _log_determinants(factors)).reshape(placed.shape)
        cells = z.size // self.free.width
        matrices = np.stack([roots[:cells], factors[:cells]])
        return Placed(placed[0], placed[1:] - placed[0], total[1:] - total[0], matrices, -w[:cells])

    def slope_in_z(self, placed: Placed, pull: Array) -> Array:
        roots, factors = placed.spread
        in_w = placed.slope + (pull.reshape(len(roots), 1, -1) @ roots)[:, 0]
        return flat_rows(_solve(factors, in_w, False).reshape(pull.shape))
