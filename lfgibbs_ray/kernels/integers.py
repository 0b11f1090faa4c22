"""The kernel for integers, which have no curvature. It is a Gibbs draw among a few candidates.

The candidates are the whole support where it is small. Otherwise they form an even grid of random spacing,
with the present value at a random place in it, which leaves the conditional invariant.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows
from lfgibbs_ray.density.terms import Target
from lfgibbs_ray.kernels.base import Info, Kernel
from lfgibbs_ray.kernels.choosing import Chooser
from lfgibbs_ray.kernels.geometry import Geometry
from lfgibbs_ray.kernels.position import Position
from lfgibbs_ray.model.coordinates import by_member
from lfgibbs_ray.model.priors import Prior

_MOST_LISTED, _WINDOW = 16, 8


@dataclass(frozen=True)
class Untuned:
    """The state of a kernel that has nothing to tune."""


class IntegerKernel(Kernel[Untuned]):
    """Draw each integer parameter among `names` in turn, with all its members at once."""

    name = "/integers"
    level = None

    def __init__(self, target: Target, names: Collection[str]) -> None:
        self.target, priors = target, target.graph.priors
        self.parameters = {name: _IntegerDraw(target, priors[name]) for name in names if priors[name].integer}

    def init(self) -> Untuned:
        return Untuned()

    def step(self, rng: Rng, position: Position, state: Untuned, geometry: Geometry) -> tuple[Position, Info]:
        values = self.draw(rng, position.values)
        changed = [flat_rows(values[name] != position.values[name]) for name in self.parameters]
        return Position.at(self.target, values), Info(np.hstack(changed))

    def adapt(self, state: Untuned, info: Info, age: int) -> Untuned:
        return state

    def draw(self, rng: Rng, values: Arrays) -> Arrays:
        """It needs no geometry, so the climb to a starting point can use it too."""
        for draw_parameter in self.parameters.values():
            values = draw_parameter(rng, values)
        return values


class _IntegerDraw:
    def __init__(self, target: Target, prior: Prior) -> None:
        self.prior, self.choose = prior, Chooser(target, prior)
        self.members, self.reach = self.choose.members, self.choose.reach
        ends = prior.fixed_support or (np.array(-np.inf), np.array(np.inf))
        self.low, self.high = (np.broadcast_to(end, prior.shape).reshape(self.members, -1) for end in ends)
        draws = by_member(prior, target.levels.prior_draws[prior.name][:40])
        self.widest = max(float(np.median(np.ptp(draws, axis=0))) / _WINDOW, 1.0)
        self.listed = bool((self.high - self.low < _MOST_LISTED).all())

    def __call__(self, rng: Rng, values: Arrays) -> Arrays:
        for element in range(self.low.shape[1]):
            for widest in (1.0,) if self.listed or self.widest < 1.5 else (1.0, self.widest):
                spacing = round(widest ** rng.random())
                # Members further apart than neighbours cannot be filtered, so they take turns.
                for shade in range(self.reach + 1 if self.reach > 1 else 1):
                    values = values | {self.prior.name: self._drawn(rng, values, element, spacing, shade)}
        return values

    def _drawn(self, rng: Rng, values: Arrays, element: int, spacing: int, shade: int) -> Array:
        cells = by_member(self.prior, values[self.prior.name])
        now, low, high = cells[:, None, :, element], self.low[:, element], self.high[:, element]
        if self.listed:
            candidates = 0 * now + low.astype(np.int64) + np.arange(int((high - low).max()) + 1)[:, None]
        else:
            candidates = now + spacing * (np.arange(_WINDOW)[:, None] - rng.integers(_WINDOW, size=now.shape))
        allowed, count = (candidates >= low) & (candidates <= high), candidates.shape[1]
        turn = (
            np.arange(self.members) % (self.reach + 1) == shade
            if self.reach > 1
            else np.ones(self.members, bool)
        )
        whole = np.repeat(cells[:, None], count, axis=1)
        whole[..., element] = np.where(allowed & turn, candidates, now)
        return self.choose(rng, values, whole, allowed)
