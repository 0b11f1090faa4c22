"""The driver bounds the work in flight, retries lost work, and stops a run that keeps failing."""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Collection, Hashable, Iterable
from contextlib import suppress
from typing import Any, Protocol

import ray
from ray.exceptions import RayError, RayTaskError

from lfgibbs_ray.errors import Error

# A worker can be lost by chance, but an exception is likely to recur, so it gets fewer attempts.
_MOST_LOSSES, _MOST_EXCEPTIONS = 6, 3
_MOST_FAILED_STARTS = 12  # This is added to the pool's size, since a lost node can fail every start at once.
_log = logging.getLogger("lfgibbs_ray")


def _ready(references: Collection[Any]) -> list[Any]:
    return ray.wait(list(references), num_returns=len(references), timeout=0)[0] if references else []


class Capacity:
    """This counts the CPUs that a run may use, as nodes come and go."""

    def __init__(self, cpus: int | None) -> None:
        self.cpus, self._total, self._read_at = cpus, 0, -1e9

    def present(self) -> int:
        if time.monotonic() - self._read_at > 2:
            self._total, self._read_at = int(ray.cluster_resources().get("CPU", 0)), time.monotonic()
        return max(1, min(self._total, self.cpus or self._total))

    def demand(self) -> int:
        """Return how much work to submit. A queue keeps workers busy, and makes an autoscaler add nodes."""
        present = self.present()
        if self.cpus and self.cpus < self._total:
            return self.cpus
        return min(2 * present + 2, 2 * (self.cpus or 10**9))


class Workers(Protocol):
    def take(self, wanted: int) -> Any:
        """Return a free worker, or None. `wanted` is how many workers could be kept busy."""

    def give_back(self, worker: Any, *, broken: bool) -> None: ...

    def starting(self) -> list[Any]:
        """Return references that resolve when another worker may be free."""


class TaskSlots:
    def __init__(self, capacity: Capacity) -> None:
        self.capacity, self.busy = capacity, 0

    def take(self, wanted: int) -> Any:
        if self.busy >= self.capacity.demand():
            return None
        self.busy += 1
        return True

    def give_back(self, worker: Any, *, broken: bool) -> None:
        self.busy -= 1

    def starting(self) -> list[Any]:
        return []


class ActorPool:
    """An actor gets work only once it runs, so one that never finds a CPU holds nothing up."""

    def __init__(
        self, create: Callable[[], Any], shipment: Any, limit: Callable[[], int], spare: list[Any] | None
    ) -> None:
        """If there is a list of `spare` actors, the pool takes from it first and returns actors to it."""
        self.create, self.shipment, self.limit, self.spare = create, shipment, limit, spare
        self.idle: list[Any] = []
        self.busy: list[Any] = []
        self._starting: dict[Any, Any] = {}
        self._failed_starts = 0

    def resize(self, wanted: int) -> None:
        for reference in _ready(self._starting):
            actor = self._starting.pop(reference)
            try:
                ray.get(reference)
            except RayError as error:
                ray.kill(actor)
                self._failed_starts += 1
                if self._failed_starts > _MOST_FAILED_STARTS + self.limit():
                    raise Error(f"Actors keep failing to start. The last cause:\n{error}") from None
            else:
                self.idle.append(actor)
                self._failed_starts = 0
        missing = min(wanted, self.limit()) - len(self.idle) - len(self.busy) - len(self._starting)
        for _ in range(missing):
            actor = self.spare.pop() if self.spare else self.create()
            self._starting[actor.join.remote(self.shipment)] = actor
        for _ in range(min(-missing, len(self._starting))):
            self._retire(self._starting.popitem()[1])

    def _retire(self, actor: Any) -> None:
        if self.spare is None:
            ray.kill(actor)
        else:
            self.spare.append(actor)

    def take(self, wanted: int) -> Any:
        self.resize(wanted)
        if not self.idle:
            return None
        self.busy.append(self.idle.pop())
        return self.busy[-1]

    def give_back(self, worker: Any, *, broken: bool) -> None:
        self.busy.remove(worker)
        if broken:
            ray.kill(worker)
        else:
            self.idle.append(worker)

    def starting(self) -> list[Any]:
        return list(self._starting)

    def drop_dead(self) -> None:
        """Remove dead actors. The driver would not hear of the death of one that only other actors call."""
        for actor, reference in [(actor, actor.ping.remote()) for actor in self.idle]:
            try:
                ray.get(reference)
            except RayError:
                self.idle.remove(actor)
                ray.kill(actor)

    def close(self) -> None:
        for actor in self.busy:
            ray.kill(actor)
        for actor in (*self._starting.values(), *self.idle):
            self._retire(actor)
        self.idle, self.busy, self._starting = [], [], {}


class Failures:
    """This counts each piece of work's failures since it last made progress."""

    def __init__(self, what: str) -> None:
        self.what = what
        self.losses: Counter[Hashable] = Counter()
        self.exceptions: Counter[Hashable] = Counter()

    def clear(self, item: Hashable) -> None:
        self.losses.pop(item, None)
        self.exceptions.pop(item, None)

    def note(self, item: Hashable, error: RayError) -> None:
        cause = error.cause if isinstance(error, RayTaskError) else error
        if isinstance(cause, Error):
            raise Error(str(cause)) from None
        lost = isinstance(cause, RayError)
        counts, most = (self.losses, _MOST_LOSSES) if lost else (self.exceptions, _MOST_EXCEPTIONS)
        counts[item] += 1
        if counts[item] >= most:
            raise Error(
                f"{self.what} failed {most} times in a row, so the run stops. What is committed is kept: "
                "once the cause is removed, the same call resumes. A process that dies may be short of "
                f"memory. The last cause:\n{error}"
            ) from None
        _log.info("%s is tried again after: %s", self.what, error)


def run_all(
    items: Iterable[Any],
    workers: Workers,
    submit: Callable[[Any, Any], Any],
    accept: Callable[[Any, Any], bool],
    failures: Failures,
    tick: Callable[[], None] = lambda: None,
) -> None:
    """Run every item. `submit(worker, item)` is repeated until `accept(item, result)` returns True."""
    queue, running = deque(items), {}  # type: ignore[var-annotated]
    try:
        while queue or running:
            while queue and (worker := workers.take(len(queue) + len(running))) is not None:
                item = queue.popleft()
                running[submit(worker, item)] = worker, item
            ray.wait([*running, *(workers.starting() if queue else ())], timeout=0.5)
            for reference in _ready(running):
                worker, item = running.pop(reference)
                try:
                    result = ray.get(reference)
                except RayError as error:
                    workers.give_back(worker, broken=True)
                    failures.note(item, error)
                    queue.appendleft(item)
                    continue
                if accept(item, result):
                    workers.give_back(worker, broken=False)
                else:
                    running[submit(worker, item)] = worker, item
            tick()
    finally:
        for reference, (worker, _) in running.items():
            if worker is True:  # This is a task. An actor's work ends when its pool closes.
                with suppress(Exception):
                    ray.cancel(reference, force=True)
