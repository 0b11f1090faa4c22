"""Where the chains are. The rows' densities travel with the values, because they are the costly term."""

from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, row_count, take_rows
from lfgibbs_ray.density.terms import Target, Term
from lfgibbs_ray.kernels.multiple_try import select


@dataclass(frozen=True)
class Position:
    values: Arrays  # every parameter, by name
    coordinates: Arrays  # the unconstrained coordinates of the continuous ones, by level
    row_densities: Array  # (chains, rows), as logs

    @classmethod
    def at(cls, target: Target, values: Arrays, row_densities: Array | None = None) -> "Position":
        coordinates = {name: level.coordinates(values) for name, level in target.levels.items()}
        if row_densities is None:
            row_densities = target.rows(values, np.arange(row_count(values)), {})
        return cls(dict(values), coordinates, row_densities)

    @property
    def chains(self) -> int:
        return len(self.row_densities)

    def where(self, taken: Array, other: "Position") -> "Position":
        """Keep this position for the chains that are `taken`, and the `other` for the rest."""
        return Position(
            chosen(taken, self.values, other.values),
            chosen(taken, self.coordinates, other.coordinates),
            np.where(taken[:, None], self.row_densities, other.row_densities),
        )


def chosen(first: Array, one: Arrays, other: Arrays) -> Arrays:
    """Give each chain the values of `one` where `first` holds, and otherwise those of the `other`."""
    return {name: np.where(first.reshape(-1, *[1] * (v.ndim - 1)), v, other[name]) for name, v in one.items()}


def candidate_densities(target: Target, position: Position, moved: Arrays, count: int) -> dict[Term, Array]:
    """Evaluate each term that `moved` touches, as (chains, candidates, factors).

    `moved` has `count` candidates for each chain, and the first of them is the present position.
    """
    chains, densities = position.chains, {}
    chain_ids = np.repeat(np.arange(chains), count)
    for term in target.touching(moved):
        if term is target.rows:
            is_new = np.arange(len(chain_ids)) % count > 0
            proposed = {name: moved[name][is_new] for name in term.parameters if name in moved}
            new = term(position.values, chain_ids[is_new], proposed).reshape(chains, count - 1, -1)
            densities[term] = np.concatenate([position.row_densities[:, None], new], axis=1)
        else:
            densities[term] = term(position.values, chain_ids, moved).reshape(chains, count, -1)
    return densities


def choose_candidate(
    rng: Rng, target: Target, position: Position, coordinates: Arrays, moved: Arrays, log_weights: Array
) -> tuple[Position, Array]:
    """Take one whole candidate for each chain, or stay. Return the position, and which chains moved.

    `log_weights` is (chains, candidates), and lacks the target's density.
    """
    count = log_weights.shape[1]
    densities = candidate_densities(target, position, moved, count)
    log_weights = log_weights + sum(density.sum(axis=2) for density in densities.values())
    picked = select(rng, log_weights[..., None])[:, 0]
    movers = np.flatnonzero(picked)

    def with_picked(present: Arrays, candidates: Arrays) -> Arrays:
        result = dict(present)
        for name, value in take_rows(candidates, movers * count + picked[movers]).items():
            result[name] = present[name].copy()
            result[name][movers] = value
        return result

    row_densities = position.row_densities
    if target.rows in densities:
        row_densities = densities[target.rows][np.arange(position.chains), picked]
    values = with_picked(position.values, moved)
    return Position(values, with_picked(position.coordinates, coordinates), row_densities), picked[
        :, None
    ] > 0
