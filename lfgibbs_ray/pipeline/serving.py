"""Fits are read from the store here, to answer the requests of a block of chains.

A chain either holds a copy of a fit or asks an actor that holds it. This module decides which.
"""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.conditionals.boosted import TreeOptions
from lfgibbs_ray.conditionals.conditional import Server
from lfgibbs_ray.conditionals.sklearn_adapter import Sklearn
from lfgibbs_ray.notes import FitNotes
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.updates.protocols import Learner
from lfgibbs_ray.updates.regression import RegressionUpdate

_LARGEST_COPY_BYTES = 50e6  # Every block would hold a copy, so a larger fit is worth the time of a request.


class FitKey(NamedTuple):
    """This names a learner's fits for one block. `owners` are the data sets that have a fit each."""

    round_index: int
    learner: str
    owners: tuple[int | None, ...]


def fit_keys(job: Job, round_index: int, block: int) -> dict[str, FitKey]:
    datasets = job.grid.blocks[block][0]
    return {
        learner.name: FitKey(round_index, learner.name, tuple(job.fit_owners(learner.per_dataset, datasets)))
        for learner in job.sweep(round_index).learners
    }


def _fitted_by_a_library(learner: Learner) -> bool:
    """Tell whether it uses XGBoost, scikit-learn, or a family of the user's, which may hold either."""
    family = learner.update.family if isinstance(learner, RegressionUpdate) else None
    users = family is not None and not type(family).__module__.startswith("lfgibbs_ray.")
    return users or isinstance(family, TreeOptions | Sklearn)


def served_by_actors(job: Job, round_index: int) -> set[str]:
    """Name the learners that chains do not copy.

    Our lines and networks answer in less time than a request takes, so they are served only where a large
    fit would be copied many times.
    """
    fits = fit_keys(job, round_index, 0)
    if job.serving != "auto":
        return set(fits) if job.serving == "actors" else set()

    def shared_bytes(key: FitKey) -> int:
        if key.owners != (None,) and job.grid.block_chains >= job.grid.chains:
            return 0
        learner = job.learner(round_index, key.learner)
        notes = job.store.records.notes(job.fit_key(round_index, learner, key.owners[0])) or {}
        sizes = (np.dtype(kind).itemsize * math.prod(shape) for _, kind, shape in notes.get("arrays", ()))
        return len(key.owners) * sum(sizes)

    return {
        name
        for name, key in fits.items()
        if _fitted_by_a_library(job.learner(round_index, name)) or shared_bytes(key) > _LARGEST_COPY_BYTES
    }


def load_fits(job: Job, key: FitKey) -> tuple[Server, list[FitNotes]]:
    job.forget_simulations()
    learner = job.learner(key.round_index, key.learner)
    read = [job.read(job.fit_key(key.round_index, learner, owner), FitNotes) for owner in key.owners]
    return learner.server([arrays for arrays, _ in read]), [n for _, n in read]


class LocalSource:
    """This answers a block's requests from copies of the fits, in the block's process."""

    def __init__(self, job: Job, round_index: int, block: int, but: Collection[str] = ()) -> None:
        wanted = fit_keys(job, round_index, block)
        self._loaded = {name: load_fits(job, key) for name, key in wanted.items() if name not in but}

    def notes(self, learner: str) -> Sequence[FitNotes]:
        return self._loaded[learner][1]

    def answer(self, learner: str, request: Any) -> tuple[Array, ...]:
        return self._loaded[learner][0].answer(request)
