"""A Gibbs draw among a few candidates for each member of a plate, for moves that no curvature can guide.

A member takes the candidate c with a probability in proportion to π(c | rest), by the Gumbel-max trick.
A series is drawn whole, by forward filtering and backward sampling over its candidates (Neal, 2003).
"""

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, row_count
from lfgibbs_ray.density.terms import Target, Term
from lfgibbs_ray.model.coordinates import by_member
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.model.linked import LinkedPrior, Series
from lfgibbs_ray.model.priors import Prior
from lfgibbs_ray.numerics.compiling import compiled

_FEWEST_DETOURS, _MOST_DETOURS, _MOST_PAIRS, _MOST_ROWS = 8, 48, 2_000_000, 500_000
_LONGEST_DETOUR, _MOST_TRIES = 8, 8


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


class Chooser:
    def __init__(self, target: Target, prior: Prior) -> None:
        self.prior, self.terms = prior, target.touching([prior.name])
        self.level, self.members = (prior.plate.name, prior.plate.size) if prior.plate else (GLOBAL, 1)
        linked = any(len(term.links.get(self.level, ())) > 1 for term in self.terms)
        self.reach = target.reach[self.level] * linked

    def __call__(self, rng: Rng, values: Arrays, candidates: Array, allowed: Array | bool = True) -> Array:
        """Draw the parameter.

        `candidates` are (chains, count, members, elements). `allowed` lacks the last axis.
        """
        chains, count = candidates.shape[:2]

        def densities(term: Term, states: Array) -> Array:
            chain_ids = np.repeat(np.arange(chains), states.shape[1])
            density = term(
                values, chain_ids, {self.prior.name: states.reshape(len(chain_ids), *self.prior.shape)}
            )
            return np.maximum(term.by_owner(density, self.level, self.members), -1e200).reshape(
                states.shape[:-1]
            )

        paired = [term for term in self.terms if self.reach == 1 and len(term.links[self.level]) > 1]
        weights = sum(
            (densities(t, candidates) for t in self.terms if t not in paired), np.zeros(candidates.shape[:-1])
        )
        if self.reach > 1:  # A member also answers for the factors of those that follow it.
            padded = np.concatenate([weights, np.zeros((chains, count, self.reach))], axis=2)
            weights = np.sum([padded[..., lag : lag + self.members] for lag in range(self.reach + 1)], axis=0)
        weights, noise = np.where(allowed, weights, -1e250), rng.gumbel(size=weights.shape)
        if paired:
            even = np.arange(self.members) % 2 == 0
            both = np.where(even[:, None], candidates[:, :, None], candidates[:, None])
            both = both.reshape(chains, count**2, self.members, -1)
            pairs = np.sum([densities(term, both) for term in paired], axis=0).reshape(
                chains, count, count, -1
            )
            steps = np.where(even, pairs.swapaxes(1, 2), pairs) + weights[:, None]
            picked = _draw_series(
                np.ascontiguousarray(np.moveaxis(steps, 3, 1)), np.ascontiguousarray(noise.swapaxes(1, 2))
            )
        else:
            picked = (weights + noise).argmax(axis=1)
        cells = np.take_along_axis(candidates, picked[:, None, :, None], axis=1)
        return cells.reshape(chains, *self.prior.shape)


def _from_other_times(rng: Rng, cells: Array, count: int) -> Array:
    times = rng.integers(cells.shape[1], size=(count, cells.shape[1]))
    times[0] = np.arange(cells.shape[1])
    return cells[:, times]


def _run_forwards(rng: Rng, prior: Prior, values: Arrays, count: int) -> Array:
    """Return the present path, and then paths whose every state is one step on from the path before.

    So the candidates hold, along their diagonals, a few simulations that set out from each present state.
    """
    present, paths = values[prior.name], [values[prior.name]]
    for number in range(count - 1):
        earlier = paths[-1] if number % _LONGEST_DETOUR else present
        series = prior.given(values | {prior.name: earlier}, len(present))
        assert isinstance(series, Series)
        try:
            stepped = series.sample(rng)
        except ValueError:  # A simulation has left the values that the next step can take.
            stepped = present
        paths.append(np.where(np.isfinite(stepped), stepped, present))
    return np.stack([by_member(prior, path) for path in paths], axis=1)


def rerouted(target: Target, rng: Rng, values: Arrays) -> Arrays:
    """Improve starting values, by offering each hidden state its series' other values, and simulated ones.

    A path that has gone round one of its rows is in a mode of its own, which no small step leaves.
    """
    chains = row_count(values)
    for prior in (prior for level in target.levels.plates for prior in level.priors.values()):
        chooser, cells = Chooser(target, prior), by_member(prior, values[prior.name])
        affordable = int(min(np.sqrt(_MOST_PAIRS / cells.size), _MOST_ROWS / (chains * target.rows.size)))
        if chooser.reach != 1 or (count := min(affordable, _MOST_DETOURS)) < _FEWEST_DETOURS:
            continue
        values = values | {prior.name: chooser(rng, values, _from_other_times(rng, cells, count))}
        steps_forwards = isinstance(prior, LinkedPrior) and prior.first and not prior.joint
        # A short series can afford several tries, and a chaotic one needs them.
        for _ in range(min(2 * (affordable // count) ** 2, _MOST_TRIES) if steps_forwards else 0):
            values = values | {prior.name: chooser(rng, values, _run_forwards(rng, prior, values, count))}
    return values
