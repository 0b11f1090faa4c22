"""A member can have modes of its own, as when its rows disagree and the noise has long tails.

No start can find them all, since each member has its own choice, and no local proposal crosses between them.
So every member is now and then offered draws from its prior. A draw's weight is the density of all else that
depends on the member, so the modes get their true probabilities.
"""

from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Rng, take_rows
from lfgibbs_ray.density.terms import Target
from lfgibbs_ray.kernels.base import Info, Kernel
from lfgibbs_ray.kernels.geometry import Geometry
from lfgibbs_ray.kernels.multiple_try import MOST_PROPOSALS, affordable_proposals, select
from lfgibbs_ray.kernels.position import Position, candidate_densities
from lfgibbs_ray.model.coordinates import Level

_SHARE_OF_PASSES = 0.1  # Most members have one mode, and for them this move is wasted.
_GENEROSITY = 4  # Being rare, the move can afford so many times as many proposals as the others.


@dataclass(frozen=True)
class Untuned:
    """This is the state of a kernel that has nothing to tune."""


class JumpKernel(Kernel[Untuned]):
    """Offer each member of a plate draws from its prior. The members must be independent given the rest."""

    def __init__(self, target: Target, plate: Level, cells: int) -> None:
        """`cells` is the cost of one candidate, in rows."""
        self.target, self.plate, self.cells = target, plate, cells
        self.name, self.level = f"/jump/{plate.name}", plate.name

    def init(self) -> Untuned:
        return Untuned()

    def adapt(self, state: Untuned, info: Info, age: int) -> Untuned:
        return state

    def step(self, rng: Rng, position: Position, state: Untuned, geometry: Geometry) -> tuple[Position, Info]:
        if rng.random() > _SHARE_OF_PASSES:
            return position, Info(np.zeros((position.chains, self.plate.members), bool))
        target, plate, chains = self.target, self.plate, position.chains
        count = 1 + affordable_proposals(chains * self.cells // _GENEROSITY + 1, MOST_PROPOSALS)
        chain_ids = np.repeat(np.arange(chains), count)
        values = take_rows(position.values, chain_ids)
        for name, prior in plate.priors.items():
            values[name] = prior.draw(rng, values, len(chain_ids))
            values[name][::count] = position.values[name]
        log_weights = np.zeros((len(chain_ids), plate.members))
        densities = candidate_densities(
            target, position, {name: values[name] for name in plate.priors}, count
        )
        for term, density in densities.items():
            by_member = term.by_owner(density.reshape(-1, term.size), plate.name, plate.members)
            # The prior cancels against the proposal, but rounding can put a draw on the edge of its support.
            log_weights += (
                np.where(np.isinf(by_member), -np.inf, 0) if term.parameter in plate.priors else by_member
            )
        picked = select(rng, log_weights.reshape(chains, count, -1))
        taken = picked + count * np.arange(chains)[:, None], np.arange(plate.members)
        moved = position.values | {name: values[name][taken] for name in plate.priors}
        row_densities = position.row_densities
        if target.rows in densities:
            for_rows = picked[:, None, target.rows.owners(plate.name)]
            row_densities = np.take_along_axis(densities[target.rows], for_rows, axis=1)[:, 0]
        coordinates = position.coordinates | {plate.name: plate.coordinates(moved)}
        return Position(moved, coordinates, row_densities), Info(picked > 0)
