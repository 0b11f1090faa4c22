"""An exact density has no error to estimate. But it was tried only at the priors, so it is tried again."""

from dataclasses import replace

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, row_count, take_rows
from lfgibbs_ray.density.exact import ExactDensity
from lfgibbs_ray.errors import Error
from lfgibbs_ray.notes import ReviewNotes
from lfgibbs_ray.pipeline.draws import pooled_draws
from lfgibbs_ray.pipeline.exact_outputs import observed_densities, variation
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.simulation.rows import draw_parents
from lfgibbs_ray.simulation.streams import Stage, stream
from lfgibbs_ray.store import keys

_DRAWS, _CELLS, _ROWS_TRIED, _NAMED_ROWS = 100, 500_000, 400, 8


def with_exact_checked(job: Job, notes: ReviewNotes) -> ReviewNotes:
    """Add the exact outputs that vary at the posterior, and the rows that its draws rule out."""
    graph, table, families = job.graph, job.graph.table, job.problem.exact.families
    assert table is not None
    datasets = range(notes.dataset, notes.dataset + 1)
    count = int(np.clip(_CELLS // table.size, job.settings.chains, max(_DRAWS, job.settings.chains)))
    observed, draws = job.observed(datasets), pooled_draws(job, datasets, count)
    rng = stream(job.settings.seed, Stage.CHECK, keys.EXACT_STREAM, notes.dataset)

    def some_draws(count: int) -> tuple[Arrays, Array]:
        return take_rows(draws, rng.integers(row_count(draws), size=count)), np.zeros(count, int)

    parents = draw_parents(graph, observed, some_draws, rng, _ROWS_TRIED)
    if isinstance(found := variation(graph, families, parents, None, isolate=False), Error):
        raise found
    finite = np.isfinite(observed_densities(ExactDensity(graph, families), observed, draws)).all(axis=1)
    places = [
        f"{list(families)[at]!r} in {table.place(row)}"
        for at, row in np.argwhere(~finite)[:_NAMED_ROWS].tolist()
    ]
    return replace(notes, varying=list(found.reasons), ruled_out=places)
