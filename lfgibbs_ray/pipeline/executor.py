"""This is all that the pipeline asks of the place where its work runs. The two places are in `executors/`."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, Literal, Protocol, TypeVar

from lfgibbs_ray.arrays import Arrays
from lfgibbs_ray.notes import BlockNotes, Finding
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.progress import ChainMeter, Meter
from lfgibbs_ray.pipeline.trial import Trial

K = TypeVar("K", bound=Hashable)
T = TypeVar("T", covariant=True)
# A task that "simulates" also takes `isolate`, and one that "fits" may spread its trials over idle CPUs.
Kind = Literal["plain", "simulates", "fits"]


@dataclass(frozen=True)
class Task(Generic[T]):
    """A task calls `function(job, *arguments)`, and may be repeated. `size` is its share of a meter."""

    function: Callable[..., T]
    arguments: tuple[Any, ...] = ()
    size: int = 1


class Executor(Protocol):
    def memory(self) -> float:
        """Return the bytes of memory of the largest machine that could do the work."""

    def cpus(self) -> int:
        """Count the CPUs that could work just now."""

    def try_problem(self, problem: Problem, inputs: Arrays | None, meter: Meter) -> Trial: ...

    def check_nodes(self, job: Job) -> list[Finding]:
        """Refuse machines that cannot do this job. Return warnings about those that can."""

    def run_tasks(self, job: object, tasks: Mapping[K, Task[T]], kind: Kind, meter: Meter) -> dict[K, T]:
        """`job` is whatever the tasks take first. Workers get it once, however many tasks there are."""

    def run_chains(
        self, job: Job, round_index: int, reached: Mapping[int, int], meter: ChainMeter
    ) -> dict[int, BlockNotes]:
        """Bring each of these blocks from the sweep that it has `reached` to the round's last."""

    def release(self) -> None:
        """Let go of whatever is held for the latest job."""
