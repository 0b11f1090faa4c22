"""A store holds no code, so the run itself makes the prior draws and predictions that its report shows."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from lfgibbs_ray.arrays import Arrays, flat_rows, prefixed
from lfgibbs_ray.notes import PreviewNotes
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.simulation.streams import Stage, stream
from lfgibbs_ray.store import keys

# A picture shows a smooth curve for each of a few scalars, and no more points than the eye can tell apart.
_PRIOR_DRAWS, _PRIOR_SCALARS, KEPT_ELEMENTS = 1000, 12, 3000
# The user did not ask for predictions, so they must be cheap. Fewer than a handful show no spread.
MOST_CELLS, FEWEST_REPLICATES = 400_000, 4

# This simulates the first data set anew, in a worker. It is told whether to isolate the simulator.
Predictions: TypeAlias = Callable[[Job, bool], tuple[Arrays, PreviewNotes]]


def _from_priors(job: Job) -> Arrays:
    values, rng = dict[str, np.ndarray](), stream(job.settings.seed, Stage.CHECK, keys.PRIOR_PREVIEW_STREAM)
    for name, prior in job.graph.priors.items():
        if not prior.plate and values.keys() >= set(prior.parents):
            values[name] = prior.draw(rng, values, _PRIOR_DRAWS)
    return {name: flat_rows(value)[:, :_PRIOR_SCALARS] for name, value in values.items()}


def preview(job: Job, predictions: Predictions | None, *, isolate: bool = False) -> PreviewNotes:
    """A picture that cannot be made must not cost the user a finished posterior."""
    several = {name: plate.series_numbers for name, plate in job.graph.plates.items() if plate.series}
    arrays, notes = prefixed("series", several), PreviewNotes(simulations=0)
    with suppress(Exception), np.errstate(all="ignore"):
        arrays |= prefixed("prior", _from_priors(job))
        if predictions:
            predicted, notes = predictions(job, isolate)
            arrays |= predicted
    return job.commit(keys.preview(job.settings.draws), arrays, notes)
