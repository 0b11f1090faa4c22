"""A store holds no code, so the run itself makes the prior draws and predictions that its report shows."""

from contextlib import suppress
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Arrays, flat_rows, prefixed, take_rows
from lfgibbs_ray.model.columns import as_numbers
from lfgibbs_ray.notes import PreviewNotes
from lfgibbs_ray.pipeline.draws import pooled_draws
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.settings import PREVIEWS
from lfgibbs_ray.simulation.streams import Stage, stream
from lfgibbs_ray.store import keys

# A picture shows a smooth curve for each of a few scalars, and no more points than the eye can tell apart.
_PRIOR_DRAWS, _PRIOR_SCALARS, _KEPT_ELEMENTS = 1000, 12, 3000
# The user did not ask for predictions, so they must be cheap. Fewer than a handful show no spread.
_MOST_CELLS, _FEWEST = 400_000, 4


def affordable(job: Job, spare: float) -> int:
    """Count the data sets that `spare` simulations pay for."""
    if not job.problem.route.may_preview(job):
        return 0
    cost = job.problem.route.replicate_cost(job)
    count = int(min(PREVIEWS, spare / cost.simulations, max(_MOST_CELLS // cost.values, _FEWEST)))
    return count if count >= _FEWEST else 0


def _from_priors(job: Job) -> Arrays:
    values, rng = dict[str, np.ndarray](), stream(job.settings.seed, Stage.CHECK, keys.PRIOR_PREVIEW_STREAM)
    for name, prior in job.graph.priors.items():
        if not prior.plate and values.keys() >= set(prior.parents):
            values[name] = prior.draw(rng, values, _PRIOR_DRAWS)
    return {name: flat_rows(value)[:, :_PRIOR_SCALARS] for name, value in values.items()}


def _predictions(job: Job, count: int, isolate: bool) -> Arrays:
    """Predict the first data set. Each array has the observed values as its first row."""
    observed = job.observed(range(1))
    draws = take_rows(pooled_draws(job, range(1), count), slice(count))
    streams = partial(stream, job.settings.seed, Stage.CHECK, keys.PREVIEW_STREAM)
    made = job.problem.route.replicates(job, draws, streams, isolate)
    both = {name: flat_rows(np.concatenate([y, as_numbers(made[name])])) for name, y in observed.items()}
    return {
        name: cells[:, :: -(-cells.shape[1] // _KEPT_ELEMENTS)] for name, cells in both.items() if cells.size
    }


def preview(job: Job, count: int, *, isolate: bool = False) -> PreviewNotes:
    """A picture that cannot be made must not cost the user a finished posterior."""
    arrays: Arrays = {}
    with suppress(Exception), np.errstate(all="ignore"):
        arrays |= prefixed("prior", _from_priors(job))
        arrays |= prefixed("predicted", _predictions(job, count, isolate) if count else {})
    notes = PreviewNotes(simulations=count * job.problem.route.replicate_cost(job).simulations)
    return job.commit(keys.preview(job.settings.draws), arrays, notes)
