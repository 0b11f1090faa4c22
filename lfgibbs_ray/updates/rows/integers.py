"""Integer parameters: a Gibbs draw among a few candidates, for all members at once.

The candidates are the whole support where it is small. Otherwise they are evenly spaced, at a random stride,
with the present value at a random place among them, which leaves the conditional invariant.
"""

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.model.coordinates import by_member
from lfgibbs_ray.model.priors import Prior
from lfgibbs_ray.updates.rows.choosing import Chooser
from lfgibbs_ray.updates.rows.terms import Target

_MOST_LISTED, _WINDOW = 16, 8


class IntegerMove:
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
                stride = round(widest ** rng.random())
                # Members further apart than neighbours cannot be filtered, so they take turns.
                for shade in range(self.reach + 1 if self.reach > 1 else 1):
                    values = values | {self.prior.name: self._drawn(rng, values, element, stride, shade)}
        return values

    def _drawn(self, rng: Rng, values: Arrays, element: int, stride: int, shade: int) -> Array:
        cells = by_member(self.prior, values[self.prior.name])
        now, low, high = cells[:, None, :, element], self.low[:, element], self.high[:, element]
        if self.listed:
            candidates = 0 * now + low.astype(np.int64) + np.arange(int((high - low).max()) + 1)[:, None]
        else:
            candidates = now + stride * (np.arange(_WINDOW)[:, None] - rng.integers(_WINDOW, size=now.shape))
        allowed, count = (candidates >= low) & (candidates <= high), candidates.shape[1]
        turn = (
            np.arange(self.members) % (self.reach + 1) == shade
            if self.reach > 1
            else np.ones(self.members, bool)
        )
        whole = np.repeat(cells[:, None], count, axis=1)
        whole[..., element] = np.where(allowed & turn, candidates, now)
        return self.choose(rng, values, whole, allowed)
