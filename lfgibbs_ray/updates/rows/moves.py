"""The continuous moves of a sweep. Each returns which of its units moved."""

from dataclasses import dataclass, field

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, take_rows
from lfgibbs_ray.model.coordinates import Level
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.updates.rows import bands
from lfgibbs_ray.updates.rows.gaussian import Gaussian
from lfgibbs_ray.updates.rows.terms import Target, Term
from lfgibbs_ray.updates.rows.tries import Units, one_unit, propose, select


class State:
    """The chains' parameters, their coordinates, and the log density of each row."""

    def __init__(self, target: Target, values: Arrays) -> None:
        self.target, self.chains = target, np.arange(len(next(iter(values.values()))))
        self.u = {name: level.coordinates(values) for name, level in target.levels.items()}
        self.values, self.rows = dict(values), target.rows(values, self.chains, {})

    def term(self, term: Term, states: int, moved: Arrays) -> Array:
        """(chains, states, factors), where each chain's first state is its present one."""
        who = np.repeat(self.chains, states)
        if term is not self.target.rows:
            return term(self.values, who, moved).reshape(len(self.chains), states, -1)
        new = np.arange(len(who)) % states > 0
        own = {name: moved[name][new] for name in term.parameters if name in moved}
        tried = term(self.values, who[new], own).reshape(len(self.chains), states - 1, -1)
        return np.concatenate([self.rows[:, None], tried], axis=1)

    def choose(self, rng: Rng, u: Arrays, moved: Arrays, log_weights: Array) -> Array:
        """Among whole states. `log_weights` is (chains, states), and lacks the target's density."""
        states = log_weights.shape[1]
        terms = {term: self.term(term, states, moved) for term in self.target.touching(moved)}
        picked = select(rng, (log_weights + sum(own.sum(axis=2) for own in terms.values()))[..., None])[:, 0]
        chains = np.flatnonzero(picked)
        for old, new in ((self.u, u), (self.values, moved)):
            for name, value in take_rows(new, chains * states + picked[chains]).items():
                old[name] = old[name].copy()
                old[name][chains] = value
        if self.target.rows in terms:
            self.rows = terms[self.target.rows][self.chains, picked]
        return picked[:, None] > 0


@dataclass(frozen=True)
class Outer:
    """The reference of the coordinates outside the plates: (chains, size) and (chains, size, size)."""

    mean: Array
    precision: Array
    _roots: dict[tuple[int, ...], tuple[Array, Array]] = field(default_factory=dict)

    def tries(
        self, rng: Rng, u: Array, part: list[int], log_stride: Array, count: int
    ) -> tuple[Array, Array]:
        """States that differ from `u` in `part`, from its conditional given the rest."""
        if (key := tuple(part)) not in self._roots:
            inverse = np.linalg.inv(np.linalg.cholesky(self.precision[:, part][:, :, part]))
            self._roots[key] = inverse @ self.precision[:, part], inverse @ np.eye(u.shape[1])[part]
        whitening, colouring = self._roots[key]
        z = (whitening @ (u - self.mean)[..., None])[..., 0]
        scores, log_reference = propose(rng, z, one_unit(len(part)), log_stride, count)
        return u[:, None] + (scores - z[:, None]) @ colouring, log_reference[..., 0]


def move_outer(
    rng: Rng, state: State, gaussian: Gaussian, outer: Outer, log_stride: Array, count: int
) -> Array:
    """Everything outside the plates at once, with the members carried along (Knorr-Held and Rue, 2002)."""
    u = state.u[GLOBAL]
    states, log_reference = outer.tries(rng, u, list(range(u.shape[1])), log_stride, count)
    coordinates, moved, log_jacobian = gaussian.carry(state.values, states, {}, state.u)
    return state.choose(rng, coordinates, moved, log_jacobian.reshape(len(u), -1) - log_reference)


def move_given_members(
    rng: Rng, state: State, names: list[str], outer: Outer, log_stride: Array, count: int
) -> Array:
    """Parameters that only priors take, which costs no row."""
    level = state.target.levels[GLOBAL]
    states, log_reference = outer.tries(rng, state.u[GLOBAL], level.elements(names), log_stride, count)
    u = states.reshape(-1, level.size)
    return state.choose(rng, {GLOBAL: u}, level.values(u, names), -log_reference)


def move_drift(rng: Rng, state: State, gaussian: Gaussian, log_stride: Array, count: int) -> Array:
    """Whole plates against each other."""
    offsets, who = gaussian.all_offsets(state.u), np.repeat(state.chains, count + 1)
    z = (gaussian.gauges @ (offsets - gaussian.newton)[..., None])[..., 0]
    scores, log_reference = propose(rng, z, one_unit(z.shape[1]), log_stride, count)
    shifts = ((scores - z[:, None]) @ gaussian.drifts.swapaxes(1, 2)).reshape(len(who), -1)
    u: Arrays = {}
    moved: Arrays = {}
    for level in gaussian.levels.plates:
        u[level.name] = (
            state.u[level.name][who] + gaussian.steps[level.name][who] * shifts[:, gaussian.spans[level.name]]
        )
        moved |= level.values(u[level.name])
    return state.choose(rng, u, moved, -log_reference[..., 0])


def stretches(rng: Rng, members: int, reach: int, length: int) -> tuple[Array, Array]:
    """Where each run of members starts, and which are free. `reach` held members end each run."""
    if not reach or length >= members:
        return np.arange(1 if reach else members), np.ones(members, bool)
    place = (np.arange(members) + rng.integers(length + reach)) % (length + reach)
    return np.flatnonzero((place == 0) | (np.arange(members) == 0)), place < length


def move_members(
    rng: Rng, state: State, gaussian: Gaussian, level: Level, log_stride: Array, length: int, count: int
) -> Array:
    """All members of a plate at once: each on its own, or in runs of `length` where they form a series."""
    target, name, chains = state.target, level.name, state.chains
    starts, free = stretches(rng, level.members, target.reach[name], length)
    runs, units = Units(starts, free), Units(starts * level.width, np.repeat(free, level.width))
    offsets = gaussian.all_offsets(state.u)
    (band, gradient), own = (
        gaussian.given_rest(level, state.values, offsets),
        offsets[:, gaussian.spans[name]],
    )
    if not free.all():
        band, gradient = bands.held(band, gradient, own, ~units.free)
    factor = bands.cholesky(band, gaussian.floor[name])
    z = bands.whiten(factor, own - bands.solve(factor, gradient)) * units.free
    scores, log_reference = propose(rng, z, units, log_stride, count)
    shifts = bands.colour(factor, (scores - z[:, None]).reshape(-1, level.size)).reshape(scores.shape)
    u = state.u[name][:, None] + gaussian.steps[name][:, None] * shifts
    moved = level.values(u.reshape(-1, level.size))
    terms = {term: state.term(term, count + 1, moved) for term in target.touching(moved)}
    each = sum(t.by_owner(d.reshape(-1, t.size), name, level.members) for t, d in terms.items())
    picked = select(rng, runs.sums(np.reshape(each, (len(chains), count + 1, -1))) - log_reference)
    state.u[name] = np.take_along_axis(u, units.spread(picked)[:, None], axis=1)[:, 0]
    state.values |= level.values(state.u[name])
    if target.rows in terms:
        of_rows = runs.spread(picked)[:, None, target.rows.owners(name)]
        state.rows = np.take_along_axis(terms[target.rows], of_rows, axis=1)[:, 0]
    return picked > 0
