"""Kernels for the parameters θ outside the plates.

Given its members x, a scale can hardly move where the data say little about them: that is the funnel. With
the members carried along, it can hardly move where q(x | θ) is poor. So a sweep makes both moves.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Rng
from lfgibbs_ray.density.terms import Target
from lfgibbs_ray.kernels.base import Info, StepSize, StepSizeKernel
from lfgibbs_ray.kernels.geometry import Geometry
from lfgibbs_ray.kernels.multiple_try import MOST_PROPOSALS, affordable_proposals
from lfgibbs_ray.kernels.position import Position, choose_candidate
from lfgibbs_ray.model.derived import GLOBAL

_MOST_PRIOR_PROPOSALS = 16
# With this sd of its log, a scale lies only three of its own sds from 0, and that bound shapes its posterior.
_VAGUE_LOG_SCALE = 1 / 3
# Up to four coordinates, proposals have long tails of their own. The step was chosen on London's measles.
_SIZES, _SHARES_OF_SHORT_STEPS, _SHORT_STEP = (4, 10), (0.0, 0.2), 0.3


def matrix_cells(target: Target, names: Iterable[str]) -> int:
    """Return the cost, in rows, of the matrices outside the plates that a move of these must factorise."""
    priors = (target.graph.priors[term.parameter] for term in target.touching(names) if term.parameter)
    return sum(prior.shape[-1] ** 2 for prior in priors if prior.joint and prior.parents and not prior.plate)


def _carried_move(
    rng: Rng,
    target: Target,
    position: Position,
    geometry: Geometry,
    part: list[int],
    state: StepSize,
    cells: int,
) -> tuple[Position, Info]:
    """Move the elements of θ in `part`, and carry the members along (Knorr-Held and Rue, 2002).

    Where q(x | θ) has the mean m(θ) and the precision L(θ) L(θ)ᵀ, the members keep their standardised place
    z = L(θ)ᵀ (x − m(θ)). A candidate's weight therefore gains the Jacobian 1 / det L(θ).
    """
    assert geometry.outer is not None
    count = affordable_proposals(position.chains * cells, MOST_PROPOSALS)
    candidates, log_reference = geometry.outer.propose(
        rng, position.coordinates[GLOBAL], part, state.log_step_size, count
    )
    coordinates, moved, log_jacobian = geometry.members.carry(
        position.values, candidates, {}, position.coordinates
    )
    log_weights = log_jacobian.reshape(position.chains, -1) - log_reference
    position, accepted = choose_candidate(rng, target, position, coordinates, moved, log_weights)
    return position, Info(accepted)


@dataclass
class OuterKernel(StepSizeKernel):
    """Move all of θ at once, with the members carried along.

    In many dimensions the proposals have short tails, and a chain that reaches a long tail of the posterior
    refuses them all. So some steps are short, and lead it back.
    """

    target: Target
    cells: int  # the cost of one candidate, in rows
    name = GLOBAL
    level = GLOBAL

    def step(
        self, rng: Rng, position: Position, state: StepSize, geometry: Geometry
    ) -> tuple[Position, Info]:
        everything = list(range(self.target.levels[GLOBAL].size))
        share = np.interp(len(everything), _SIZES, _SHARES_OF_SHORT_STEPS)
        if short := bool(share and rng.random() < share):
            state = StepSize(np.minimum(state.log_step_size, 0) + np.log(_SHORT_STEP))
        position, info = _carried_move(rng, self.target, position, geometry, everything, state, self.cells)
        return position, Info(info.accepted, tunes=not short)


class ScaleKernel(StepSizeKernel):
    """Move one scale of a plate's prior by itself, with the members carried along.

    The log of a scale that may be near 0 has a long tail. A proposal for all of θ at once must have short
    tails, so it seldom leads there, and as seldom leads back. A scale that is well known sits this move out.
    """

    level = GLOBAL

    def __init__(self, target: Target, parameter: str, cells: int) -> None:
        self.target, self.cells, self.name = target, cells, f"/scale/{parameter}"
        self.elements = target.levels[GLOBAL].elements([parameter])

    def step(
        self, rng: Rng, position: Position, state: StepSize, geometry: Geometry
    ) -> tuple[Position, Info]:
        assert geometry.outer is not None
        if not (vague := [at for at in self.elements if geometry.outer.widest_sds[at] > _VAGUE_LOG_SCALE]):
            return position, Info(np.ones((position.chains, 1), bool))
        return _carried_move(rng, self.target, position, geometry, [rng.choice(vague)], state, self.cells)


def scale_kernels(target: Target, cells: int) -> list[ScaleKernel]:
    """Make one kernel for each positive parameter that a plate's prior takes."""
    outer = target.levels[GLOBAL]
    parents = {
        name for level in target.levels.plates for prior in level.priors.values() for name in prior.parents
    }
    return [
        ScaleKernel(target, name, cells)
        for name, prior in outer.priors.items()
        if name in parents and not prior.joint and outer.maps[name].positive
    ]


class HyperparameterKernel(StepSizeKernel):
    """Move some parameters that only priors take, with the members held. That evaluates no row."""

    level = GLOBAL

    def __init__(self, target: Target, parameters: list[str], name: str) -> None:
        self.target, self.parameters, self.name = target, parameters, name
        self.elements = target.levels[GLOBAL].elements(parameters)
        terms = target.touching(parameters)
        self.factors = max(term.size for term in terms) + 4 * matrix_cells(target, parameters)

    def step(
        self, rng: Rng, position: Position, state: StepSize, geometry: Geometry
    ) -> tuple[Position, Info]:
        assert geometry.outer is not None
        level = self.target.levels[GLOBAL]
        # A factor of a prior costs about a quarter as much as a row.
        count = affordable_proposals(position.chains * self.factors // 4 + 1, _MOST_PRIOR_PROPOSALS)
        candidates, log_reference = geometry.outer.propose(
            rng, position.coordinates[GLOBAL], self.elements, state.log_step_size, count
        )
        candidates = candidates.reshape(-1, level.size)
        moved = level.values(candidates, self.parameters)
        position, accepted = choose_candidate(
            rng, self.target, position, {GLOBAL: candidates}, moved, -log_reference
        )
        return position, Info(accepted)


def hyperparameter_kernels(target: Target) -> list[HyperparameterKernel]:
    """Make one kernel for each set of parameters that share a prior and that no row takes."""
    hidden = [name for name in target.levels[GLOBAL].priors if name not in target.rows.parameters]
    groups = (
        tuple(sorted(term.parameters.intersection(hidden) - {term.parameter})) for term in target.priors
    )
    distinct = [list(group) for group in dict.fromkeys(groups) if group]
    return [HyperparameterKernel(target, group, f"/{number}") for number, group in enumerate(distinct)]
