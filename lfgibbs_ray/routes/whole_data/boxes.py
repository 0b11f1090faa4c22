"""These rounds are of equal size, and each simulates in a box about the draws of the one before.

The simulations of all rounds are pooled, and weighted by the prior over the mixture of their proposals.
"""

import numpy as np

from lfgibbs_ray.notes import BoxNotes
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.rounds import Rounds
from lfgibbs_ray.simulation.proposal import Proposal, box_around, can_be_boxed
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.codec import typed


class BoxRounds(Rounds):
    name = "boxes"

    def proposal(self, problem: Problem, round_index: int, focused: bool) -> Proposal:
        stored = (self.records.read_bundle(keys.box(index))[1] for index in range(1, round_index + 1))
        boxes = [typed(BoxNotes, notes).box for notes in stored]
        return Proposal(problem.graph, problem.proposal, [{}, *boxes], self.settings.round_sizes())


def next_box(job: Job, round_index: int) -> BoxNotes:
    """Commit where the next round simulates, from this round's draws."""
    span, datasets, draws = range(job.schedule(round_index).draws), range(job.grid.datasets), {}
    for name, prior in job.graph.priors.items():
        if can_be_boxed(prior):
            value = job.draws(round_index).read(name, span, datasets)
            draws[name] = np.swapaxes(value.reshape(-1, *value.shape[2:]), 0, 1)
    return job.commit(keys.box(round_index + 1), {}, BoxNotes(box=box_around(job.graph, draws)))
