"""Data from the prior, or from a posterior. It needs no store, and runs on any executor."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Arrays, join_rows, take_rows
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.pipeline.executor import Executor, Task
from lfgibbs_ray.pipeline.progress import Progress
from lfgibbs_ray.simulation.forwards import simulate_table
from lfgibbs_ray.simulation.simulator import Simulator
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream

_CELLS_PER_TASK, _TASKS_WANTED, _FEWEST_DRAWS = 1_000_000, 8, 25


@dataclass(frozen=True)
class Prediction:
    """What is not `given`, and the `unknown` members of what is, come from the priors.

    The last three are those of `simulate_table`.
    """

    graph: Graph
    count: int
    seed: int
    given: Arrays
    unknown: Arrays
    outputs: Arrays
    anew: bool = True
    first: int = 0


def _some(prediction: Prediction, start: int, stop: int, *, isolate: bool = False) -> Arrays:
    graph, streams = prediction.graph, partial(stream, prediction.seed, Stage.PREDICTION, start)
    values = graph.draw(
        streams(0), stop - start, take_rows(prediction.given, slice(start, stop)), prediction.unknown
    )
    if graph.table:
        seed_global_state(rng := streams(1))
        data = simulate_table(
            graph, values, prediction.outputs, rng, anew=prediction.anew, first=prediction.first
        )
    else:
        data = Simulator(graph).run(partial(streams, 1), values, None, isolate=isolate).summaries
    recorded = [own.name for own in graph.scope.recorded]
    derived = graph.scope.with_derived(values, recorded)
    return {name: derived[name] for name in (*graph.declared, *recorded)} | data


def predicted(prediction: Prediction, executor: Executor) -> Arrays:
    graph, count = prediction.graph, prediction.count
    cells = (graph.table.size if graph.table else 0) + sum(
        int(np.prod(p.shape)) for p in graph.priors.values()
    )
    each = max(min(max(count // _TASKS_WANTED, _FEWEST_DRAWS), _CELLS_PER_TASK // cells), 1)
    spans = [(start, min(start + each, count)) for start in range(0, count, each)]
    with Progress(False).meter("simulating", count) as meter:
        parts = executor.run_tasks(
            prediction, {span: Task(_some, span) for span in spans}, "simulates", meter
        )
    return join_rows([parts[span] for span in spans])
