"""Metropolis within Gibbs: the kernels that a target needs, run in turn.

Each kernel leaves the target invariant, so any fixed sequence of them does. A sweep is a few passes, and a
level that mixes well sits some of them out. The sequence and the tuning change only during the warm-up.

To add a move, write a `Kernel` and list it in `MetropolisWithinGibbs.__init__`.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from lfgibbs_ray.arrays import Arrays, Rng
from lfgibbs_ray.density.terms import Target
from lfgibbs_ray.kernels.base import Kernel
from lfgibbs_ray.kernels.choosing import rerouted
from lfgibbs_ray.kernels.climbing import climb
from lfgibbs_ray.kernels.drift import DriftKernel
from lfgibbs_ray.kernels.gaussian import Stencils
from lfgibbs_ray.kernels.geometry import Geometry, geometry_at
from lfgibbs_ray.kernels.integers import IntegerKernel
from lfgibbs_ray.kernels.jumping import JumpKernel
from lfgibbs_ray.kernels.members import MembersKernel, SeriesKernel
from lfgibbs_ray.kernels.multiple_try import in_usual_cells
from lfgibbs_ray.kernels.outer import OuterKernel, hyperparameter_kernels, matrix_cells, scale_kernels
from lfgibbs_ray.kernels.position import Position
from lfgibbs_ray.kernels.warmup import Window, passes_needed, recentred, slowest_mixing, window_ends
from lfgibbs_ray.model.derived import GLOBAL

_MOST_PASSES, _FEW_ROWS = 10, 150  # A table with few rows can afford twice as many passes.
_SLOW_CORRELATION = 0.4  # With a higher correlation between sweeps, R-hat often stays above 1.01.
# Passes that are slow even in pairs take small steps, and then have slower drifts than their jumps show.
_FEW_PASSES = 2


@dataclass(frozen=True)
class GibbsState:
    """All that the warm-up has learned. The values are not here, since other updates also move them."""

    geometry: Geometry
    kernels: Mapping[str, Any]  # the state of each kernel, by its name
    passes: Mapping[str, int]  # how many each level needs in a sweep
    window: Window


def _due_levels(passes: Mapping[str, int]) -> Iterator[set[str]]:
    """Yield the levels that move in each pass of a sweep, spread evenly."""
    most = max(passes.values())
    # The outer parameters can mix no faster than the members that they are given.
    counts = {
        name: count if name == GLOBAL else max(count, (most + 1) // 2) for name, count in passes.items()
    }
    for turn in range(most):
        yield {name for name, count in counts.items() if turn * count % most < count}


class MetropolisWithinGibbs:
    """It moves the parameters in `names`. The continuous ones among them are those of `target.levels`."""

    def __init__(self, target: Target, names: Collection[str]) -> None:
        self.target, self.stencils, levels = target, Stencils(target), target.levels
        self.integers = IntegerKernel(target, names)
        self.most_passes = _MOST_PASSES * (1 + (target.rows.size <= _FEW_ROWS))
        call_cost = sum(likelihood.call_cost for likelihood in target.rows.likelihoods)
        self.cost = target.rows.size + call_cost
        cells = in_usual_cells(target.rows.size + 2 * self.stencils.size, call_cost) + matrix_cells(
            target, names
        )
        self.kernels: list[Kernel[Any]] = [self.integers] if self.integers.parameters else []
        for plate in levels.plates:
            kinds: list[Any] = [SeriesKernel] if target.reach[plate.name] else [MembersKernel, JumpKernel]
            self.kernels += [kind(target, plate, cells) for kind in kinds]
        if len(levels.plates) > 1:
            self.kernels.append(DriftKernel(target, cells))
        if levels[GLOBAL].size:
            self.kernels += [
                OuterKernel(target, cells),
                *scale_kernels(target, cells),
                *hyperparameter_kernels(target),
            ]

    def init(
        self, rng: Rng, values: Arrays, move_others: Callable[[Arrays], Arrays] = dict, *, warm: bool = False
    ) -> tuple[Arrays, GibbsState]:
        """Climb from `values` to the bulk of the posterior, and measure its shape there.

        `move_others` updates the parameters that are not in `names`. `warm` values are near the posterior.
        """
        values = rerouted(self.target, rng, values) if warm else values
        values, steps = climb(
            self.stencils,
            values,
            rng,
            lambda present: move_others(self.integers.draw(rng, present)),
            warm=warm,
        )
        kernel_states = {kernel.name: kernel.init() for kernel in self.kernels}
        geometry = geometry_at(rng, self.stencils, values, steps)
        return values, GibbsState(geometry, kernel_states, dict.fromkeys(self.target.levels, 1), Window())

    def slow_rate(self, state: GibbsState, passes: int = _FEW_PASSES) -> float:
        """Return the least −log ρ that passes gain for the cost of a gradient, or 0 if so many suffice."""
        mixing = min(slowest_mixing(state.window, self.target.levels).values(), default=0.99)
        # Paths do not carry a series, so there they are only the last resort.
        passes = self.most_passes if any(self.target.reach.values()) else passes
        is_slow = (1 - mixing) ** passes > _SLOW_CORRELATION
        # Each level's moves cost about as much as a gradient.
        return -math.log1p(-mixing) / len(self.target.levels) if is_slow else 0.0

    def step(
        self, rng: Rng, position: Position, state: GibbsState, sweep: int, warmup: int, single_pass: bool
    ) -> tuple[Position, GibbsState]:
        """Make the sweep of this number, counting from 0. The first `warmup` of them tune the state."""
        geometry, kernel_states, window = state.geometry, dict(state.kernels), state.window
        adapting = sweep < warmup
        for due in _due_levels(dict.fromkeys(state.passes, 1) if single_pass else state.passes):
            before = position.coordinates
            for kernel in self.kernels:
                if kernel.level is None or kernel.level in due:
                    position, info = kernel.step(rng, position, kernel_states[kernel.name], geometry)
                    if adapting:
                        kernel_states[kernel.name] = kernel.adapt(
                            kernel_states[kernel.name], info, window.count
                        )
            if adapting and len(due) == len(state.passes):
                window = window.with_pass(before, position.coordinates, geometry.members.centre)
        if sweep + 1 not in (ends := window_ends(warmup)):
            return position, GibbsState(geometry, kernel_states, state.passes, window)
        # The last window keeps the geometry that the step sizes were tuned for, unless windows are few.
        if sweep + 1 < ends[-1] or len(ends) <= 2:
            geometry = recentred(rng, geometry, window, position.values)
        passes = passes_needed(window, self.target.levels, self.most_passes, self.cost)
        return position, GibbsState(geometry, kernel_states, passes, Window())
