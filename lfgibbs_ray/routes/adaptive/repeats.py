"""Repeated simulations show whether a whole data set's raw values can be read as rows.

A round's first simulations come in groups with the same parameters. Values that vary together within such a
group depend on each other given the parameters, and so cannot be separate rows.
"""

import numpy as np

from lfgibbs_ray.arrays import Arrays, take_rows
from lfgibbs_ray.auto.dependence import (
    FEWEST_GROUPS,
    REPEATED_SIMULATIONS,
    REPEATS,
    dependent_axes,
    layout_of,
    tables_of,
)
from lfgibbs_ray.notes import Layout
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.store import keys

FEWEST_USABLE = 100  # A rough fit needs so many simulations that succeeded.


def summary_groups(job: Job) -> list[list[str]]:
    """Name the summaries of each group that might be read as rows."""
    exact = all(update.exact for update in job.problem.updates)
    return tables_of(job.graph, job.schema) if exact and job.problem.automatic else []


def _has_repeats(job: Job, round_index: int) -> bool:
    """The first round may once have been a run's only one. It had no repeats, and a resume replays it."""
    return bool(round_index) or not job.settings.plain_start


def _repeated(job: Job, shard: int) -> int:
    """Count a shard's first simulations that are in groups with the same parameters."""
    shards = job.rounds.shards(job.rounds.round_of(shard))
    earlier = sum(job.shards[before][1] for before in shards[: shards.index(shard)])
    wanted = min(REPEATED_SIMULATIONS - earlier, job.shards[shard][1]) if summary_groups(job) else 0
    return max(wanted, 0) // REPEATS * REPEATS


def with_repeats(job: Job, shard: int, values: Arrays) -> Arrays:
    """Give each group of a shard's proposed `values` the parameters of its first simulation."""
    if not (_has_repeats(job, job.rounds.round_of(shard)) and (repeated := _repeated(job, shard))):
        return values
    rows = np.arange(job.shards[shard][1])
    return take_rows(values, np.where(rows < repeated, rows - rows % REPEATS, rows))


def find_layouts(
    job: Job, round_index: int, most_failed: float
) -> tuple[list[Layout], list[list[int]] | None]:
    """Return how the data can be read as rows, if at all, and the axes that any round found dependent."""
    box, groups, parts = job.rounds.box(round_index), summary_groups(job), []
    assert box is not None
    if not (groups and _has_repeats(job, round_index)):
        return [], box.dependent
    repeating = [index for index in job.rounds.pooled(round_index) if _has_repeats(job, index)]
    for shard in (shard for index in repeating for shard in job.rounds.shards(index)):
        if repeated := _repeated(job, shard):
            parts.append(job.store.records.read(keys.shard(0, shard))[0][:repeated])
    if sum(map(len, parts)) < REPEATS * FEWEST_GROUPS:
        return [], box.dependent
    repeats = {
        n: v.reshape(-1, REPEATS, *v.shape[1:]) for n, v in job.schema.unpack(np.vstack(parts)).items()
    }
    dependent = [
        sorted({*known, *dependent_axes(names, repeats)})
        for names, known in zip(groups, box.dependent or [[]] * len(groups), strict=True)
    ]
    layouts = [
        layout_of(job.graph, job.schema, names, axes) for names, axes in zip(groups, dependent, strict=True)
    ]
    simulations = job.simulations(round_index)
    succeeded, failed = simulations.rows, simulations.failures
    usable = succeeded >= FEWEST_USABLE and failed <= most_failed * (succeeded + failed)
    return [layout for layout in layouts if layout] if usable and all(layouts) else [], dependent
