"""These tasks and actors run in Ray's workers. All that they keep is in the store too, so any may be lost."""

import copy
import pickle
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import ray
from threadpoolctl import threadpool_limits

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.conditionals import candidates
from lfgibbs_ray.conditionals.conditional import Server
from lfgibbs_ray.executors.machines import note_machine
from lfgibbs_ray.executors.ray.shipping import Shipment
from lfgibbs_ray.notes import BlockNotes, FitNotes
from lfgibbs_ray.pipeline.chains import Block
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.serving import FitKey, LocalSource, fit_keys, load_fits
from lfgibbs_ray.pipeline.trial import Trial, run_trial

_remote: Any = ray.remote  # Ray's annotations lack options that it documents.
_latest: dict[str, Job] = {}


@dataclass(frozen=True)
class Advance:
    sweeps: int
    committed: int
    waiting: float  # This share of the time was spent waiting for a conditional actor.
    final: BlockNotes | None


def _use_one_thread() -> None:
    """Ray runs one worker to a CPU. More threads would fight, and would change how sums round."""
    threadpool_limits(1)


def _job(shipment: Shipment) -> Job:
    """Unpack the job. Ray reuses a worker for many tasks, so the latest job is kept."""
    if shipment.identity not in _latest:
        _latest.clear()
        job = shipment.unpack()
        _use_one_thread()
        if isinstance(job, Job):  # A prediction has no store.
            note_machine(job)
        _latest[shipment.identity] = job
    return _latest[shipment.identity]


@_remote(max_retries=0)
def _fit_candidate(shipment: Shipment, function: Callable[..., Any], *arguments: Any) -> Any:
    _job(shipment)
    return function(*arguments)


def _fit_in_parallel(shipment: Shipment, function: Callable[..., Any], trials: Sequence[Any]) -> list[Any]:
    shared = ray.put(shipment), ray.put(function)
    return copy.deepcopy(
        ray.get([_fit_candidate.options(name="fit").remote(*shared, *arguments) for arguments in trials])
    )


def _work(
    shipment: Shipment, function: Callable[..., Any], *arguments: Any, spread: bool = False, **options: Any
) -> Any:
    token = candidates.runner.set(partial(_fit_in_parallel, shipment) if spread else candidates.in_turn)
    try:
        return function(_job(shipment), *arguments, **options)
    finally:
        candidates.runner.reset(token)


task = _remote(max_retries=0)(_work)


def _try_problem(shipment: Shipment, inputs: Arrays | None, *, isolate: bool) -> Trial:
    _latest.clear()  # Unpacking will replace the latest job's folder and environment.
    _use_one_thread()
    return run_trial(shipment.unpack, inputs, isolate)


trial_task = _remote(max_retries=0)(_try_problem)


# It reserves no CPU: it works while a chain actor, which has one, waits for it. So no number of
# actors can deadlock.
@_remote(num_cpus=0, enable_task_events=False)
class ConditionalActor:
    """This actor answers chain actors' requests for draws, from the fits in the store."""

    def join(self, shipment: Shipment) -> None:
        self.job = _job(shipment)
        self.loaded: dict[FitKey, tuple[Server, list[FitNotes]]] = {}

    def ping(self) -> None:
        """Do nothing. The call fails if the actor has died."""

    def _load(self, key: FitKey) -> tuple[Server, list[FitNotes]]:
        if key not in self.loaded:
            self.loaded[key] = load_fits(self.job, key)
        return self.loaded[key]

    def notes(self, key: FitKey) -> list[FitNotes]:
        return self._load(key)[1]

    def answer(self, message: bytes) -> bytes:
        """Take and return bytes, since Ray serialises small arrays more slowly than it sends them."""
        key, request = pickle.loads(message)
        conditional, began = self._load(key)[0], time.perf_counter()
        return pickle.dumps((conditional.answer(request), time.perf_counter() - began))

    def forget(self, fits: Sequence[FitKey]) -> None:
        for key in fits:
            self.loaded.pop(key, None)


class _Served:
    """A block gets its learned draws here. A conditional actor and a local copy give the same answer."""

    def __init__(self, job: Job, round_index: int, block: int, served: Collection[str], server: Any) -> None:
        self.job, self.server, self.copies = job, server, LocalSource(job, round_index, block, but=served)
        self.keys = {name: key for name, key in fit_keys(job, round_index, block).items() if name in served}
        self.described: dict[str, list[FitNotes]] = {}
        self.serving = self.round_trips = 0.0

    def notes(self, learner: str) -> Sequence[FitNotes]:
        if learner not in self.keys:
            return self.copies.notes(learner)
        if learner not in self.described:
            self.described[learner] = ray.get(self.server.notes.remote(self.keys[learner]))
        return self.described[learner]

    def answer(self, learner: str, request: Any) -> tuple[Array, ...]:
        if learner not in self.keys:
            return self.copies.answer(learner, request)
        began, message = time.perf_counter(), pickle.dumps((self.keys[learner], request))
        answers, work = pickle.loads(ray.get(self.server.answer.remote(message)))
        self.serving += work
        self.round_trips += time.perf_counter() - began - work
        return answers

    def release(self) -> None:
        """Let the actor drop the fits that only this block needed."""
        if self.keys and len(self.job.grid.dataset_groups) > 1:
            self.server.forget.remote([key for key in self.keys.values() if key.owners != (None,)])


@_remote(enable_task_events=False, scheduling_strategy="SPREAD")
class ChainActor:
    """This actor runs one block of chains at a time, from the block's latest checkpoint."""

    def join(self, shipment: Shipment | None) -> None:
        """Take on a job. The shipment is None while a problem is tried, since there is no job yet."""
        if shipment is not None:
            self.job = _job(shipment)
        self.current: tuple[Block, _Served] | None = None

    def try_problem(self, shipment: Shipment, inputs: Arrays | None, *, isolate: bool) -> Trial:
        return _try_problem(shipment, inputs, isolate=isolate)

    def work(self, shipment: Shipment, *arguments: Any, **options: Any) -> Any:
        """Run a task. An embedded Ray does so here, since a new worker would spend seconds on imports."""
        return _work(shipment, *arguments, **options)

    def advance(
        self, round_index: int, index: int, names: Collection[str], server: Any, seconds: float
    ) -> Advance:
        """Run a block for about `seconds`. The actor `server` answers for the learners with these `names`."""
        current, self.current = self.current, None  # After a failure, the block restarts from the store.
        if current is None or (current[0].round_index, current[0].index) != (round_index, index):
            served = _Served(self.job, round_index, index, names, server)
            current = Block(self.job, round_index, index, served), served
        block, served = current
        if server != served.server:
            served.release()
        served.server, served.serving, served.round_trips = server, 0.0, 0.0
        began = time.perf_counter()
        block.advance(seconds)
        block.seconds["serving"] += served.serving
        block.seconds["round_trips"] += served.round_trips
        waiting = (served.serving + served.round_trips) / (time.perf_counter() - began)
        if finished := block.done >= block.total:
            served.release()
        else:
            self.current = current
        return Advance(block.done, block.committed, waiting, block.notes() if finished else None)
