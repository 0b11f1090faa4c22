"""One block's chains under a row density: their start, their sweeps and their warm-up."""

from collections.abc import Callable, Collection
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.updates.rows import moves
from lfgibbs_ray.updates.rows.choosing import rerouted
from lfgibbs_ray.updates.rows.climbing import better_steps, chosen, climb, outer_curvature, typical_scores
from lfgibbs_ray.updates.rows.gaussian import Gaussian, Stencils
from lfgibbs_ray.updates.rows.integers import IntegerMove
from lfgibbs_ray.updates.rows.terms import Target
from lfgibbs_ray.updates.rows.tuning import Tuning, window_ends

_CELLS_FOR_FREE = 4000  # a move's fixed costs are about those of this many rows
_MOST_TRIES, _MOST_MEMBER_TRIES = 32, 6
_MOST_PASSES, _FEW_ROWS = 10, 150  # few rows can afford twice as many passes


def _tries(cells: int, most: int) -> int:
    return int(np.clip(_CELLS_FOR_FREE // cells, 1, most))


class Sampler:
    def __init__(self, target: Target, names: Collection[str], memory: Arrays) -> None:
        self.target, self.levels, self.stencils = target, target.levels, Stencils(target)
        self.tuning = Tuning(memory, self.levels, _MOST_PASSES * (1 + (target.rows.size <= _FEW_ROWS)))
        priors = target.graph.priors
        self.integers = [IntegerMove(target, priors[name]) for name in names if priors[name].integer]
        hyper = [name for name in self.levels[GLOBAL].priors if name not in target.rows.parameters]
        groups = (sorted(term.parameters.intersection(hyper) - {term.parameter}) for term in target.priors)
        self.groups = [list(group) for group in dict.fromkeys(map(tuple, groups)) if group]
        self._gaussian: Gaussian | None = None
        self._outer: moves.Outer | None = None

    @property
    def gaussian(self) -> Gaussian:
        """It follows from the memory alone, so a resumed block rebuilds the very same."""
        if self._gaussian is None:
            self._gaussian = Gaussian(self.stencils, self.tuning.kept("centre"), self.tuning.kept("steps"))
        return self._gaussian

    def start(
        self, rng: Rng, values: Arrays, exact: Callable[[Arrays], Arrays], *, warm: bool = False
    ) -> Arrays:
        chains = np.arange(len(next(iter(values.values()))))
        if not np.isfinite(self.target.total(values, chains, {})).all():
            raise Error(
                "No starting point has a finite density. Check that the derived values are finite for every "
                "row, and any `initial` values."
            )
        values = rerouted(self.target, rng, values) if warm else values
        values, steps = climb(
            self.stencils, values, rng, lambda own: exact(self._move_integers(rng, own)), warm=warm
        )
        self._recentre(rng, values, steps)
        return values

    def _recentre(
        self, rng: Rng, values: Arrays, steps: Arrays, seen: tuple[Array, Array] | None = None
    ) -> None:
        """`seen` is the outer covariance of a window, and its effective draws."""
        self.tuning.keep("centre", values)
        self.tuning.keep("steps", steps)
        self._gaussian = self._outer = None
        if size := self.levels[GLOBAL].size:
            covariance = outer_curvature(self.gaussian, typical_scores(self.gaussian, rng)).covariance(
                steps[GLOBAL]
            )
            if seen:
                weight = (seen[1] / (seen[1] + 5 + size**2 / 2))[:, None, None]
                covariance = weight * seen[0] + (1 - weight) * covariance
            sds = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
            scale = sds[:, :, None] * sds[:, None]
            precision = np.linalg.inv(covariance / scale + 1e-10 * np.eye(size)) / scale
            self.tuning.keep("outer", {"mean": self.gaussian.centre[GLOBAL], "precision": precision})

    def _close_window(self, rng: Rng, values: Arrays, last: bool) -> None:
        gaps, covariance, effective = self.tuning.close_window()
        if last:
            return
        old, centre = self.gaussian, dict(values)
        for name, level in self.levels.items():
            trust = self._trust(gaps[name], effective) if name == GLOBAL and level.size else 1
            centre |= level.values(old.centre[name] + trust * gaps[name])
        possible = np.isfinite(self.target.total(centre, old.chains, {}))
        self._recentre(
            rng, chosen(possible, centre, values), better_steps(old, None)[0], (covariance, effective)
        )

    def _trust(self, gap: Array, effective: Array) -> Array:
        """A short window's mean is noisier than the old centre is wrong, unless it lies far from that."""
        size, precision = gap.shape[1], self.tuning.memory["outer/precision"]
        distance = np.vecdot(gap, (precision @ gap[..., None])[..., 0])
        return np.maximum(effective / (effective + size / 2), 1 - 2 * size / (distance + 1e-300))[:, None]

    def _move_integers(self, rng: Rng, values: Arrays) -> Arrays:
        for move in self.integers:
            values = move(rng, values)
        return values

    def sweep(self, rng: Rng, values: Arrays, sweeps: int, warmup: int) -> Arrays:
        """`sweeps` have gone before this one."""
        tuning, state = self.tuning, moves.State(self.target, values)
        passes = {name: tuning.passes(name) for name in self.levels}
        most = max(passes.values())
        # The outer parameters can mix no faster than the members that they are given.
        passes = {
            name: count if name == GLOBAL else max(count, (most + 1) // 2) for name, count in passes.items()
        }
        for turn in range(most):
            before = dict(state.u)
            due = {name for name, count in passes.items() if turn * count % most < count}
            if self.integers:
                state = moves.State(self.target, self._move_integers(rng, state.values))
            self._pass(rng, state, due, adapting=sweeps < warmup)
            if sweeps < warmup and len(due) == len(passes):
                tuning.observe(before, state.u, self.gaussian.centre)
        if sweeps + 1 in (ends := window_ends(warmup)):
            self._close_window(rng, state.values, last=sweeps + 1 == ends[-1] and len(ends) > 2)
        return state.values

    def _pass(self, rng: Rng, state: moves.State, due: Collection[str], *, adapting: bool) -> None:
        tuning, gaussian, rows = self.tuning, self.gaussian, self.target.rows.size
        tries = _tries(len(state.chains) * (rows + 2 * self.stencils.size), _MOST_TRIES)

        def run(name: str, move: Callable[..., Array], count: int) -> None:
            moved = move(log_stride=tuning.log_stride(name), count=count)
            if adapting and name in self.levels and self.target.reach[name]:
                tuning.adapt_run_length(name, moved)
            elif adapting:
                tuning.adapt_stride(name, moved)

        for level in (level for level in self.levels.plates if level.name in due):
            move = partial(
                moves.move_members, rng, state, gaussian, level, length=tuning.run_length(level.name)
            )
            run(level.name, move, min(-(-tries // 3), _MOST_MEMBER_TRIES))
        if len(self.levels.plates) > 1 and self.levels.plates[-1].name in due:
            run("/drift", partial(moves.move_drift, rng, state, gaussian), tries)
        if GLOBAL in due and self.levels[GLOBAL].size:
            outer = self._outer = self._outer or moves.Outer(
                tuning.memory["outer/mean"], tuning.memory["outer/precision"]
            )
            run(GLOBAL, partial(moves.move_outer, rng, state, gaussian, outer), tries)
            for number, names in enumerate(self.groups):
                cells = max(term.size for term in self.target.touching(names))
                run(
                    f"/{number}",
                    partial(moves.move_given_members, rng, state, names, outer),
                    _tries(len(state.chains) * cells // 4 + 1, 16),
                )
