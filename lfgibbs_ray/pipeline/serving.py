"""Fits, read from the store and ready to answer a block's requests."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.conditionals.conditional import Server
from lfgibbs_ray.notes import FitNotes
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.store import keys


class FitKey(NamedTuple):
    """A learner's fits for one block. `owners` are the data sets that have their own."""

    round_index: int
    learner: str
    owners: tuple[int | None, ...]


def fit_keys(job: Job, round_index: int, block: int) -> dict[str, FitKey]:
    datasets = job.grid.blocks[block][0]
    return {
        learner.name: FitKey(round_index, learner.name, tuple(job.fit_owners(learner.per_dataset, datasets)))
        for learner in job.sweep(round_index).learners
    }


def load_fits(job: Job, key: FitKey) -> tuple[Server, list[FitNotes]]:
    job.forget_table()
    learner = job.learner(key.round_index, key.learner)
    read = [job.read(keys.fit(key.round_index, key.learner, owner), FitNotes) for owner in key.owners]
    return learner.server([arrays for arrays, _ in read]), [n for _, n in read]


class LocalSource:
    """Answers a block in its own process."""

    def __init__(self, job: Job, round_index: int, block: int) -> None:
        self._loaded = {name: load_fits(job, key) for name, key in fit_keys(job, round_index, block).items()}

    def notes(self, learner: str) -> Sequence[FitNotes]:
        return self._loaded[learner][1]

    def answer(self, learner: str, request: Any) -> tuple[Array, ...]:
        return self._loaded[learner][0].answer(request)
