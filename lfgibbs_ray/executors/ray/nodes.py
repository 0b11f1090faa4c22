"""This module checks that every node sees the store before any work, and spreads actors over the nodes."""

import time
from collections import Counter
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from lfgibbs_ray.errors import Error, listed
from lfgibbs_ray.executors.machines import note_machine
from lfgibbs_ray.executors.ray import actors
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.store import lease

_VISIBILITY_SECONDS = 5.0  # A network file system may take this long to show a new file.


def _sees_store(job: Job) -> bool:
    assert job.writer is not None
    deadline = time.monotonic() + _VISIBILITY_SECONDS
    while not lease.sees_writer(job.store.backend, *job.writer):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.5)
    note_machine(job)
    return True


class ByCpus:
    """This places each new actor on the node that has the fewest actors for its CPUs."""

    def __init__(self) -> None:
        self.placed: Counter[str] = Counter()

    def next_node(self) -> Any:
        cpus = {node["NodeID"]: node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"]}
        if not (offering := [node for node, count in cpus.items() if count]):
            return "DEFAULT"
        chosen = min(offering, key=lambda node: (self.placed[node] + 0.5) / cpus[node])
        self.placed[chosen] += 1
        return NodeAffinitySchedulingStrategy(chosen, soft=True)


def require_store_on_every_node(job: Job, shipment: Any) -> None:
    """Raise an error unless every node sees this writer's token in the store."""
    asked = {}
    for node in (node for node in ray.nodes() if node["Alive"]):
        here = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
        asked[actors.task.options(num_cpus=0, scheduling_strategy=here).remote(shipment, _sees_store)] = node
    without_store, causes = [], ""
    for reference, node in asked.items():
        try:
            sees = ray.get(reference)
        except RayError as error:
            # A node that is lost just now says nothing about the store.
            sees = not (isinstance(error, RayTaskError) and isinstance(error.cause, Error))
            causes = "" if sees else f" One says: {error.cause}"  # type: ignore[attr-defined]
        without_store += [] if sees else [node["NodeManagerAddress"]]
    if without_store:
        raise Error(
            f"The nodes {listed(without_store)} do not see the store {job.address}.{causes} Put it on a "
            "file system that every node mounts at the same path, or on s3:// with credentials on "
            "every node."
        )
