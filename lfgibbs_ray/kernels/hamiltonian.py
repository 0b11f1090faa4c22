"""Hamiltonian Monte Carlo moves all continuous parameters at once, with the effects carried along.

A step draws a momentum p, follows H(z, p) = −log π(z) + |p|² / 2 by leapfrog steps for a random time, and
accepts the end with probability min(1, exp(−ΔH)) (Neal, 2011). The leapfrog is reversible and keeps volume
under any force that depends on z alone. So gradients may be approximate, as long as ΔH is exact.

`hamiltonian_warmup.py` makes and tunes the state.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.density.differences import Probes
from lfgibbs_ray.density.layout import Layout
from lfgibbs_ray.density.terms import Target
from lfgibbs_ray.errors import Error
from lfgibbs_ray.kernels.metric import Metric
from lfgibbs_ray.kernels.position import Position, chosen
from lfgibbs_ray.kernels.sites import Sites
from lfgibbs_ray.kernels.transported import Transported

MOST_LEAPS = 100  # A target that needs more has a cliff, which no number of leaps would cross.
# Some paths take far shorter steps. They enter and leave the places that are stiffer than most.
_CAREFUL_SHARE, _CAREFUL_STEP = 0.2, 0.3
_DIVERGED = 20.0  # No path on the posterior goes this many sds along one direction.


@dataclass(frozen=True)
class HamiltonianState:
    """The sites and the metric have one row for all chains that share their data, or else one for each."""

    probes: Array  # This is (points, chains, size). Functions are tried there, to find their patterns.
    nudges: Array
    sites: Sites
    metric: Metric
    log_step_size: Array  # This has one entry for each row of the metric.
    duration: Array  # This is a path's mean duration.

    @cached_property
    def leaps(self) -> float:
        return float(self.duration / np.exp(np.median(self.log_step_size)))


@dataclass(frozen=True)
class Point:
    """This is where the chains are, with what a path needs to start from there."""

    position: Position
    u: Array
    z: Array
    log_density: Array  # This is the density of z.
    gradient: Array


@dataclass(frozen=True)
class Path:
    """This says what happened to each chain in one step."""

    before: Array
    after: Array
    probability: Array  # This is the probability of acceptance.
    turned: Array  # This marks the paths that were heading back by their end.
    diverged: Array  # This marks the paths whose steps were so long that their momentum exploded.
    careful: bool


class HamiltonianKernel:
    def __init__(self, target: Target) -> None:
        self.target, self.layout = target, Layout(target.levels)
        self._transported: tuple[Array, Transported] | None = None  # This is only a cache.

    def held(self, values: Arrays) -> Arrays:
        """Return the parameters that this kernel does not move."""
        return {name: value for name, value in values.items() if name not in self.layout.spans}

    def transported(self, probes: Array, nudges: Array) -> Transported:
        if self._transported is None or self._transported[0] is not probes:
            points, chains, size = probes.shape
            # Prior draws stand in for the held parameters, so that a resume finds the same patterns.
            draws = self.held(self.target.levels.prior_draws)
            held = {name: value[np.arange(chains) % len(value)] for name, value in draws.items()}
            tried = Probes(probes.reshape(-1, size), np.tile(np.arange(chains), points), held, nudges)
            self._transported = probes, Transported(self.target, self.layout, tried)
        return self._transported[1]

    def point(self, position: Position, state: HamiltonianState, gradient: Array | None = None) -> Point:
        transported, chains = self.transported(state.probes, state.nudges), np.arange(position.chains)
        u, given = self.layout.coordinates(position.values), (self.held(position.values), chains, state.sites)
        z, log_jacobian = transported.standardise(u, *given)
        priors = self.target.total(position.values, chains, {}, self.target.priors)
        log_density = priors + position.row_densities.sum(axis=1) + log_jacobian
        return Point(
            position,
            u,
            z,
            log_density,
            transported.slopes(z, *given).gradient if gradient is None else gradient,
        )

    def _leapfrog(
        self, start: Point, momentum: Array, state: HamiltonianState, step_size: Array, leaps: int
    ) -> tuple[Point, Array, Array, Array] | None:
        """Return the end, the z and the momentum that reached it, and the displacement in the metric's units.

        A diverging path takes the user's functions to absurd values. If one of them raises there, return
        None.
        """
        transported, metric = self.transported(state.probes, state.nudges), state.metric
        values = start.position.values
        given = self.held(values), np.arange(len(start.z)), state.sites
        z, force, travelled = start.z, metric.force(start.gradient), np.zeros(start.z.shape)
        try:
            for _ in range(leaps):
                momentum = momentum + step_size / 2 * force
                z, travelled = z + step_size * metric.velocity(momentum), travelled + step_size * momentum
                slopes = transported.slopes(z, *given)
                force = metric.force(slopes.gradient)
                momentum = momentum + step_size / 2 * force
            u = np.where(np.isfinite(slopes.u).all(axis=1, keepdims=True), slopes.u, start.u)
            end = self.point(Position.at(self.target, values | self.layout.values(u)), state, slopes.gradient)
        except (Error, np.linalg.LinAlgError):
            if np.abs(travelled).max() < _DIVERGED:  # To ignore a failure this near would cut the posterior.
                raise
            return None
        return end, z, momentum, travelled

    def step(
        self, rng: Rng, start: Point, state: HamiltonianState, most_leaps: int = MOST_LEAPS
    ) -> tuple[Point, Path]:
        careful = rng.random() < _CAREFUL_SHARE
        shrink = rng.uniform(0.8, 1.2) * (_CAREFUL_STEP if careful else 1)
        step_size = shrink * np.exp(state.log_step_size)[:, None]
        leaps = min(max(round(state.leaps * rng.uniform(0.5, 1.5) / np.sqrt(shrink)), 1), most_leaps)
        first_momentum, never = rng.standard_normal(start.z.shape), np.zeros(len(start.z))
        if not (reached := self._leapfrog(start, first_momentum, state, step_size, leaps)):
            return start, Path(start.u, start.u, never, never > 0, never == 0, careful)
        end, z, momentum, travelled = reached
        gain = (
            end.log_density
            - start.log_density
            + (np.square(first_momentum) - np.square(momentum)).sum(axis=1) / 2
        )
        # Where rounding has lost z, as at an absurd scale, no path would lead back.
        reversible = (np.abs(end.z - z) < 1e-3 * (1 + np.abs(z))).all(axis=1)
        probability = np.where(reversible & ~np.isnan(gain), np.exp(np.minimum(gain, 0)), 0)
        accepted = rng.random(len(z)) < probability
        arrays = (
            {name: value for name, value in vars(point).items() if name != "position"}
            for point in (end, start)
        )
        after = Point(end.position.where(accepted, start.position), **chosen(accepted, *arrays))
        turned = accepted & (np.vecdot(travelled, momentum) < 0)
        diverged = ~accepted & ~(np.abs(momentum).max(axis=1) < _DIVERGED)
        return after, Path(start.u, after.u, probability, turned, diverged, careful)
