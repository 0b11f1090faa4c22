"""Simulations are stored in shards. This module makes one, in batches that each have a random stream."""

import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, row_count, take_rows
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import ShardNotes
from lfgibbs_ray.simulation.rows import OneRow, numeric_rows
from lfgibbs_ray.simulation.simulator import Simulator, valid_rows

Shard = tuple[Array, ShardNotes]


def shard_notes(valid: Array, first_error: str | None = None, seconds: float = 0.0) -> ShardNotes:
    return ShardNotes(
        rows=len(valid),
        failed=int((~valid).sum()),
        first_error=first_error and first_error[:1500],
        seconds=seconds,
    )


def joined(batches: Sequence[Shard]) -> Shard:
    notes = [batch for _, batch in batches]
    return np.vstack([matrix for matrix, _ in batches]), ShardNotes(
        rows=sum(batch.rows for batch in notes),
        failed=sum(batch.failed for batch in notes),
        first_error=next((batch.first_error for batch in notes if batch.first_error), None),
        seconds=sum(batch.seconds for batch in notes),
    )


def _batch(
    simulator: Simulator, schema: Schema, streams: Callable[..., Rng], values: Arrays, isolate: bool
) -> Shard:
    if not row_count(values):
        return np.zeros((0, schema.width)), shard_notes(np.zeros(0, bool))
    began = time.perf_counter()
    outcome = simulator.run(streams, values, schema.summary_shapes, isolate=isolate)
    if isinstance(simulator.graph, OneRow):  # A row may lack some of its outputs.
        valid = np.asarray(np.any([np.isfinite(value) for value in outcome.summaries.values()], axis=0))
        values = numeric_rows(values, outcome.summaries)
    else:
        valid, values = valid_rows(outcome.summaries.values()), values | outcome.summaries
    return schema.pack(values), shard_notes(valid, outcome.first_error, time.perf_counter() - began)


def simulate_batches(
    simulator: Simulator,
    schema: Schema,
    streams: Callable[..., Rng],
    values: Arrays,
    count: int,
    only: int | None,
    isolate: bool,
) -> Shard:
    """Simulate at `values` in `count` batches. If `only` is given, simulate just the batch of that number."""
    ends = np.arange(count + 1) * row_count(values) // count
    return joined(
        [
            _batch(
                simulator,
                schema,
                partial(streams, "batch", at) if count > 1 else streams,
                take_rows(values, slice(ends[at], ends[at + 1])),
                isolate,
            )
            for at in (range(count) if only is None else [only])
        ]
    )
