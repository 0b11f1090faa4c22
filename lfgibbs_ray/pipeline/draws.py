"""Aiming a round, reviewing a result and picturing it each need only a few of the stored draws."""

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.pipeline.job import Job


def some_draws(job: Job, round_index: int, datasets: range, picks: Array) -> Arrays:
    """Return each parameter as (chains, picks, data sets, ...)."""
    span, read = range(job.schedule(round_index).draws), job.draws(round_index).read
    return {
        name: np.concatenate(
            [read(name, span, datasets, range(c, c + 1))[:, picks] for c in range(job.grid.chains)]
        )
        for name in job.graph.priors
    }


def pooled_draws(job: Job, datasets: range, count: int) -> Arrays:
    """Return about `count` evenly spaced draws of each data set, one data set after another."""
    draws = job.settings.draws
    picks = np.linspace(0, draws - 1, min(-(-count // job.grid.chains), draws)).astype(int)
    return {
        name: np.moveaxis(value, 2, 0).reshape(-1, *value.shape[3:])
        for name, value in some_draws(job, job.last_round, datasets, picks).items()
    }
