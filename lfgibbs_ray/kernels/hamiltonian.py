"""Hamiltonian Monte Carlo on all continuous parameters at once, with the effects carried along.

A step draws a momentum p, follows H(z, p) = −log π(z) + |p|² / 2 by leapfrog steps for a random time, and
accepts the end with probability min(1, exp(−ΔH)) (Neal, 2011). The leapfrog is reversible and keeps volume
under any force that depends on z alone. So gradients may be approximate, while ΔH is exact.

The warm-up tunes four things from the chains' own draws: the effects' sites (`carrying.py`), the metric
(`metric.py`), the size of a leapfrog step, and the duration of a path.
"""

from dataclasses import dataclass, replace

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.density.differences import Probes
from lfgibbs_ray.density.layout import Layout
from lfgibbs_ray.density.terms import Target
from lfgibbs_ray.kernels.base import Info, Kernel
from lfgibbs_ray.kernels.carrying import Sites
from lfgibbs_ray.kernels.metric import Metric, fitted_metric
from lfgibbs_ray.kernels.position import Position
from lfgibbs_ray.kernels.transported import Slopes, Transported
from lfgibbs_ray.model.coordinates import centre_and_spread
import os
E = lambda k, d: float(os.environ.get(k, d))

HAMILTONIAN = "/hamiltonian"
_TARGET_ACCEPTANCE = E("ACC", 0.8)
_QUARTER_TURN = np.pi / 2  # In this time, a path on a round Gaussian forgets where it began.
_MOST_LEAPS, _MOST_EARLY_LEAPS = 200, 16
_TARGET_MIXING = 0.6  # This is 1 − ρ of the slowest coordinate, and gives it an ESS of 40 % of the draws.
_BURN_IN = (4, 4, 6, 6, 8, 10, 14, 18, 24)  # Early windows are short, since each makes the next far cheaper.
_MOST_KEPT, _CELLS_AT_ONCE = 400, 300_000
_NUDGE = 1e-4  # The unit is one posterior sd.


@dataclass(frozen=True)
class HamiltonianState:
    """Sites and the metric have one row for all chains that share their data, or else one for each."""

    probes: Array  # This is (points, chains, size). Functions are tried here, to find their patterns.
    nudges: Array
    site_precision: Array
    site_shift: Array
    scales: Array
    directions: Array
    stretches: Array
    log_step_size: Array  # This has a row for each chain.
    duration: Array
    window: Array  # This is (draws, chains, size), since the last tuning.
    turned: Array  # This counts the window's paths that had turned back by their end.

    @property
    def sites(self) -> Sites:
        return Sites(self.site_precision, self.site_shift)

    @property
    def metric(self) -> Metric:
        return Metric(self.scales, self.directions, self.stretches)


@dataclass(frozen=True)
class PathInfo(Info):
    """Here `accepted` holds probabilities."""

    coordinates: Array
    turned: Array


class HamiltonianKernel(Kernel[HamiltonianState]):
    name = level = HAMILTONIAN

    def __init__(self, target: Target) -> None:
        self.target, self.layout = target, Layout(target.levels)
        self._transported: tuple[Array, Transported] | None = None  # This is only a cache.
        self.leaps = 0

    def _held(self, values: Arrays) -> Arrays:
        return {name: value for name, value in values.items() if name not in self.layout.spans}

    def _gradients(self, state: HamiltonianState) -> Transported:
        if self._transported is None or self._transported[0] is not state.probes:
            points, chains, size = state.probes.shape
            # Prior draws stand in for the held parameters, so that a resume finds the same patterns.
            draws = self._held(self.target.levels.prior_draws)
            held = {name: value[np.arange(chains) % len(value)] for name, value in draws.items()}
            probes = Probes(state.probes.reshape(-1, size), np.tile(np.arange(chains), points), held, state.nudges)
            self._transported = state.probes, Transported(self.target, self.layout, probes)
        return self._transported[1]

    def init(self) -> HamiltonianState:
        """Return a state with no chains. `burn_in` gives the first that can be used."""
        empty = np.zeros((0, 0, self.layout.size))
        return HamiltonianState(empty, *[np.zeros(0)] * 8, empty, np.zeros(()))

    def _first_state(self, rng: Rng, position: Position) -> HamiltonianState:
        u, chains = self.layout.coordinates(position.values), np.arange(position.chains)
        spread = centre_and_spread(self.layout.coordinates(self.target.levels.prior_draws))[1]
        spread = np.minimum(spread, 1 + np.abs(u).max(axis=0))
        probes = u + 1e-2 * spread * rng.standard_normal((-(-3 // len(u)), *u.shape))
        no_sites = np.zeros((1, u.shape[1]))
        state = replace(self.init(), probes=probes, nudges=1e-2 * _NUDGE * spread, site_precision=no_sites, site_shift=no_sites)
        transported, held = self._gradients(state), self._held(position.values)
        z = transported.standardise(u, held, chains, state.sites)[0]
        for effect in transported.carried:
            spread[effect.span] = 1
        # Far from the posterior, each chain needs a metric of its own, and only a slope is known.
        steepness = np.abs(transported.slopes(z, held, chains, state.sites).gradient)
        metric = Metric.diagonal(spread / np.sqrt(1 + spread * steepness))
        return self._restarted(replace(state, duration=np.array(_QUARTER_TURN)), metric, len(u))

    def _restarted(self, state: HamiltonianState, metric: Metric, chains: int) -> HamiltonianState:
        log_step_size = np.full(chains, np.log(0.8 / self.layout.size**0.25))
        window = np.zeros((0, chains, self.layout.size))
        return replace(state, **vars(metric), log_step_size=log_step_size, window=window, turned=np.zeros(()))

    def burn_in(self, rng: Rng, position: Position) -> tuple[Position, HamiltonianState]:
        """Take the chains from anywhere into the typical set, and tune the state on the way."""
        state = self._first_state(rng, position)
        for number, length in enumerate(_BURN_IN):
            for _ in range(length):
                position, info = self._path(rng, position, state, _MOST_EARLY_LEAPS)
                state = self.adapt(state, info, 0)
            state = self.retuned(position, state, pooled=number >= len(_BURN_IN) // 2, lengthen=False)
        return position, state

    def step(self, rng: Rng, position: Position, state: HamiltonianState, geometry: object) -> tuple[Position, Info]:
        return self._path(rng, position, state, _MOST_LEAPS)

    def _path(self, rng: Rng, position: Position, state: HamiltonianState, most: int) -> tuple[Position, Info]:
        transported, metric, sites = self._gradients(state), state.metric, state.sites
        held, chains, u = self._held(position.values), np.arange(position.chains), self.layout.coordinates(position.values)
        # Now and then a step is much shorter, which gets a chain out of a place that is stiffer than most.
        step_size = np.exp(state.log_step_size - 0.25 * rng.exponential(size=len(u)))[:, None]
        leaps = state.duration * rng.uniform(0.5, 1.5) / np.median(np.exp(state.log_step_size - 0.2))
        start, log_jacobian = transported.standardise(u, held, chains, sites)
        momentum = rng.standard_normal(u.shape)
        before = self._log_density(position) + log_jacobian - np.square(momentum).sum(axis=1) / 2

        z, travelled = start, 0 * momentum
        force = metric.force(transported.slopes(z, held, chains, sites).gradient)
        for _ in range(int(np.clip(np.ceil(leaps), 1, most))):
            momentum = momentum + step_size / 2 * force
            z, travelled = z + step_size * metric.velocity(momentum), travelled + momentum
            slopes = transported.slopes(z, held, chains, sites)
            force = metric.force(slopes.gradient)
            momentum = momentum + step_size / 2 * force
            self.leaps += 1

        sound = np.isfinite(slopes.u).all(axis=1, keepdims=True)
        end_u = np.where(sound, slopes.u, u)
        end = Position.at(self.target, position.values | self.layout.values(end_u))
        returned, log_jacobian = transported.standardise(end_u, held, chains, sites)
        after = self._log_density(end) + log_jacobian - np.square(momentum).sum(axis=1) / 2
        # Where rounding has lost z, as at an absurd scale, the path could not be retraced.
        retraceable = sound[:, 0] & (np.abs(returned - z) < 1e-3 * (1 + np.abs(z))).all(axis=1)
        probability = np.where(retraceable, np.exp(np.fmin(np.nan_to_num(after - before, nan=-np.inf), 0)), 0)
        accepted = rng.random(len(u)) < probability
        turned = np.vecdot(travelled, momentum) < 0
        info = PathInfo(probability[:, None], np.where(accepted[:, None], end_u, u), turned & accepted)
        return end.where(accepted, position), info

    def _log_density(self, position: Position) -> Array:
        priors = self.target.total(position.values, np.arange(position.chains), {}, self.target.priors)
        return priors + position.row_densities.sum(axis=1)

    def adapt(self, state: HamiltonianState, info: Info, age: int) -> HamiltonianState:
        assert isinstance(info, PathInfo)
        rate = 1.5 / (1 + len(state.window) / 3) ** 0.75
        return replace(
            state,
            log_step_size=np.minimum(state.log_step_size + rate * (info.accepted[:, 0] - _TARGET_ACCEPTANCE), 0.3),
            window=np.concatenate([state.window, info.coordinates[None]]),
            turned=state.turned + info.turned.mean(),
        )

    def _at_window(self, window: Array, held: Arrays, state: HamiltonianState) -> tuple[Array, Slopes]:
        """Return z and the slopes at each of the window's draws, all shaped as the window is."""
        transported, (count, chains, size) = self._gradients(state), window.shape
        step, parts = max(_CELLS_AT_ONCE // (chains * (size + self.target.rows.size)), 1), []
        for start in range(0, count, step):
            u = window[start : start + step].reshape(-1, size)
            chain_ids = np.arange(len(u)) % chains
            z = np.nan_to_num(transported.standardise(u, held, chain_ids, state.sites)[0])
            parts.append([z, *vars(transported.slopes(z, held, chain_ids, state.sites)).values()])
        z, *slopes = (np.concatenate(part).reshape(window.shape) for part in zip(*parts, strict=True))
        return z, Slopes(*slopes)

    def lengthened(self, state: HamiltonianState) -> HamiltonianState:
        """Give paths as long as the window's slowest coordinate needs, unless they already turn back."""
        window = state.window
        jumps = np.square(np.diff(window, axis=0)).mean(axis=(0, 1))
        mixing = np.quantile(jumps / (2 * window.var(axis=0).mean(axis=0) + 1e-300), 0.02)
        most = 1 if state.turned > 0.25 * len(window) else 2
        factor = np.clip(np.sqrt(_TARGET_MIXING / (mixing + 1e-9)), 0.75, most)
        if E("V",0): print("   mixing", mixing.round(2), "turned", (state.turned/len(window)).round(2), "eps", np.exp(state.log_step_size).round(3), "T", state.duration.round(2), "rank", state.stretches.shape)
        return replace(state, duration=np.maximum(state.duration * factor, _QUARTER_TURN))

    def retuned(self, position: Position, state: HamiltonianState, *, pooled: bool = True, lengthen: bool = True) -> HamiltonianState:
        """Fit the sites and the metric to the window's draws, and begin a new window."""
        pooled &= self.target.rows.same_for_all_chains
        state = self.lengthened(state) if lengthen else state
        held, chains = self._held(position.values), position.chains
        window = state.window[-max(_MOST_KEPT // (chains if pooled else 1), 2) :]

        def centred(draws: Array) -> Array:
            """Centre each chain by itself, since chains may lie in different modes."""
            by_chain = np.nan_to_num(draws - draws.mean(axis=0)).swapaxes(0, 1)
            return by_chain.reshape(1, -1, draws.shape[2]) if pooled else by_chain

        def mean(draws: Array) -> Array:
            return draws.mean(axis=(0, 1))[None] if pooled else draws.mean(axis=0)

        sds = np.sqrt(np.square(centred(window)).mean(axis=1))
        nudges = np.where(sds.min(axis=0) > 0, _NUDGE * sds.min(axis=0), state.nudges)
        nudges = np.maximum(nudges, 1e-11 * np.abs(window[-1]).max(axis=0))
        state = replace(state, probes=window[:: max(len(window) * chains // 4, 1)][: -(-3 // chains)].copy(), nudges=nudges)
        # The site is the line that best predicts the pull on an effect from its place.
        pulls = self._at_window(window, held, state)[1].pulls
        precision = -(centred(pulls) * centred(window)).mean(axis=1) / np.square(sds)
        if E("GEO", 0): precision = np.sqrt(np.square(centred(pulls)).mean(axis=1)) / sds
        precision = np.where(precision > 0, np.nan_to_num(precision, posinf=0), 0)
        shift = np.where(precision > 0, np.nan_to_num(mean(pulls), posinf=0, neginf=0) + precision * mean(window), 0)
        state = replace(state, site_precision=precision, site_shift=shift)
        z, slopes = self._at_window(window, held, state)
        # A chain that did not move tells nothing, except that its steps were too long.
        stuck = Metric.diagonal((state.scales.min(axis=0, keepdims=True) if pooled else state.scales) * 0.1)
        return self._restarted(state, fitted_metric(centred(z), centred(slopes.gradient), stuck), chains)
