"""The Hamiltonian kernel tunes itself on the chains' own draws, one window at a time.

Within a window, the step size follows the acceptance (Robbins and Monro). At its end, the draws and their
gradients give the effects' sites (`sites.py`) and the metric (`metric.py`), and the slowest coordinate
sets the duration of a path. The first windows also bring the chains into the typical set. Nothing climbs,
since the highest point of a funnel holds no mass.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, row_count
from lfgibbs_ray.kernels.hamiltonian import HamiltonianKernel, HamiltonianState, Path
from lfgibbs_ray.kernels.metric import Metric, fitted_metric
from lfgibbs_ray.kernels.position import Position
from lfgibbs_ray.kernels.sites import Sites, fitted_sites
from lfgibbs_ray.model.coordinates import centre_and_spread

_TARGET_ACCEPTANCE = 0.75
_QUARTER_TURN = np.pi / 2  # In this time, a path on a round Gaussian forgets where it began.
_TARGET_MIXING = 0.7  # Paths are lengthened until the slowest coordinate has this 1 − ρ.
# Once paths turn back, a second path gains more than a longer one. This gives the most growth by their share.
_GROWTH_BY_TURNS = (0.0, 0.08, 0.25), (1.5, 1.0, 0.75)
# Early windows are short, since each makes the next far cheaper. Chains are too far apart at first to share
# one.
_WINDOWS_APART, _WINDOWS_TOGETHER, _MOST_EARLY_LEAPS = (4, 4, 6, 6), (8, 10, 14, 18, 24), 16
_MOST_DRAWS, _MOST_CELLS = 1000, 2_000_000  # A window keeps its latest draws, up to both of these limits.
_CELLS_AT_ONCE = 300_000
_NUDGE = 1e-4  # In posterior sds, this is too small to bias a slope, and too large for rounding to spoil it.
_PROBES = 3
_LAG, _CHANCE_CORRELATION = 4, 0.25  # Among many coordinates, a window shows about this much by chance.


@dataclass(frozen=True)
class PathWindow:
    draws: Array  # This is (draws, chains, size).
    paths: Array
    jumps: Array  # This sums each coordinate's mean squared jump.
    turned: Array  # This sums the share of chains whose path turned back.

    @classmethod
    def empty(cls, chains: int, size: int) -> "PathWindow":
        return cls(np.zeros((0, chains, size)), np.zeros(()), np.zeros(size), np.zeros(()))

    def with_path(self, path: Path) -> "PathWindow":
        kept = int(np.clip(_MOST_CELLS // path.after.size, 20, _MOST_DRAWS // min(len(path.after), 4)))
        return PathWindow(
            np.concatenate([self.draws[1 - kept :], path.after[None]]),
            self.paths + 1,
            self.jumps + np.square(path.after - path.before).mean(axis=0),
            self.turned + path.turned.mean(),
        )

    def slowest_mixing(self) -> float:
        """Return the least 1 − ρ that one path gives any coordinate."""
        variances = self.draws.var(axis=0).mean(axis=0)
        return float(np.clip((self.jumps / self.paths / (2 * variances + 1e-300)).min(), 1e-3, 0.99))

    def slowest_correlation(self) -> float:
        """Return the largest ρ for each path, also where a slow drift hides behind a fast jitter."""
        jumps = np.square(self.draws[_LAG:] - self.draws[:-_LAG]).mean(axis=(0, 1))
        lagged = 1 - (jumps / (2 * self.draws.var(axis=0).mean(axis=0) + 1e-300)).min()
        return max(1 - self.slowest_mixing(), max(lagged - _CHANCE_CORRELATION, 0) ** (1 / _LAG))


def adapted(state: HamiltonianState, window: PathWindow, path: Path) -> tuple[HamiltonianState, PathWindow]:
    """Tune the step size by one path, and add the path to the window."""
    probability = path.probability.reshape(len(state.log_step_size), -1)
    # Half the weight goes to the chain that fared worst, so that none is left stuck.
    acceptance = (probability.mean(axis=1) + probability.min(axis=1)) / 2
    change = 1.5 / (1 + window.paths / 3) ** 0.75 * (acceptance - _TARGET_ACCEPTANCE)
    # That a careful path was accepted says nothing about the others.
    change = np.minimum(change, 0) if path.careful else change
    return replace(state, log_step_size=np.minimum(state.log_step_size + change, 0.3)), window.with_path(path)


def lengthened(state: HamiltonianState, window: PathWindow) -> HamiltonianState:
    """Make paths as long as the slowest coordinate needs, unless many of them turn back already."""
    most = np.interp(window.turned / window.paths, *_GROWTH_BY_TURNS)
    factor = np.clip(np.sqrt(_TARGET_MIXING / window.slowest_mixing()), 0.75, most)
    return replace(state, duration=np.maximum(state.duration * factor, _QUARTER_TURN))


def _first_step_size(metric: Metric) -> Array:
    """On a round Gaussian, a step of about d^(−1/4) keeps the acceptance high (Beskos and others, 2013)."""
    return np.full(len(metric.scales), np.log(0.8 / metric.scales.shape[1] ** 0.25))


def _at_draws(kernel: HamiltonianKernel, state: HamiltonianState, draws: Array, held: Arrays) -> list[Array]:
    """Return z, its gradient, and the pulls on the effects, each shaped as `draws` is."""
    transported, (count, chains, size) = kernel.transported(state.probes, state.nudges), draws.shape
    step, parts = max(_CELLS_AT_ONCE // (chains * (size + kernel.target.rows.size)), 1), []
    for start in range(0, count, step):
        u = draws[start : start + step].reshape(-1, size)
        given = held, np.arange(len(u)) % chains, state.sites
        slopes = transported.slopes(z := np.nan_to_num(transported.standardise(u, *given)[0]), *given)
        parts.append([z, slopes.gradient, np.nan_to_num(slopes.pulls, posinf=0, neginf=0)])
    return [np.concatenate(part).reshape(draws.shape) for part in zip(*parts, strict=True)]


def reshaped(
    kernel: HamiltonianKernel, state: HamiltonianState, draws: Array, values: Arrays, *, pooled: bool = True
) -> HamiltonianState:
    """Fit the sites and the metric to a window's draws. Chains that have the same data may be `pooled`."""
    groups = 1 if pooled and kernel.target.rows.same_for_all_chains else draws.shape[1]

    def grouped(series: Array) -> Array:
        return series.swapaxes(0, 1).reshape(groups, -1, series.shape[2])

    def centred(series: Array) -> Array:
        """Each chain is centred by itself, since chains may lie in different modes."""
        return grouped(series - series.mean(axis=0))

    variances = np.square(centred(draws)).mean(axis=1)
    nudges = np.where(variances.min(axis=0) > 0, _NUDGE * np.sqrt(variances.min(axis=0)), state.nudges)
    probes = draws[np.linspace(-1, -len(draws), -(-_PROBES // draws.shape[1])).astype(int)]
    state = replace(state, probes=probes, nudges=np.maximum(nudges, 1e-11 * np.abs(draws[-1]).max(axis=0)))
    pulls = _at_draws(kernel, state, draws, kernel.held(values))[2]
    transported = kernel.transported(state.probes, state.nudges)
    means = grouped(draws).mean(axis=1), grouped(pulls).mean(axis=1)
    state = replace(state, sites=fitted_sites(transported.leaders, centred(draws), centred(pulls), *means))
    z, gradients, _ = _at_draws(kernel, state, draws, kernel.held(values))
    # A chain that did not move tells nothing, except that its steps were too long.
    shorter = 0.1 * (
        state.metric.scales if len(state.metric.scales) == groups else state.metric.scales.min(axis=0)
    )
    metric = fitted_metric(centred(z), centred(gradients), shorter)
    return replace(state, metric=metric, log_step_size=_first_step_size(metric))


def _first_state(rng: Rng, kernel: HamiltonianKernel, values: Arrays) -> HamiltonianState:
    """With no draws yet, the scales come from the prior, and shrink where the slope is steep."""
    u = kernel.layout.coordinates(values)
    spread = centre_and_spread(kernel.layout.coordinates(kernel.target.levels.prior_draws))[1]
    spread = np.minimum(spread, 1 + np.abs(u).max(axis=0))  # A prior with long tails gives no useful scale.
    probes = u + 0.01 * spread * rng.standard_normal((-(-_PROBES // len(u)), *u.shape))
    nudges, sites = 0.01 * _NUDGE * spread, Sites.flat(u.shape[1])
    transported, given = kernel.transported(probes, nudges), (kernel.held(values), np.arange(len(u)), sites)
    steepness = np.abs(transported.slopes(transported.standardise(u, *given)[0], *given).gradient)
    for effect in transported.carried:
        spread[effect.span] = 1
    metric = Metric.diagonal(spread / np.sqrt(1 + spread * steepness))
    return HamiltonianState(probes, nudges, sites, metric, _first_step_size(metric), np.array(_QUARTER_TURN))


def tuned_windows(
    rng: Rng,
    kernel: HamiltonianKernel,
    values: Arrays,
    move_others: Callable[[Arrays], Arrays] | None,
    apart: Sequence[int],
    together: Sequence[int],
) -> tuple[Arrays, HamiltonianState, PathWindow]:
    """Run windows of so many paths, first with a tuning for each chain. Also return the last window."""
    state = _first_state(rng, kernel, values)
    for number, paths in enumerate((*apart, *together)):
        window = PathWindow.empty(row_count(values), kernel.layout.size)
        for path_number in range(paths):
            if move_others or not path_number:
                point = kernel.point(Position.at(kernel.target, (move_others or dict)(values)), state)
            point, path = kernel.step(rng, point, state, _MOST_EARLY_LEAPS)
            values, (state, window) = point.position.values, adapted(state, window, path)
        state = reshaped(kernel, state, window.draws, values, pooled=number >= len(apart))
    return values, state, window


def burn_in(
    rng: Rng, kernel: HamiltonianKernel, values: Arrays, move_others: Callable[[Arrays], Arrays] | None
) -> tuple[Arrays, HamiltonianState]:
    """Take the chains from anywhere into the typical set, and tune a state on the way."""
    return tuned_windows(rng, kernel, values, move_others, _WINDOWS_APART, _WINDOWS_TOGETHER)[:2]
