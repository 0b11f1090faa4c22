"""The pipeline's work, as Ray tasks and on conditional and chain actors."""

import math
from collections.abc import Mapping
from typing import Any

import psutil
import ray

from lfgibbs_ray.arrays import Arrays
from lfgibbs_ray.executors.machines import note_machine, unlike_machines
from lfgibbs_ray.executors.ray import actors
from lfgibbs_ray.executors.ray.connection import Embedded, callers_environment
from lfgibbs_ray.executors.ray.nodes import require_store_on_every_node
from lfgibbs_ray.executors.ray.scheduler import ActorPool, Capacity, Failures, TaskSlots, run_all
from lfgibbs_ray.executors.ray.shipping import pack
from lfgibbs_ray.notes import BlockNotes
from lfgibbs_ray.pipeline.executor import Executor, K, Kind, T, Task
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.progress import Meter
from lfgibbs_ray.pipeline.trial import Trial


class RayExecutor(Executor):
    def __init__(self, cpus: int | None) -> None:
        self.capacity, self.spare = Capacity(cpus), Embedded.spare_actors or {}
        self.environment = callers_environment()
        self._checked: Job | None = None
        self._held: tuple[object, Any, ActorPool] | None = None

    def _hold(self, job: object) -> tuple[Any, ActorPool]:
        """The job as workers receive it, and its conditional actors."""
        if self._held is None or self._held[0] is not job:
            self.release()
            shipment = ray.put(pack(job, self.environment))
            create = actors.ConditionalActor.remote  # type: ignore[attr-defined]
            pool = ActorPool(create, shipment, self.capacity.present, self.spare.get("conditional"))
            self._held = job, shipment, pool
        return self._held[1:]

    def release(self) -> None:
        if self._held:
            self._held[2].close()

    def memory(self) -> float:
        nodes = [node["Resources"].get("memory", 0) for node in ray.nodes() if node["Alive"]]
        return max(psutil.virtual_memory().total, *nodes)

    def try_problem(self, problem: Problem, table: Arrays | None, meter: Meter) -> Trial:
        found: list[Trial] = []
        shipment, failures = pack(problem, self.environment), Failures("The trial of the simulator")

        def submit(_: Any, item: int) -> Any:
            return actors.trial_task.remote(shipment, table, isolate=failures.losses[item] > 0)

        def accept(_: int, trial: Trial) -> bool:
            found.append(trial)
            return True

        run_all([0], TaskSlots(Capacity(None)), submit, accept, failures, meter.refresh)
        return found[0]

    def check_nodes(self, job: Job) -> list[str]:
        if self._checked is not job:  # asked again, it only adds the nodes that have worked since
            require_store_on_every_node(job, self._hold(job)[0])
            note_machine(job, computes=False)
            self._checked = job
        return unlike_machines(job)

    def run_tasks(self, job: object, tasks: Mapping[K, Task[T]], kind: Kind, meter: Meter) -> dict[K, T]:
        (shipment, conditionals), failures = self._hold(job), Failures(meter.name.capitalize())
        results: dict[K, T] = {}

        def submit(worker: Any, key: K) -> Any:
            task = tasks[key]
            if kind == "fits":
                return worker.work.remote(task.function, *task.arguments)
            # A child process tells a simulator that crashes from a worker that was killed.
            options = {"isolate": failures.losses[key] >= 2} if kind == "simulates" else {}
            return actors.task.remote(shipment, task.function, *task.arguments, **options)

        def accept(key: K, result: Any) -> bool:
            results[key] = result
            meter.done += tasks[key].size
            return True

        workers = conditionals if kind == "fits" else TaskSlots(self.capacity)
        run_all(tasks, workers, submit, accept, failures, meter.refresh)
        return results

    def run_chains(
        self, job: Job, round_index: int, reached: Mapping[int, int], meter: Meter
    ) -> dict[int, BlockNotes]:
        shipment, conditionals = self._hold(job)
        # On a Ray of our own the driver alone counts the CPUs, so that a spare actor holds none.
        create = actors.ChainActor.options(num_cpus=0 if self.spare else 1).remote  # type: ignore[attr-defined]
        limit = self.capacity.present if self.spare else self.capacity.demand
        pool = ActorPool(create, shipment, limit, self.spare.get("chain"))
        servers = conditionals if job.sweep(round_index).learners else None
        chains = _RunningBlocks(servers, round_index, dict(reached), meter)
        try:
            run_all(reached, pool, chains.submit, chains.accept, chains.failures, meter.refresh)
        finally:
            pool.close()
        return chains.notes


class _RunningBlocks:
    def __init__(
        self, servers: ActorPool | None, round_index: int, reached: dict[int, int], meter: Meter
    ) -> None:
        self.servers, self.round_index, self.meter = servers, round_index, meter
        self.reached, self.committed = reached, dict(reached)
        self.failures = Failures("A block of chains")
        self.waiting: dict[int, float] = {}
        self.seats: dict[int, int] = {}
        self.notes: dict[int, BlockNotes] = {}

    def _server(self, block: int) -> Any:
        """As many replicas as there are chain actors waiting on one at any moment."""
        if self.servers is None:
            return None
        if self.failures.losses[block]:
            self.servers.drop_dead()
        self.servers.resize(max(1, math.ceil(sum(self.waiting.values()) - 0.1)))
        while not self.servers.idle:
            ray.wait(self.servers.starting(), timeout=0.5)
            self.servers.resize(1)
        if block not in self.seats:
            self.seats[block] = min(set(range(len(self.seats) + 1)) - set(self.seats.values()))
        return self.servers.idle[self.seats[block] % len(self.servers.idle)]

    def submit(self, actor: Any, block: int) -> Any:
        return actor.advance.remote(self.round_index, block, self._server(block))

    def accept(self, block: int, advance: actors.Advance) -> bool:
        self.meter.done += advance.sweeps - self.reached[block]
        self.reached[block], self.waiting[block] = advance.sweeps, advance.waiting
        if advance.committed > self.committed[block]:
            self.committed[block] = advance.committed
            self.failures.clear(block)
        if advance.final:
            self.notes[block] = advance.final
            self.waiting.pop(block)
            self.seats.pop(block, None)
        return advance.final is not None
