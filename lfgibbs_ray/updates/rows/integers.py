"""Integer parameters: a Gibbs draw among a few candidates, for all members at once.

The candidates are the whole support where it is small. Otherwise they are evenly spaced, at a random stride,
with the present value at a random place among them, which leaves the conditional invariant. A series is drawn
whole, by forward filtering and backward sampling over its candidates (Neal, 2003).
"""

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.conditionals.compiling import compiled
from lfgibbs_ray.model.coordinates import by_member
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.model.priors import Prior
from lfgibbs_ray.updates.rows.terms import Target, Term

_MOST_LISTED, _WINDOW = 16, 8


@compiled(nogil=True, error_model="numpy")
def _draw_series(steps: Array, noise: Array) -> Array:
    """`steps[c, t, a, b]` is the log weight of b at t after a, and `noise[c, t, b]` is Gumbel."""
    chains, length, count = noise.shape
    picked, ahead = np.zeros((chains, length), np.int64), np.empty((length, count))
    for c in range(chains):
        ahead[0] = steps[c, 0, 0]
        for t in range(1, length):
            for b in range(count):
                paths = ahead[t - 1] + steps[c, t, :, b]
                ahead[t, b] = paths.max() + np.log(np.exp(paths - paths.max()).sum())
            ahead[t] = np.maximum(ahead[t] - ahead[t].max(), -1e200)
        picked[c, -1] = np.argmax(ahead[-1] + noise[c, -1])
        for t in range(length - 2, -1, -1):
            picked[c, t] = np.argmax(ahead[t] + steps[c, t + 1, :, picked[c, t + 1]] + noise[c, t])
    return picked


class IntegerMove:
    def __init__(self, target: Target, prior: Prior) -> None:
        self.prior, self.terms = prior, target.touching([prior.name])
        self.level, self.members = (prior.plate.name, prior.plate.size) if prior.plate else (GLOBAL, 1)
        linked = any(len(term.links.get(self.level, ())) > 1 for term in self.terms)
        self.reach = target.reach[self.level] * linked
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
        cells = by_member(self.prior, values[self.prior.name]).copy()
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
        candidates = np.where(allowed & turn, candidates, now)

        def densities(term: Term, states: Array) -> Array:
            whole = np.repeat(cells[:, None], states.shape[1], axis=1)
            whole[..., element] = states
            who = np.repeat(np.arange(len(cells)), states.shape[1])
            density = term(values, who, {self.prior.name: whole.reshape(len(who), *self.prior.shape)})
            return np.maximum(term.by_owner(density, self.level, self.members), -1e200).reshape(states.shape)

        paired = [term for term in self.terms if self.reach == 1 and len(term.links[self.level]) > 1]
        weights = sum(
            (densities(t, candidates) for t in self.terms if t not in paired), np.zeros(candidates.shape)
        )
        if self.reach > 1:  # a member also answers for the factors of those that follow it
            padded = np.concatenate([weights, np.zeros((*weights.shape[:2], self.reach))], axis=2)
            weights = np.sum([padded[..., lag : lag + self.members] for lag in range(self.reach + 1)], axis=0)
        weights, noise = np.where(allowed, weights, -1e250), rng.gumbel(size=candidates.shape)
        if paired:
            even = np.arange(self.members) % 2 == 0
            both = np.where(even, candidates[:, :, None], candidates[:, None]).reshape(
                len(cells), count**2, -1
            )
            pairs = np.sum([densities(term, both) for term in paired], axis=0).reshape(
                len(cells), count, count, -1
            )
            steps = np.where(even, pairs.swapaxes(1, 2), pairs) + weights[:, None]
            picked = _draw_series(
                np.ascontiguousarray(np.moveaxis(steps, 3, 1)), np.ascontiguousarray(noise.swapaxes(1, 2))
            )
        else:
            picked = (weights + noise).argmax(axis=1)
        cells[..., element] = np.take_along_axis(candidates, picked[:, None], axis=1)[:, 0]
        return cells.reshape(len(cells), *self.prior.shape)
