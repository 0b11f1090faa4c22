"""The report sets a whole data set beside a few that are simulated from the posterior."""

from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Arrays, flat_rows, prefixed, take_rows
from lfgibbs_ray.notes import PreviewNotes
from lfgibbs_ray.pipeline.draws import pooled_draws
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.previews import FEWEST_REPLICATES, KEPT_ELEMENTS, MOST_CELLS
from lfgibbs_ray.pipeline.settings import PREVIEWS
from lfgibbs_ray.simulation.streams import Stage, stream
from lfgibbs_ray.store import keys


def affordable_data_sets(job: Job, spare: float) -> int:
    count = int(min(PREVIEWS, spare, max(MOST_CELLS // job.schema.width, FEWEST_REPLICATES)))
    return count if count >= FEWEST_REPLICATES else 0


def data_set_predictions(count: int, job: Job, isolate: bool) -> tuple[Arrays, PreviewNotes]:
    """Each array has the observed values as its first row."""
    draws = take_rows(pooled_draws(job, range(1), count), slice(count))
    streams = partial(stream, job.settings.seed, Stage.CHECK, keys.PREVIEW_STREAM)
    made = job.problem.simulator.run(streams, draws, job.schema.summary_shapes, isolate=isolate).summaries
    both = {name: flat_rows(np.concatenate([y, made[name]])) for name, y in job.observed(range(1)).items()}
    kept = {name: x[:, :: -(-x.shape[1] // KEPT_ELEMENTS)] for name, x in both.items() if x.size}
    return prefixed("predicted", kept), PreviewNotes(simulations=count)
