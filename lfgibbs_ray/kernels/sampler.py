"""This is the whole sweep under a density that can be evaluated. It joins two kinds of move.

Gibbs passes (`gibbs.py`) propose from Gaussian approximations, and accept each member of a plate by itself. A
pass costs a few evaluations of the rows however many members there are, and needs no smoothness. But it finds
curvatures pair by pair, and it carries only plates along with their scales.

Hamiltonian paths (`hamiltonian.py`) cost more evaluations, but follow any smooth shape. They lead where the
passes cannot: with effects outside the plates, or with many correlated parameters. One pass still follows
them, and moves each scale with its effects held (Yu and Meng, 2011). Paths also get a trial in the warm-up
wherever passes alone need many turns.

    sampler = Sampler(graph, names, rows)
    values, state = sampler.init(rng, sampler.explore(rng, draw, chains, {}))
    for sweep in range(warmup + draws):
        values, state = sampler.step(rng, values, state, sweep, warmup)
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, checksum, row_count, take_rows
from lfgibbs_ray.density.terms import Target, Term
from lfgibbs_ray.errors import Error
from lfgibbs_ray.kernels import hamiltonian_warmup as tuning
from lfgibbs_ray.kernels.exploring import Draw, best_of_prior, explore
from lfgibbs_ray.kernels.freeing import freed
from lfgibbs_ray.kernels.gibbs import GibbsState, MetropolisWithinGibbs
from lfgibbs_ray.kernels.hamiltonian import HamiltonianKernel, HamiltonianState
from lfgibbs_ray.kernels.hamiltonian_warmup import PathWindow
from lfgibbs_ray.kernels.position import Position
from lfgibbs_ray.kernels.warmup import window_ends
from lfgibbs_ray.kernels.weighing import Modes, each_in_turn, spread_over, weighed
from lfgibbs_ray.model.coordinates import Levels, by_member
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.model.distributions import Elementwise
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.priors import Prior

Move: TypeAlias = Callable[[Arrays], Arrays]
# Curvatures take an evaluation for each pair of coordinates, outside the plates or within one member.
_MOST_OUTER, _WIDEST_MEMBER = 24, 8
_MOST_PATHS, _TARGET_CORRELATION = 5, 0.35
# Where even the most passes are too slow, their jumps overstate how well they mix by up to this factor.
_HIDDEN_DRIFT = 3.0
# Densities in a checkpoint may be another release's, and a chain would stick if they were higher than ours.
_SWEEPS_PER_RENEWAL = 16


@dataclass(frozen=True)
class Paths:
    """This is the Hamiltonian part of a sweep."""

    state: HamiltonianState
    window: PathWindow
    count: int = 1  # A sweep has so many paths.
    on_trial: bool = False  # At each window's end, `Sampler._stays` decides whether to keep such paths.
    # This marks the chains, for each path of the last sweep. It is not saved.
    diverged: tuple[Array, ...] = ()


@dataclass(frozen=True)
class LastRows:
    """These are the rows' densities where a sweep ended. They hold unless another update moves a parent."""

    checksum: Array  # This is of the parameters that the rows take.
    densities: Array


@dataclass(frozen=True)
class SamplerState:
    gibbs: GibbsState
    paths: Paths | None
    last_rows: LastRows | None = None


def _has_unknown_scale(prior: Prior, levels: Levels) -> bool:
    """Tell whether other parameters change how wide this one's prior is, which makes a funnel."""
    # A support that moves with its parents makes a wall instead, and paths do badly at walls.
    if not prior.fixed_support or not levels[GLOBAL].priors.keys() & set(prior.parents):
        return False
    given = prior.given(levels.prior_draws, row_count(levels.prior_draws))
    if not isinstance(given, Elementwise):
        return True
    free = levels[GLOBAL].maps[prior.name]
    low, high = (
        free.forward(by_member(prior, np.broadcast_to(end, given.shape))) for end in given.one_sd_interval()
    )
    return not np.allclose(high - low, np.median(high - low, axis=0), rtol=1e-3, atol=0)


def _beyond_passes(levels: Levels) -> set[str]:
    """Name the parameters that only paths can move well."""
    outer = levels[GLOBAL]
    with np.errstate(all="ignore"):
        names = {name for name, prior in outer.priors.items() if _has_unknown_scale(prior, levels)}
    for name in sorted(outer.priors, key=lambda name: -outer.maps[name].width):
        if len(outer.elements(outer.priors.keys() - names)) > _MOST_OUTER:
            names.add(name)
    return names.union(*(level.priors for level in levels.plates if level.width > _WIDEST_MEMBER))


class Sampler:
    """This moves the parameters in `names`. `limits` are terms that cut the prior to a region."""

    def __init__(self, graph: Graph, names: Collection[str], rows: Term, limits: Sequence[Term] = ()) -> None:
        self.target = Target(graph, Levels(graph, names), rows, limits)
        beyond = _beyond_passes(self.target.levels)
        self.needs_paths, within = bool(beyond), [name for name in names if name not in beyond]
        self.hamiltonian = HamiltonianKernel(self.target)
        self.gibbs = MetropolisWithinGibbs(
            Target(graph, Levels(graph, within), rows, limits) if beyond else self.target, within
        )

    def explore(self, rng: Rng, draw: Draw, chains: int, given: Arrays) -> Arrays:
        """Return starting values, where no earlier round has left any."""
        if not self.needs_paths:
            return explore(self.target, draw, rng, chains, given)
        starts = best_of_prior(self.target, draw, rng, chains, given)
        if row_count(starts) == chains or not (possible := self._possible(starts)).any():
            return take_rows(starts, slice(chains))
        return spread_over([self._weighed(rng, take_rows(starts, possible))], chains)

    def _possible(self, values: Arrays) -> Array:
        return np.isfinite(self.target.total(values, np.arange(row_count(values)), {}))

    def _held_moves(self, rng: Rng, values: Arrays, move_others: Move) -> Move | None:
        """Return what moves the parameters that paths hold, if there are any."""
        if not self.hamiltonian.held(values):
            return None
        return lambda present: move_others(self.gibbs.integers.draw(rng, present))

    def _weighed(self, rng: Rng, values: Arrays, move_others: Move = dict) -> Modes:
        return weighed(rng, self.hamiltonian, values, self._held_moves(rng, values, move_others))

    def _first_paths(self, rng: Rng, values: Arrays, move_others: Move = dict) -> tuple[Arrays, Paths]:
        values, state = tuning.burn_in(
            rng, self.hamiltonian, values, self._held_moves(rng, values, move_others)
        )
        return values, Paths(state, PathWindow.empty(row_count(values), self.hamiltonian.layout.size))

    def init(
        self, rng: Rng, values: Arrays, move_others: Move = dict, *, warm: bool = False, chosen: bool = False
    ) -> tuple[Arrays, SamplerState]:
        """Bring `values` to the bulk of the posterior, and measure its shape there.

        `move_others` updates the parameters that are not in `names`. `warm` values are near the posterior.
        Unless they are so, or were `chosen` by the user, a mode far out in a prior's tail is tried too.
        """
        if not self._possible(values).all():
            raise Error(
                "No starting point has a finite density. Check that the derived values are finite for every "
                "row, and any `initial` values. Standardise covariates that are in large units."
            )
        values, state = self._settled(rng, values, move_others, warm)
        if warm or chosen or not (far := freed(self.target, values)):
            return values, state
        found = [self._weighed(rng, starts, move_others) for starts in (values, far)]
        alike = self.target.rows.same_for_all_chains
        values = spread_over(found, row_count(values)) if alike else each_in_turn(*found)
        return self._settled(rng, values, move_others, warm=True)

    def _settled(
        self, rng: Rng, values: Arrays, move_others: Move, warm: bool
    ) -> tuple[Arrays, SamplerState]:
        if not self.needs_paths:
            values, gibbs = self.gibbs.init(rng, values, move_others, warm=warm)
            return values, SamplerState(gibbs, None)
        values, paths = self._first_paths(rng, values, move_others)
        return values, SamplerState(self.gibbs.init(rng, values, warm=True)[1], paths)

    def step(
        self, rng: Rng, values: Arrays, state: SamplerState, sweep: int, warmup: int
    ) -> tuple[Arrays, SamplerState]:
        """Make the sweep of this number, counting from 0. The first `warmup` of them tune the state."""
        paths, last = state.paths, state.last_rows
        holds = last and sweep % _SWEEPS_PER_RENEWAL and last.checksum == self._checksum(values)
        row_densities = last.densities if last and holds else None
        if paths:
            point = self.hamiltonian.point(Position.at(self.target, values, row_densities), paths.state)
            paths = replace(paths, diverged=())
            for _ in range(paths.count):
                point, path = self.hamiltonian.step(rng, point, paths.state)
                paths = replace(paths, diverged=(*paths.diverged, path.diverged))
                if sweep < warmup:
                    tuned, window = tuning.adapted(paths.state, paths.window, path)
                    paths = replace(paths, state=tuned, window=window)
            values, row_densities = point.position.values, point.position.row_densities
        position = Position.at(self.gibbs.target, values, row_densities)
        position, gibbs = self.gibbs.step(
            rng, position, state.gibbs, sweep, warmup, single_pass=paths is not None
        )
        values, ends = position.values, window_ends(warmup)
        last = LastRows(self._checksum(values), position.row_densities)
        if sweep + 1 in ends and paths:
            is_last = sweep + 1 == ends[-1]
            is_kept = not paths.on_trial or self._stays(paths, state.gibbs, tuned=is_last)
            paths = self._retuned(paths, values, last=is_last) if is_kept else None
        elif sweep + 1 in ends[-3:-2] and self.gibbs.slow_rate(state.gibbs):
            values, paths = self._first_paths(rng, values)
            paths = replace(paths, on_trial=True)
        return values, SamplerState(gibbs, paths, last)

    def _checksum(self, values: Arrays) -> Array:
        return np.array(checksum(values[name] for name in sorted(self.target.rows.parameters)))

    def _stays(self, paths: Paths, gibbs: GibbsState, tuned: bool) -> bool:
        """Keep the paths on trial while the passes are slow. Paths that are `tuned` must also be faster."""
        of_passes = self.gibbs.slow_rate(gibbs)
        of_paths = -np.log1p(-paths.window.slowest_mixing()) / paths.state.leaps
        if self.gibbs.slow_rate(gibbs, self.gibbs.most_passes):
            of_paths *= _HIDDEN_DRIFT
        return bool(of_passes and (not tuned or of_paths >= of_passes))

    def _retuned(self, paths: Paths, values: Arrays, last: bool) -> Paths:
        """End a window."""
        state, empty = paths.state, PathWindow.empty(*paths.window.draws.shape[1:])
        count = np.ceil(np.log(_TARGET_CORRELATION) / np.log(paths.window.slowest_correlation()) - 0.3)
        # The last window keeps what the step size was tuned for, and only sets the number of paths.
        if last:
            return Paths(state, empty, int(np.clip(count, 1, _MOST_PATHS)))
        # A model that needs several paths in a sweep also needs more draws to be tuned on.
        state = tuning.reshaped(
            self.hamiltonian, tuning.lengthened(state, paths.window), paths.window.draws, values
        )
        return Paths(state, empty, int(np.clip(count // 2, 1, _MOST_PATHS // 2)), paths.on_trial)
