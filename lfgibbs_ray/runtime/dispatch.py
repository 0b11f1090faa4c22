"""The driver's hands: it runs lists of work on tasks, on conditional actors and on chain actors."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import psutil
import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from lfgibbs_ray.arrays import Arrays, Json
from lfgibbs_ray.errors import Error, listed
from lfgibbs_ray.runtime import actors, work
from lfgibbs_ray.runtime.chains import Advance
from lfgibbs_ray.runtime.job import Job
from lfgibbs_ray.runtime.progress import Reporter, Stage
from lfgibbs_ray.runtime.scheduler import ActorPool, Capacity, Failures, TaskSlots, run_all
from lfgibbs_ray.runtime.session import Embedded
from lfgibbs_ray.runtime.shipping import Shipment, pack
from lfgibbs_ray.runtime.trial import Trial

_QUIET = Reporter(visible=False)


def largest_memory() -> float:
    """Of any one machine that could do the work."""
    nodes = [node["Resources"].get("memory", 0) for node in ray.nodes() if node["Alive"]]
    return max(psutil.virtual_memory().total, *nodes)


def try_recipe(recipe: Shipment, table: Arrays | None, reporter: Reporter) -> Trial:
    found: list[Trial] = []
    failures = Failures("The trial of the simulator")

    def submit(_: Any, item: int) -> Any:
        return actors.trial_task.remote(recipe, table, isolate=failures.losses[item] > 0)

    def accept(_: int, trial: Trial) -> bool:
        found.append(trial)
        return True

    with reporter.stage("trying the model", 1) as stage:
        run_all([0], TaskSlots(Capacity(None)), submit, accept, failures, stage.refresh)
        stage.done = 1
    return found[0]


class Dispatcher:
    def __init__(self, job: Job, cpus: int | None, reporter: Reporter = _QUIET) -> None:
        self.job, self.reporter, self.capacity = job, reporter, Capacity(cpus)
        self.shipment = ray.put(pack(job))
        self.spare = Embedded.spare_actors or {}
        create = actors.ConditionalActor.remote  # type: ignore[attr-defined]
        self.conditionals = ActorPool(
            create, self.shipment, self.capacity.present, self.spare.get("conditional")
        )

    def _chain_pool(self) -> ActorPool:
        """On a Ray of our own the driver alone counts the CPUs, so that a spare actor holds none."""
        create = actors.ChainActor.options(num_cpus=0 if self.spare else 1).remote  # type: ignore[attr-defined]
        limit = self.capacity.present if self.spare else self.capacity.demand
        return ActorPool(create, self.shipment, limit, self.spare.get("chain"))

    def close(self) -> None:
        self.conditionals.close()

    def check_nodes(self) -> None:
        """Every node must see this writer's own token in the store."""
        asked = {}
        for node in (node for node in ray.nodes() if node["Alive"]):
            here = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
            asked[
                actors.task.options(num_cpus=0, scheduling_strategy=here).remote(
                    self.shipment, work.sees_store
                )
            ] = node
        blind, causes = [], ""
        for reference, node in asked.items():
            try:
                sees = ray.get(reference)
            except RayError as error:
                # A node that is lost just now says nothing about the store.
                sees = not (isinstance(error, RayTaskError) and isinstance(error.cause, Error))
                causes = "" if sees else f" One says: {error.cause}"  # type: ignore[attr-defined]
            blind += [] if sees else [node["NodeManagerAddress"]]
        if blind:
            raise Error(
                f"The nodes {listed(blind)} do not see the store {self.job.address}.{causes} Put it on a "
                "file system that every node mounts at the same path, or on s3:// with credentials on "
                "every node."
            )

    def _each(
        self, name: str, items: Mapping[Any, int], done: int, workers: Any, submit: Callable[..., Any]
    ) -> dict[Any, Any]:
        results: dict[Any, Any] = {}
        if not items:
            return results
        failures = Failures(name.capitalize())
        with self.reporter.stage(name, done + sum(items.values()), done) as stage:

            def accept(item: Any, result: Any) -> bool:
                results[item] = result
                stage.done += items[item]
                return True

            run_all(
                items,
                workers,
                lambda worker, item: submit(worker, item, failures.losses[item]),
                accept,
                failures,
                stage.refresh,
            )
        return results

    def tasks(
        self,
        name: str,
        function: Callable[..., Any],
        items: Mapping[Any, int],
        done: int = 0,
        *,
        simulates: bool = False,
    ) -> dict[Any, Any]:
        """`items` maps each task's arguments to its share of the progress bar.

        A task that `simulates` and keeps losing its process runs the simulator in a child, to tell
        a simulator that crashes from a worker that was killed.
        """

        def submit(_: Any, arguments: Sequence[Any], losses: int) -> Any:
            return actors.task.remote(
                self.shipment, function, *arguments, **({"isolate": losses >= 2} if simulates else {})
            )

        return self._each(name, items, done, TaskSlots(self.capacity), submit)

    def calls(self, name: str, calls: Sequence[tuple[Any, ...]], done: int = 0) -> dict[Any, Any]:
        """Each call is a function of the workspace, and its other arguments."""

        def submit(_: Any, call: Sequence[Any], losses: int) -> Any:
            return actors.task.remote(self.shipment, *call)

        return self._each(name, dict.fromkeys(calls, 1), done, TaskSlots(self.capacity), submit)

    def on_conditionals(self, name: str, calls: Sequence[tuple[Any, ...]], done: int = 0) -> dict[Any, Any]:
        """Like `calls`, on the conditional actors."""
        return self._each(
            name,
            dict.fromkeys(calls, 1),
            done,
            self.conditionals,
            lambda actor, call, _: actor.work.remote(*call),
        )

    def run_chains(
        self, name: str, round_index: int, reached: Mapping[int, int], total: int, served: bool
    ) -> dict[int, Json]:
        """Bring every block from the sweep it has `reached` to `total`. Returns their last notes."""
        unfinished = [block for block, sweeps in reached.items() if sweeps < total]
        if not unfinished:
            return {}
        pool = self._chain_pool()
        with self.reporter.stage(name, total * len(reached), sum(reached.values())) as stage:
            chains = _ChainStage(self.conditionals if served else None, round_index, dict(reached), stage)
            try:
                run_all(unfinished, pool, chains.submit, chains.accept, chains.failures, stage.refresh)
            finally:
                pool.close()
        return chains.notes


class _ChainStage:
    def __init__(
        self, servers: ActorPool | None, round_index: int, reached: dict[int, int], stage: Stage
    ) -> None:
        self.servers, self.round_index, self.stage = servers, round_index, stage
        self.reached, self.committed = reached, dict(reached)
        self.failures = Failures("A block of chains")
        self.waiting: dict[int, float] = {}
        self.seats: dict[int, int] = {}
        self.notes: dict[int, Json] = {}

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

    def accept(self, block: int, advance: Advance) -> bool:
        self.stage.done += advance.sweeps - self.reached[block]
        self.reached[block], self.waiting[block] = advance.sweeps, advance.waiting
        if advance.committed > self.committed[block]:
            self.committed[block] = advance.committed
            self.failures.clear(block)
        if advance.finished:
            self.notes[block] = advance.notes
            self.waiting.pop(block)
            self.seats.pop(block, None)
        return advance.finished
