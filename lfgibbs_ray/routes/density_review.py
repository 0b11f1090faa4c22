"""A review estimates how far a run under row densities may lie from the exact posterior, in posterior sds.

Each density is fitted twice, on all the simulations and on half. The two differ by about as much as the first
errs by chance, and `diagnostics/rows.py` turns that difference into a shift of each mean.
"""

import time
from dataclasses import replace
from typing import cast

import numpy as np

from lfgibbs_ray.arrays import Arrays
from lfgibbs_ray.conditionals.rows.density import RowServer
from lfgibbs_ray.diagnostics import rows
from lfgibbs_ray.notes import FitNotes, ReviewNotes
from lfgibbs_ray.pipeline.draws import pooled_draws
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.serving import LocalSource
from lfgibbs_ray.store import keys
from lfgibbs_ray.updates.rows.update import Densities

# The review's time goes as rows times draws, but a covariance needs a few hundred draws whatever it costs.
_REVIEWED_CELLS, _FEWEST_DRAWS, _MOST_DRAWS = 4_000_000, 200, 1000


class DensityReview:
    """This holds the last round's densities at one observed data set, and some of its posterior draws."""

    def __init__(self, job: Job, densities: Densities, dataset: int) -> None:
        self.job, self.densities, self.dataset, self._began = job, densities, dataset, time.perf_counter()
        last, datasets = job.last_round, range(dataset, dataset + 1)
        likelihoods = densities.likelihoods(job.observed(datasets), LocalSource(job, last, 0))
        self.likelihoods = [likelihood.learned_part() for likelihood in likelihoods]
        self.rows = sum(likelihood.scored.shape[1] for likelihood in self.likelihoods)
        count = int(np.clip(_REVIEWED_CELLS // self.rows, _FEWEST_DRAWS, _MOST_DRAWS))
        self.draws = pooled_draws(job, datasets, count)
        self.fits = {
            learner.name: job.read(job.fit_key(last, learner), FitNotes)
            for learner in (*densities.whole, *densities.halves)
        }

    @property
    def least_squared_error(self) -> float:
        """The best possible fit errs by the root of the observed rows over the simulated ones."""
        return max(
            part.weighted(part.scored).sum() / self.fits[part.learner][1].rows for part in self.likelihoods
        )

    def compare(self, least_squared_error: float) -> tuple[Arrays, ReviewNotes]:
        """Estimate each parameter's error from the gap between the two fits."""
        whole, half = (
            [cast(RowServer, learner.server([self.fits[learner.name][0]])) for learner in learners]
            for learners in (self.densities.whole, self.densities.halves)
        )
        pairs = list(zip(self.likelihoods, whole, half, strict=True))
        return rows.review(self.job.graph, pairs, self.draws, least_squared_error, self.dataset)

    def commit(self, errors: Arrays, notes: ReviewNotes) -> ReviewNotes:
        key = keys.review(self.job.settings.draws, self.dataset)
        return self.job.commit(key, errors, replace(notes, seconds=time.perf_counter() - self._began))
