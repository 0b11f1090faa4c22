"""This executor runs the pipeline's tasks and chains on Ray, and keeps the actors that serve the fits."""

import math
from collections.abc import Mapping
from contextlib import closing, nullcontext
from typing import Any

import psutil
import ray

from lfgibbs_ray.arrays import Arrays
from lfgibbs_ray.executors.machines import note_machine, unlike_machines
from lfgibbs_ray.executors.ray import actors
from lfgibbs_ray.executors.ray.connection import Embedded, callers_environment
from lfgibbs_ray.executors.ray.nodes import ByCpus, require_store_on_every_node
from lfgibbs_ray.executors.ray.scheduler import ActorPool, Capacity, Failures, TaskSlots, run_all
from lfgibbs_ray.executors.ray.shipping import pack
from lfgibbs_ray.notes import BlockNotes, Finding
from lfgibbs_ray.pipeline.chains import REPORT_SECONDS
from lfgibbs_ray.pipeline.executor import Executor, K, Kind, T, Task
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.progress import ChainMeter, Meter
from lfgibbs_ray.pipeline.serving import served_by_actors
from lfgibbs_ray.pipeline.trial import Trial

# `ps` and Ray's dashboard show these titles.
_TITLES = {"plain": "task", "simulates": "simulate", "fits": "fit"}
_CPUS_TO_SPREAD = 3  # With fewer CPUs for each fit, running its candidates in parallel gains too little.
_MOST_REPORTS_A_SECOND = 50  # The driver handles every block's report, and must keep up.


class RayExecutor(Executor):
    def __init__(self, cpus: int | None) -> None:
        self.capacity, self.spare = Capacity(cpus), Embedded.spare_actors or {}
        self.environment = callers_environment()
        self._checked: Job | None = None
        self._held: tuple[object, Any, ActorPool] | None = None

    def _hold(self, job: object) -> tuple[Any, ActorPool]:
        """Return the job as workers receive it, and its conditional actors. Both are kept for reuse."""
        if self._held is None or self._held[0] is not job:
            self.release()
            shipment = ray.put(pack(job, self.environment))
            options, places = actors.ConditionalActor.options, ByCpus()  # type: ignore[attr-defined]

            def create() -> Any:
                return options(scheduling_strategy=places.next_node()).remote()

            pool = ActorPool(create, shipment, self.capacity.present, self.spare.get("conditional"))
            self._held = job, shipment, pool
        return self._held[1:]

    def release(self) -> None:
        if self._held:
            self._held[2].close()

    def memory(self) -> float:
        nodes = [node["Resources"].get("memory", 0) for node in ray.nodes() if node["Alive"]]
        return max(psutil.virtual_memory().total, *nodes)

    def cpus(self) -> int:
        return self.capacity.present()

    def try_problem(self, problem: Problem, inputs: Arrays | None, meter: Meter) -> Trial:
        trials: list[Trial] = []
        shipment, failures = pack(problem, self.environment), Failures("The trial of the simulator")

        def submit(worker: Any, item: int) -> Any:
            remote = (worker.try_problem if self.spare else actors.trial_task).remote
            return remote(shipment, inputs, isolate=failures.losses[item] > 0)

        def accept(_: int, trial: Trial) -> bool:
            trials.append(trial)
            return True

        with closing(self._chain_actors(None)) if self.spare else nullcontext() as pool:
            if pool:
                pool.resize(2)  # Every run needs a second actor, which can do its imports meanwhile.
            run_all([0], pool or TaskSlots(Capacity(None)), submit, accept, failures, meter.refresh)
        return trials[0]

    def check_nodes(self, job: Job) -> list[Finding]:
        if self._checked is not job:  # A later call only adds the machines that have worked since.
            if not self.spare:  # An embedded Ray's only node is this machine.
                require_store_on_every_node(job, self._hold(job)[0])
            note_machine(job, computes=False)
            self._checked = job
        return unlike_machines(job)

    def run_tasks(self, job: object, tasks: Mapping[K, Task[T]], kind: Kind, meter: Meter) -> dict[K, T]:
        shipment, failures = self._hold(job)[0], Failures(meter.name.capitalize())
        results: dict[K, T] = {}
        spread = kind == "fits" and self.cpus() >= _CPUS_TO_SPREAD * len(tasks)
        on_actors = bool(self.spare) and not spread

        def submit(worker: Any, key: K) -> Any:
            task, options = tasks[key], {"spread": spread}
            if kind == "simulates":  # A child process shows whether the simulator is what crashes.
                options["isolate"] = failures.losses[key] >= 2
            remote = (worker.work if on_actors else actors.task).options(name=_TITLES[kind]).remote
            return remote(shipment, task.function, *task.arguments, **options)

        def accept(key: K, result: Any) -> bool:
            results[key] = result
            meter.done += tasks[key].size
            return True

        with closing(self._chain_actors(shipment)) if on_actors else nullcontext() as pool:
            run_all(tasks, pool or TaskSlots(self.capacity), submit, accept, failures, meter.refresh)
        return results

    def _chain_actors(self, shipment: Any) -> ActorPool:
        # On an embedded Ray the driver alone counts the CPUs, so that a spare actor holds none.
        create = actors.ChainActor.options(num_cpus=0 if self.spare else 1).remote  # type: ignore[attr-defined]
        limit = self.capacity.present if self.spare else self.capacity.demand
        return ActorPool(create, shipment, limit, self.spare.get("chain"))

    def run_chains(
        self, job: Job, round_index: int, reached: Mapping[int, int], meter: ChainMeter
    ) -> dict[int, BlockNotes]:
        shipment, conditionals = self._hold(job)
        served = served_by_actors(job, round_index)
        chains = _RunningBlocks(conditionals, served, round_index, reached, meter)
        with closing(self._chain_actors(shipment)) as pool:
            run_all(reached, pool, chains.submit, chains.accept, chains.failures, meter.refresh)
        return chains.notes


def report_seconds(running: int) -> float:
    """Return how long a block runs before it reports, when so many blocks are running."""
    return max(REPORT_SECONDS, running / _MOST_REPORTS_A_SECOND)


class _RunningBlocks:
    def __init__(
        self,
        servers: ActorPool,
        served: set[str],
        round_index: int,
        reached: Mapping[int, int],
        meter: ChainMeter,
    ) -> None:
        self.servers, self.round_index, self.meter = servers, round_index, meter
        self.served, self.committed = served, dict(reached)
        self.failures = Failures("A block of chains")
        self.waiting: dict[int, float] = {}
        self.slots: dict[int, int] = {}
        self.notes: dict[int, BlockNotes] = {}

    def _server(self, block: int) -> Any:
        """Return the block's conditional actor. There are as many as chain actors wait for at any moment."""
        if not self.served:
            return None
        if self.failures.losses[block]:
            self.servers.drop_dead()
        self.servers.resize(max(1, math.ceil(sum(self.waiting.values()) - 0.1)))
        while not self.servers.idle:
            ray.wait(self.servers.starting(), timeout=0.5)
            self.servers.resize(1)
        if block not in self.slots:
            self.slots[block] = min(set(range(len(self.slots) + 1)) - set(self.slots.values()))
        return self.servers.idle[self.slots[block] % len(self.servers.idle)]

    def submit(self, actor: Any, block: int) -> Any:
        self.waiting.setdefault(block, 0.0)
        seconds = report_seconds(len(self.waiting))
        return actor.advance.remote(self.round_index, block, self.served, self._server(block), seconds)

    def accept(self, block: int, advance: actors.Advance) -> bool:
        self.meter.reach(block, advance.sweeps)
        self.waiting[block] = advance.waiting
        if advance.committed > self.committed[block]:
            self.committed[block] = advance.committed
            self.failures.clear(block)
        if advance.final:
            self.notes[block] = advance.final
            self.waiting.pop(block)
            self.slots.pop(block, None)
        return advance.final is not None
