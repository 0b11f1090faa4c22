"""The Ray tasks and actors. They keep nothing that is not also in the store."""

import pickle
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ray
from threadpoolctl import threadpool_limits

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.conditionals.conditional import Server
from lfgibbs_ray.executors.machines import note_machine
from lfgibbs_ray.executors.ray.shipping import Shipment
from lfgibbs_ray.notes import BlockNotes, FitNotes
from lfgibbs_ray.pipeline.chains import REPORT_SECONDS, Block
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.serving import FitKey, fit_keys, load_fits
from lfgibbs_ray.pipeline.trial import Trial, run_trial
from lfgibbs_ray.store import keys

_REQUESTS_BEFORE_CHOOSING = 8
_MUCH_CHEAPER = 0.5  # a draw's cost, as a share of the round trip around it
_LARGEST_COPY_BYTES = 50e6

_remote: Any = ray.remote  # its annotations lack options that it documents
_latest: dict[str, Job] = {}


@dataclass(frozen=True)
class Advance:
    sweeps: int
    committed: int
    waiting: float  # the share of the time spent waiting for a conditional actor
    final: BlockNotes | None


def _use_one_thread() -> None:
    """Ray runs one worker to a CPU. More threads would fight, and would change how sums round."""
    threadpool_limits(1)


def _job(shipment: Shipment) -> Job:
    """Ray reuses a worker for many tasks, so the job is unpacked once."""
    if shipment.identity not in _latest:
        _latest.clear()
        job = shipment.unpack()
        _use_one_thread()
        if isinstance(job, Job):  # a prediction has no store
            note_machine(job)
        _latest[shipment.identity] = job
    return _latest[shipment.identity]


@_remote(max_retries=0)
def task(shipment: Shipment, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    return function(_job(shipment), *arguments, **options)


@_remote(max_retries=0)
def trial_task(shipment: Shipment, table: Arrays | None, *, isolate: bool) -> Trial:
    _latest.clear()  # unpacking replaces the folder and the environment of that job
    _use_one_thread()
    return run_trial(shipment.unpack, table, isolate)


# It reserves no CPU: it works while a chain actor, which has one, waits for it. So no number of
# actors can deadlock.
@_remote(num_cpus=0, enable_task_events=False, scheduling_strategy="SPREAD")
class ConditionalActor:
    """Fits from the store, saves the fits there, and serves draws from them."""

    def join(self, shipment: Shipment) -> None:
        self.job = _job(shipment)
        self.loaded: dict[FitKey, tuple[Server, list[FitNotes]]] = {}

    def ping(self) -> None:
        """Fails where the actor has died."""

    def work(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(self.job, *arguments)

    def _load(self, key: FitKey) -> tuple[Server, list[FitNotes]]:
        if key not in self.loaded:
            self.loaded[key] = load_fits(self.job, key)
        return self.loaded[key]

    def describe(self, key: FitKey) -> tuple[list[FitNotes], int]:
        conditional, notes = self._load(key)
        return notes, sum(array.nbytes for fit in conditional.fits for array in fit.values())

    def copy(self, key: FitKey) -> list[Arrays]:
        """As they are stored."""
        return [self.job.store.records.read_bundle(keys.fit(*key[:2], owner))[0] for owner in key.owners]

    def answer(self, message: bytes) -> bytes:
        """Bytes each way: Ray's own serialisation of small arrays takes longer than the round trip."""
        key, request = pickle.loads(message)
        conditional, began = self._load(key)[0], time.perf_counter()
        return pickle.dumps((conditional.answer(request), time.perf_counter() - began))

    def forget(self, fits: Sequence[FitKey]) -> None:
        for key in fits:
            self.loaded.pop(key, None)


class _Served:
    """A block's source of learned draws. Served or copied, a request gets the same answer."""

    def __init__(self, job: Job, round_index: int, block: int, server: Any) -> None:
        self.job, self.round_index, self.server = job, round_index, server
        self.keys = fit_keys(job, round_index, block)
        self.described: dict[str, tuple[list[FitNotes], int]] = {}
        self.copies: dict[str, Server] = {}
        self.costs: dict[str, list[tuple[float, float]]] = {name: [] for name in self.keys}
        self.serving = self.round_trips = 0.0

    def _call(self, method: str, *arguments: Any) -> Any:
        return ray.get(getattr(self.server, method).remote(*arguments))

    def notes(self, learner: str) -> Sequence[FitNotes]:
        if learner not in self.described:
            self.described[learner] = self._call("describe", self.keys[learner])
        return self.described[learner][0]

    def _worth_copying(self, learner: str, request: Any) -> bool:
        if self.job.serving != "auto":
            return self.job.serving == "copies"
        self.notes(learner)
        if self.described[learner][1] < request.nbytes:  # the fit is the smaller message
            return True
        if len(self.costs[learner]) != _REQUESTS_BEFORE_CHOOSING:
            return False
        work, trip = np.median(self.costs[learner], axis=0)
        return bool(work < _MUCH_CHEAPER * trip and self.described[learner][1] < _LARGEST_COPY_BYTES)

    def answer(self, learner: str, request: Any) -> tuple[Array, ...]:
        if learner not in self.copies and self._worth_copying(learner, request):
            fits = [
                {name: np.array(array) for name, array in fit.items()}
                for fit in self._call("copy", self.keys[learner])
            ]
            self.copies[learner] = self.job.learner(self.round_index, learner).server(fits)
        if learner in self.copies:
            return self.copies[learner].answer(request)
        began = time.perf_counter()
        answers, work = pickle.loads(self._call("answer", pickle.dumps((self.keys[learner], request))))
        trip = time.perf_counter() - began - work
        self.serving, self.round_trips = self.serving + work, self.round_trips + trip
        if len(self.costs[learner]) <= _REQUESTS_BEFORE_CHOOSING:
            self.costs[learner].append((work, trip))
        return answers

    def release(self) -> None:
        """Let the actor drop the fits that only this block needed."""
        if self.keys and len(self.job.grid.dataset_groups) > 1:
            self.server.forget.remote([key for key in self.keys.values() if key.owners != (None,)])


@_remote(enable_task_events=False, scheduling_strategy="SPREAD")
class ChainActor:
    """Runs one block of chains at a time, from its latest checkpoint."""

    def join(self, shipment: Shipment) -> None:
        self.job = _job(shipment)
        self.current: tuple[Block, _Served] | None = None

    def advance(self, round_index: int, index: int, server: Any) -> Advance:
        current, self.current = self.current, None  # after a failure, begin again from the store
        if current is None or (current[0].round_index, current[0].index) != (round_index, index):
            served = _Served(self.job, round_index, index, server)
            current = Block(self.job, round_index, index, served), served
        block, served = current
        if server != served.server:
            served.release()
        served.server, served.serving, served.round_trips = server, 0.0, 0.0
        began = time.perf_counter()
        block.advance(REPORT_SECONDS)
        block.seconds["serving"] += served.serving
        block.seconds["round_trips"] += served.round_trips
        waiting = (served.serving + served.round_trips) / (time.perf_counter() - began)
        if finished := block.done >= block.total:
            served.release()
        else:
            self.current = current
        return Advance(block.done, block.committed, waiting, block.notes() if finished else None)
