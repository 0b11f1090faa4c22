"""What the report's pictures need, since a store holds no code: draws from the priors, and predictions."""

from contextlib import suppress
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Arrays, flat_rows, prefixed, take_rows
from lfgibbs_ray.model.columns import as_numbers
from lfgibbs_ray.notes import PreviewNotes
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.reviews import pooled_draws
from lfgibbs_ray.pipeline.settings import PREVIEWS
from lfgibbs_ray.prediction.forwards import replicates
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream
from lfgibbs_ray.store import keys

_PRIOR_DRAWS, _PRIOR_SCALARS, _MOST_CELLS, _KEPT_ELEMENTS, _FEWEST = 1000, 12, 400_000, 3000, 4


def affordable(job: Job, spare: float) -> int:
    """How many data sets `spare` simulations pay for. Whole tables are simulated with no guard or limit."""
    table = job.graph.table
    if job.graph.simulator is None or (table and (job.settings.timeout or job.settings.on_error == "skip")):
        return 0
    size, cost = (table.size, table.size) if table else (job.schema.width, 1)
    count = int(min(PREVIEWS, spare / cost, max(_MOST_CELLS // size, _FEWEST)))
    return count if count >= _FEWEST else 0


def _from_priors(job: Job) -> Arrays:
    values, rng = dict[str, np.ndarray](), stream(job.settings.seed, Stage.CHECK, "prior previews")
    for name, prior in job.graph.priors.items():
        if not prior.plate and values.keys() >= set(prior.parents):
            values[name] = prior.draw(rng, values, _PRIOR_DRAWS)
    return {name: flat_rows(value)[:, :_PRIOR_SCALARS] for name, value in values.items()}


def _predictions(job: Job, count: int, isolate: bool) -> Arrays:
    """Of the first data set. Each has the observed values as its first row."""
    observed = job.observed(range(1))
    draws = take_rows(pooled_draws(job, range(1), count), slice(count))
    streams = partial(stream, job.settings.seed, Stage.CHECK, "previews")
    if job.graph.table:
        seed_global_state(rng := streams(0))
        made = replicates(job.graph, observed, draws, rng)
    else:
        made = job.problem.simulator.run(streams, draws, job.schema.summary_shapes, isolate=isolate).summaries
    both = {name: flat_rows(np.concatenate([y, as_numbers(made[name])])) for name, y in observed.items()}
    return {name: own[:, :: -(-own.shape[1] // _KEPT_ELEMENTS)] for name, own in both.items() if own.size}


def preview(job: Job, count: int, *, isolate: bool = False) -> PreviewNotes:
    """A picture that cannot be made must not cost the user a finished posterior."""
    arrays: Arrays = {}
    with suppress(Exception), np.errstate(all="ignore"):
        arrays |= prefixed("prior", _from_priors(job))
        arrays |= prefixed("predicted", _predictions(job, count, isolate) if count else {})
    notes = PreviewNotes(simulations=count * (job.graph.table.size if job.graph.table else 1))
    return job.commit(keys.preview(job.settings.draws), arrays, notes)
