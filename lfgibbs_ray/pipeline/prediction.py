"""This simulates data from the prior or from a posterior. It needs no store, and runs on any executor."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Arrays, join_rows, take_rows
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.scope import Scope
from lfgibbs_ray.pipeline.executor import Executor, Task
from lfgibbs_ray.pipeline.limits import check_memory_for
from lfgibbs_ray.pipeline.progress import Progress
from lfgibbs_ray.prediction.forwards import RowSimulator
from lfgibbs_ray.simulation.simulator import Simulator
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream

_UNCHECKED_DRAWS = 10_000  # Beside so many, a few more to measure their size cost nothing.
# A few tasks keep the CPUs busy. Each should be worth its overhead, and its result must fit in memory.
_TASKS_WANTED, _FEWEST_DRAWS, _CELLS_PER_TASK = 8, 25, 1_000_000


@dataclass(frozen=True)
class Prediction:
    """What is not `given`, and the `unknown` members of what is, come from the priors.

    `scope` computes the recorded derived values. If the model has a table, `forwards` simulates its rows.
    """

    graph: Graph
    scope: Scope
    count: int
    seed: int
    given: Arrays
    unknown: Arrays
    forwards: RowSimulator | None = None


def _predict_span(prediction: Prediction, start: int, stop: int, *, isolate: bool = False) -> Arrays:
    graph, streams = prediction.graph, partial(stream, prediction.seed, Stage.PREDICTION, start)
    values = graph.draw(
        streams(0), stop - start, take_rows(prediction.given, slice(start, stop)), prediction.unknown
    )
    if forwards := prediction.forwards:
        seed_global_state(rng := streams(1))
        data = forwards(values, np.arange(start, stop), rng)
    else:
        data = Simulator(graph).run(partial(streams, 1), values, None, isolate=isolate).summaries
    recorded = [derived.name for derived in graph.scope.recorded]
    derived = prediction.scope.with_derived(values, recorded)
    return {name: derived[name] for name in (*graph.declared, *recorded)} | data


def predicted(prediction: Prediction, executor: Executor) -> Arrays:
    graph, count = prediction.graph, prediction.count
    cells = (prediction.forwards.rows_computed if prediction.forwards else 0) + sum(
        int(np.prod(p.shape)) for p in graph.priors.values()
    )
    each = max(min(max(count // _TASKS_WANTED, _FEWEST_DRAWS), _CELLS_PER_TASK // cells), 1)
    spans = [(start, min(start + each, count)) for start in range(0, count, each)]
    with Progress(False).meter("simulating", count) as meter:
        tasks = {span: Task(_predict_span, span) for span in spans}
        if not prediction.forwards and count > _UNCHECKED_DRAWS:
            # Only a result shows how much a simulator of whole data sets returns.
            (tried,) = executor.run_tasks(
                prediction, {0: Task(_predict_span, (0, _FEWEST_DRAWS))}, "simulates", meter
            ).values()
            check_memory_for(count, sum(value[0].size for value in tried.values()))
        parts = executor.run_tasks(prediction, tasks, "simulates", meter)
    return join_rows([parts[span] for span in spans])
