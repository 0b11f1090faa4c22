"""A kernel for crossed or nested plates, whose effects can trade a constant.

Where a row depends on aᵢ + bⱼ, adding c to every a and subtracting it from every b leaves the likelihood as
it is. Only the priors limit c, yet moving one plate at a time changes it by tiny steps. This kernel moves
along those directions, which `Gaussian.drifts` holds. The map is a shift, so it needs no Jacobian.
"""

import numpy as np

from lfgibbs_ray.arrays import Arrays, Rng
from lfgibbs_ray.density.terms import Target
from lfgibbs_ray.kernels.base import Info, StepSize, StepSizeKernel
from lfgibbs_ray.kernels.geometry import Geometry
from lfgibbs_ray.kernels.multiple_try import MOST_PROPOSALS, affordable_proposals, one_unit, propose
from lfgibbs_ray.kernels.position import Position, choose_candidate


class DriftKernel(StepSizeKernel):
    name = "/drift"

    def __init__(self, target: Target, cells: int) -> None:
        """`cells` is the cost of one candidate, in rows."""
        self.target, self.cells, self.level = target, cells, target.levels.plates[-1].name

    def step(
        self, rng: Rng, position: Position, state: StepSize, geometry: Geometry
    ) -> tuple[Position, Info]:
        gaussian, count = geometry.members, affordable_proposals(position.chains * self.cells, MOST_PROPOSALS)
        offsets, chain_ids = gaussian.all_offsets(position.coordinates), np.repeat(gaussian.chains, count + 1)
        z = (gaussian.gauges @ (offsets - gaussian.newton)[..., None])[..., 0]
        scores, log_reference = propose(rng, z, one_unit(z.shape[1]), state.log_step_size, count)
        shifts = ((scores - z[:, None]) @ gaussian.drifts.swapaxes(1, 2)).reshape(len(chain_ids), -1)
        coordinates: Arrays = {}
        moved: Arrays = {}
        for plate in gaussian.levels.plates:
            shift = gaussian.steps[plate.name][chain_ids] * shifts[:, gaussian.spans[plate.name]]
            coordinates[plate.name] = position.coordinates[plate.name][chain_ids] + shift
            moved |= plate.values(coordinates[plate.name])
        position, accepted = choose_candidate(
            rng, self.target, position, coordinates, moved, -log_reference[..., 0]
        )
        return position, Info(accepted)
