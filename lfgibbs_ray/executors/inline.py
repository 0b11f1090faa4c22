"""This executor does everything in the calling process, so that a run needs no Ray and can be debugged."""

import random
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from lfgibbs_ray.arrays import Arrays
from lfgibbs_ray.executors.machines import note_machine, unlike_machines
from lfgibbs_ray.notes import BlockNotes, Finding
from lfgibbs_ray.pipeline.chains import REPORT_SECONDS, Block
from lfgibbs_ray.pipeline.executor import Executor, K, Kind, T, Task
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.progress import ChainMeter, Meter
from lfgibbs_ray.pipeline.serving import LocalSource
from lfgibbs_ray.pipeline.trial import Trial, run_trial


@contextmanager
def _like_a_worker() -> Iterator[None]:
    """Use one thread, so that sums round as on Ray. The work seeds the global generators, so restore them."""
    numpy_state, python_state = np.random.get_state(), random.getstate()
    try:
        with threadpool_limits(1):
            yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)


class InlineExecutor(Executor):
    def memory(self) -> float:
        return psutil.virtual_memory().total

    def cpus(self) -> int:
        return 1

    def try_problem(self, problem: Problem, inputs: Arrays | None, meter: Meter) -> Trial:
        with _like_a_worker():
            return run_trial(lambda: problem, inputs, isolate=False)

    def check_nodes(self, job: Job) -> list[Finding]:
        note_machine(job)
        return unlike_machines(job)

    def run_tasks(self, job: object, tasks: Mapping[K, Task[T]], kind: Kind, meter: Meter) -> dict[K, T]:
        results = {}
        with _like_a_worker():
            for key, task in tasks.items():
                results[key] = task.function(job, *task.arguments)
                meter.done += task.size
                meter.refresh()
        return results

    def run_chains(
        self, job: Job, round_index: int, reached: Mapping[int, int], meter: ChainMeter
    ) -> dict[int, BlockNotes]:
        notes = {}
        with _like_a_worker():
            for index in reached:
                block = Block(job, round_index, index, LocalSource(job, round_index, index))
                while block.done < block.total:
                    block.advance(REPORT_SECONDS)
                    meter.reach(index, block.done)
                    meter.refresh()
                notes[index] = block.notes()
        return notes

    def release(self) -> None:
        """This executor holds nothing to release."""
