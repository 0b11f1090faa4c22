"""Kernels that move all members of a plate at once, so that one pass over the rows serves them all.

Given everything else, the density is a product over members, π(x | rest) = ∏ᵢ πᵢ(xᵢ), so each member is
accepted on its own. In a series a factor also depends on the `reach` members before it. Holding that many
fixed between runs of members makes the runs independent in the same way.
"""

from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.density.terms import Target
from lfgibbs_ray.kernels import bands
from lfgibbs_ray.kernels.base import (
    Info,
    Kernel,
    StepSize,
    StepSizeKernel,
    adapted_log_step_size,
    first_log_step_size,
    learning_rate,
)
from lfgibbs_ray.kernels.gaussian import Gaussian
from lfgibbs_ray.kernels.geometry import Geometry
from lfgibbs_ray.kernels.multiple_try import MOST_PROPOSALS, Units, affordable_proposals, propose, select
from lfgibbs_ray.kernels.position import Position, candidate_densities
from lfgibbs_ray.model.coordinates import Level

_MOST_MEMBER_PROPOSALS = 6
_TARGET_ACCEPTANCE_OF_RUNS, _FIRST_LOG_RUN_LENGTH = 0.55, 2.5


class _PlateMove:
    def __init__(self, target: Target, plate: Level, cells: int) -> None:
        """`cells` is the cost of one candidate, in rows."""
        self.target, self.plate, self.cells = target, plate, cells
        self.name = plate.name
        self.level: str | None = plate.name

    def _move(
        self, rng: Rng, position: Position, gaussian: Gaussian, runs: Units, log_step_size: Array
    ) -> tuple[Position, Info]:
        """Propose from the Gaussian conditional of the free members, and accept each run on its own."""
        target, plate, name = self.target, self.plate, self.name
        affordable = affordable_proposals(position.chains * self.cells, MOST_PROPOSALS)
        count = min(-(-affordable // 3), _MOST_MEMBER_PROPOSALS)
        units = Units(runs.starts * plate.width, np.repeat(runs.free, plate.width))

        all_offsets = gaussian.all_offsets(position.coordinates)
        band, gradient = gaussian.given_rest(plate, position.values, all_offsets)
        offsets = all_offsets[:, gaussian.spans[name]]
        if not runs.free.all():
            band, gradient = bands.held(band, gradient, offsets, ~units.free)
        factor = bands.cholesky(band, gaussian.floor[name])
        z = bands.whiten(factor, offsets - bands.solve(factor, gradient)) * units.free
        scores, log_reference = propose(rng, z, units, log_step_size, count)
        shifts = bands.colour(factor, (scores - z[:, None]).reshape(-1, plate.size)).reshape(scores.shape)
        candidates = position.coordinates[name][:, None] + gaussian.steps[name][:, None] * shifts

        moved = plate.values(candidates.reshape(-1, plate.size))
        densities = candidate_densities(target, position, moved, count + 1)
        by_member = sum(
            term.by_owner(density.reshape(-1, term.size), name, plate.members)
            for term, density in densities.items()
        )
        picked = select(
            rng, runs.sums(np.reshape(by_member, (position.chains, count + 1, -1))) - log_reference
        )

        coordinates = np.take_along_axis(candidates, units.spread(picked)[:, None], axis=1)[:, 0]
        row_densities = position.row_densities
        if target.rows in densities:
            picked_for_rows = runs.spread(picked)[:, None, target.rows.owners(name)]
            row_densities = np.take_along_axis(densities[target.rows], picked_for_rows, axis=1)[:, 0]
        values = position.values | plate.values(coordinates)
        return Position(values, position.coordinates | {name: coordinates}, row_densities), Info(picked > 0)


class MembersKernel(_PlateMove, StepSizeKernel):
    """Move members that are independent given the rest. Each has a step size of its own."""

    def step(
        self, rng: Rng, position: Position, state: StepSize, geometry: Geometry
    ) -> tuple[Position, Info]:
        each_alone = Units(np.arange(self.plate.members), np.ones(self.plate.members, bool))
        return self._move(rng, position, geometry.members, each_alone, state.log_step_size)


@dataclass(frozen=True)
class SeriesState:
    log_step_size: Array  # (chains or 1, 1)
    log_run_length: Array  # one number, for the whole block of chains

    @property
    def run_length(self) -> int:
        return round(float(np.exp(self.log_run_length)))


class SeriesKernel(_PlateMove, Kernel[SeriesState]):
    """Move the members of a series in runs, whose boundaries fall at random."""

    def init(self) -> SeriesState:
        return SeriesState(first_log_step_size(), np.array(_FIRST_LOG_RUN_LENGTH))

    def step(
        self, rng: Rng, position: Position, state: SeriesState, geometry: Geometry
    ) -> tuple[Position, Info]:
        return self._move(
            rng, position, geometry.members, self._runs(rng, state.run_length), state.log_step_size
        )

    def _runs(self, rng: Rng, length: int) -> Units:
        """Cut the series into runs of `length` free members, each followed by those that are held."""
        members, period = np.arange(self.plate.members), length + self.target.reach[self.name]
        if length >= len(members):
            return Units(np.arange(1), np.ones(len(members), bool))
        place = (members + rng.integers(period)) % period
        return Units(np.flatnonzero((place == 0) | (members == 0)), place < length)

    def adapt(self, state: SeriesState, info: Info, age: int) -> SeriesState:
        """Lengthen the runs for as long as they are accepted. Shorten the step only for runs of one."""
        change = learning_rate(0.5, age) * (info.accepted.mean() - _TARGET_ACCEPTANCE_OF_RUNS)
        log_length = np.array(np.clip(state.log_run_length + change, 0, np.log(self.plate.members) + 1))
        resized = SeriesState(state.log_step_size, log_length)
        if resized.run_length > 1 and not (state.log_step_size < 0).any():
            return resized
        accepted = info.accepted.mean(axis=1, keepdims=True)
        return SeriesState(adapted_log_step_size(state.log_step_size, accepted, age), log_length)
