"""The posterior is summarised in slabs that fit in memory. This module joins the slabs' statistics."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from lfgibbs_ray.arrays import Arrays, Json
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.draws import Grid
from lfgibbs_ray.store.run_store import RunStore


def join_slabs(grid: Grid, outputs: Sequence[Json], slabs: Iterable[Arrays]) -> Arrays:
    """Return each statistic as (data sets, scalars), with the scalars of all variables side by side."""
    sizes = [math.prod(output["shape"]) for output in outputs]
    offsets = dict(zip((output["name"] for output in outputs), np.cumsum([0, *sizes]), strict=False))
    joined: Arrays = {}
    for (name, datasets, part), statistics in zip(grid.slabs(outputs), slabs, strict=True):
        for statistic, value in statistics.items():
            start = offsets[name] + (part.start * value.shape[1] // len(part) if part else 0)
            if statistic not in joined:
                joined[statistic] = np.zeros((grid.datasets, sum(sizes)))
            joined[statistic][datasets.start : datasets.stop, start : start + value.shape[1]] = value
    return joined


def read_summaries(store: RunStore, grid: Grid, outputs: Sequence[Json], draws: int) -> Arrays:
    slabs = (
        store.records.read_bundle(keys.summary(draws, index))[0]
        for index, _ in enumerate(grid.slabs(outputs))
    )
    return join_slabs(grid, outputs, slabs)
