"""A block of chains sweeps, buffers its draws, and checkpoints so that it can go on after a stop.

One process advances a whole block, so that a sweep costs one call for each update, however many chains it
has.
"""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Arrays, prefixed, take_rows, under
from lfgibbs_ray.notes import BlockNotes
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream
from lfgibbs_ray.store.codec import jsonable, typed
from lfgibbs_ray.updates.context import Context, Source

CHECKPOINT_SECONDS = 10.0  # A kill loses at most this much sampling, and writing so seldom costs little.
REPORT_SECONDS = 1.0  # A block returns this often, so that the progress meter keeps moving.
_COUNT_EVERY = 5  # The tallies cost a little, so only one sweep in so many is counted.


class Block:
    """A block's arrays have one row for each chain, in order of data set and then of chain."""

    def __init__(self, job: Job, round_index: int, index: int, source: Source) -> None:
        self.job, self.round_index, self.index = job, round_index, index
        self.datasets, self.chains = job.grid.blocks[index]
        self.sweep = job.sweep(round_index)
        schedule = job.schedule(round_index)
        self.warmup, self.thin, self.total = schedule.warmup, schedule.thin, schedule.sweeps
        self.observed = {
            name: np.repeat(value, len(self.chains), axis=0)
            for name, value in job.observed(self.datasets).items()
        }
        self.context = Context(source, len(self.datasets))
        self.context.warmup = self.warmup
        self.checkpoints = job.checkpoints(round_index, index)
        self.rng = stream(job.settings.seed, Stage.CHAINS, round_index, index)
        shape = (len(self.chains), job.grid.chunk_draws, len(self.datasets))
        self.buffer = {
            output["name"]: np.empty(
                (*shape, *output["shape"]), np.int64 if output["integer"] else job.real_type
            )
            for output in job.layout[0]
        }
        self.done = self.chunk_start = 0
        self.seconds = {"sampling": 0.0, "serving": 0.0, "round_trips": 0.0, "checkpoints": 0.0}
        if (saved := self.checkpoints.latest()) is None:
            self.state = self._start()
        else:
            self._restore(saved[0], typed(BlockNotes, saved[1]))
        self.committed, self._saved_at = self.done, time.monotonic()

    @property
    def _kept(self) -> int:
        return max(self.done - self.warmup, 0) // self.thin

    def _start(self) -> Arrays:
        job, chains = self.job, self.job.settings.chains
        rows = (np.arange(len(self.datasets))[:, None] * chains + np.array(self.chains)).ravel()
        starts = partial(job.problem.route.starts, job, self.round_index, self.datasets, rows, self.rng)
        seed_global_state(self.rng)
        given = take_rows(job.problem.initial, rows % chains)
        return self.sweep.start(self.rng, starts, given, self.observed, self.context)

    def _restore(self, arrays: Arrays, notes: BlockNotes) -> None:
        self.state, self.context.tallies = under("state", arrays), under("tally", arrays)
        self.context.memory = under("memory", arrays)
        self.done, self.seconds = notes.sweep, notes.seconds
        self.chunk_start = self._kept - self._kept % self.job.grid.chunk_draws
        for name, waiting in under("waiting", arrays).items():
            self.buffer[name][:, : waiting.shape[1]] = waiting
        generator = notes.generator
        self.rng.bit_generator.state = {
            **generator,
            "state": {name: int(text) for name, text in generator["state"].items()},
        }

    def notes(self) -> BlockNotes:
        return BlockNotes(self.done, self.seconds, {n: t.tolist() for n, t in self.context.tallies.items()})

    def _save(self) -> None:
        began, count = time.perf_counter(), self._kept - self.chunk_start
        full = count == self.job.grid.chunk_draws
        filled = {name: value[:, :count] for name, value in self.buffer.items()}
        arrays = (
            prefixed("state", self.state)
            | prefixed("tally", self.context.tallies)
            | prefixed("memory", self.context.memory)
            | prefixed("waiting", {} if full else filled)
        )
        generator = dict(self.rng.bit_generator.state)
        # These numbers have 128 bits, which other readers of JSON would round.
        generator["state"] = {name: str(number) for name, number in generator["state"].items()}
        publish = filled if full or self.done == self.total else None
        self.checkpoints.save(
            self.done, arrays, jsonable(replace(self.notes(), generator=generator)), self.chunk_start, publish
        )
        self.chunk_start += count if full else 0
        self.committed, self._saved_at = self.done, time.monotonic()
        self.seconds["checkpoints"] += time.perf_counter() - began

    def _one_sweep(self) -> None:
        self.context.sweeps = self.done
        past_warmup = self.done + 1 - self.warmup
        self.context.counting = past_warmup > 0 and past_warmup % _COUNT_EVERY == 1
        seed_global_state(self.rng)
        self.state = self.sweep.step(self.rng, self.state, self.observed, self.context)
        self.done += 1
        if past_warmup > 0 and past_warmup % self.thin == 0:
            for name, value in self.sweep.record(self.state).items():
                by_dataset = value.reshape(len(self.datasets), len(self.chains), *value.shape[1:])
                self.buffer[name][:, self._kept - 1 - self.chunk_start] = by_dataset.swapaxes(0, 1)

    def advance(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while self.done < self.total:
            began = time.perf_counter()
            self._one_sweep()
            self.seconds["sampling"] += time.perf_counter() - began
            now, full = time.monotonic(), self._kept - self.chunk_start == self.job.grid.chunk_draws
            if full or self.done == self.total or now - self._saved_at > CHECKPOINT_SECONDS:
                self._save()
            if now > until:
                return
