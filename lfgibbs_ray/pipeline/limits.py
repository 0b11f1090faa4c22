"""Settings that cannot fit on the disk or in memory are refused at once. docs/store.md gives the formulas."""

import math
import shutil
from pathlib import Path

import psutil

from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.pipeline.job import Job

_WORKING_COPIES = 4  # A worker holds about this many copies of its largest array.
_MOST_SHARDS = 1_000_000  # The driver keeps a few hundred bytes of notes on each.


def _size(count: float) -> str:
    unit, name = (1e12, "TB") if count >= 1e12 else (1e9, "GB") if count >= 1e8 else (1e6, "MB")
    return f"{count / unit:,.1f} {name}"


def check_limits(job: Job, memory: float, *, fresh: bool, stored_draws: int) -> None:
    settings, grid, graph = job.settings, job.grid, job.graph
    width = sum(math.prod(output["shape"]) for output in job.layout[0])
    sets = job.problem.simulation_sets if job.keeps(1) else 1
    stored_values = job.problem.route.stored_values(job)
    simulation_bytes = 8.0 * settings.simulations * sets * stored_values
    new_draws = grid.chains * grid.datasets * (settings.draws - stored_draws)
    draw_bytes = (4.0 if settings.compact else 8.0) * new_draws * width
    if job.address.local:
        folder = next(
            path for path in (Path(job.address.url), *Path(job.address.url).parents) if path.exists()
        )
        needed, free = draw_bytes + (simulation_bytes if fresh else 0), shutil.disk_usage(folder).free
        if needed > free:
            raise Error(
                f"The store would need about {_size(needed)} more ({_size(simulation_bytes)} of simulations "
                f"and {_size(draw_bytes)} of draws), but its disk has {_size(free)} free. Ask for "
                "fewer simulations, chains or draws (`thin` keeps fewer), or use another disk."
            )
    # A plate is pooled or thinned before a fit, so it counts as one member.
    columns = sum(
        v.size // (graph.plate_of[v.name].size if v.name in graph.plate_of else 1)
        for v in job.schema.variables
    )
    slab = min(grid.chunk_columns, max((math.prod(output["shape"]) for output in job.layout[0]), default=1))
    needs = {
        "fitting (fewer simulations)": settings.simulations * (min(columns, stored_values) + 2),
        "one shard (a smaller shard_size)": min(job.shard_rows, settings.simulations) * stored_values,
        "starting the chains (fewer chains)": grid.chains * grid.block_datasets * job.schema.width,
        "summarising (fewer chains or draws)": grid.chains * settings.draws * grid.block_datasets * slab,
    }
    what = max(needs, key=needs.__getitem__)
    if (needed := 8.0 * _WORKING_COPIES * needs[what]) > memory:
        raise Error(
            f"One worker would need about {_size(needed)} of memory, but there is {_size(memory)}. The "
            f"cause, and the remedy: {what}."
        )
    check_shard_count(settings.simulations * job.problem.simulation_sets, job.shard_rows)


def check_shard_count(simulations: int, shard_rows: int) -> None:
    if (shards := simulations // shard_rows) > _MOST_SHARDS:
        raise Error(
            f"The run would have {shards:,} shards, and the limit is {_MOST_SHARDS:,}. Ask for fewer "
            "simulations, or raise shard_size in a new store."
        )


def check_prediction_size(graph: Graph, count: int, rows: int) -> None:
    """The draws of `lf.simulate` and `lf.predict` are gathered in this process, in parts and then whole."""
    scalars = sum(math.prod(prior.shape) for prior in graph.priors.values())
    scalars += rows * len(graph.table.outputs) if graph.table else 1
    check_memory_for(count, scalars)


def check_memory_for(count: int, scalars: int) -> None:
    if (needed := 2 * 8.0 * count * scalars) > (memory := psutil.virtual_memory().total):
        raise Error(
            f"{count:,} draws of {scalars:,} or more values each would need about {_size(needed)} of "
            f"memory, but there is {_size(memory)}. Ask for fewer."
        )
