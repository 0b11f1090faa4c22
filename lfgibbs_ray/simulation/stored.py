"""The simulations may not fit in memory.

This module reads them a shard at a time, without the failed rows.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
import psutil

from lfgibbs_ray.arrays import Array, Arrays, join_rows, member_cells, row_count, take_rows
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Limits
from lfgibbs_ray.simulation.proposal import Proposal
from lfgibbs_ray.simulation.simulator import valid_rows

# The cache takes an eighth of a CPU's share of the memory. Shards beyond that are read again on every pass.
_CACHED_BYTES = np.clip(psutil.virtual_memory().total / (psutil.cpu_count() or 1) / 8, 300e6, 1e9)
_FAILURES_FOR_A_LIMIT = 20


class Simulations:
    def __init__(
        self,
        read: Callable[[int], Array],
        sizes: Sequence[int],
        schema: Schema,
        proposal: Proposal,
        latest: int = 0,
    ) -> None:
        """`sizes` gives the most rows that each shard can have.

        `latest` is the latest round's first shard.
        """
        self.matrix, self.sizes, self.latest, self._shards = read, sizes, latest, len(sizes)
        self.schema, self.proposal = schema, proposal
        self._cache: dict[int, tuple[Arrays, Arrays]] = {}
        self._cached_bytes = 0

    def _shard(self, index: int) -> tuple[Arrays, Arrays]:
        """Return a shard's valid rows, and its failed ones."""
        if index in self._cache:
            return self._cache[index]
        matrix = self.matrix(index)
        values = self.schema.unpack(matrix)
        valid = valid_rows(values[name] for name in self.schema.summaries)
        parts = (values if valid.all() else take_rows(values, valid)), take_rows(values, ~valid)
        if self._cached_bytes < _CACHED_BYTES:
            self._cache[index] = parts
            self._cached_bytes += matrix.nbytes
        return parts

    def __iter__(self) -> Iterator[Arrays]:
        return (values for index in range(self._shards) if row_count(values := self._shard(index)[0]))

    @cached_property
    def _counts(self) -> Array:
        """Count each shard's valid and failed rows, so that a pass can skip shards it does not need."""
        return np.array([list(map(row_count, self._shard(index))) for index in range(self._shards)])

    @cached_property
    def rows(self) -> int:
        return int(self._counts[:, 0].sum())

    def map(self, function: Callable[[Arrays], Arrays], rows: Array | None = None) -> Arrays:
        """Apply `function` shard by shard to all the simulations, or to the ascending `rows`."""
        if rows is None:
            return join_rows([function(values) for values in self])
        starts = np.r_[0, np.cumsum(self._counts[:, 0])]
        by_shard = np.split(rows, np.searchsorted(rows, starts[1:-1]))
        return join_rows(
            [
                function(take_rows(self._shard(index)[0], chosen - starts[index]))
                for index, chosen in enumerate(by_shard)
                if len(chosen)
            ]
        )

    def take(self, rows: Array) -> Arrays:
        """Return the given rows, in the order given."""
        ascending, position = np.unique(rows, return_inverse=True)
        return take_rows(self.map(dict, ascending), position)

    def sample(self, most: int) -> Arrays:
        """Return up to `most` rows, spread evenly."""
        return self.take(np.linspace(0, self.rows - 1, min(most, self.rows)).astype(int))

    @property
    def failures(self) -> int:
        return int(self._counts[:, 1].sum())

    def failed_sample(self, most: int) -> Arrays:
        """Return up to about `most` of the failed rows, spread evenly."""
        every = slice(None, None, -(-self.failures // most))
        return join_rows(
            [take_rows(self._shard(int(i))[1], every) for i in np.flatnonzero(self._counts[:, 1])]
        )

    def limits(self, name: str, in_plate: bool) -> Limits | None:
        """Return bounds on each element of `name`, beyond which the simulator always failed."""

        def cells(values: Arrays) -> Array:
            return member_cells(values[name], in_plate)

        failures = self._counts[:, 1]
        needed = _FAILURES_FOR_A_LIMIT * max(1, failures.sum() / self.rows)
        if failures.sum() < needed:
            return None
        failed = np.concatenate([cells(self._shard(int(index))[1]) for index in np.flatnonzero(failures)])
        low = np.min([cells(values).min(axis=(0, 1)) for values in self], axis=0)
        high = np.max([cells(values).max(axis=(0, 1)) for values in self], axis=0)

        def ends(at: Array, beyond: Array) -> list[float | None]:
            counts = beyond.any(1).sum(0)
            return [float(end) if count >= needed else None for end, count in zip(at, counts, strict=True)]

        return Limits(low=ends(low, failed < low), high=ends(high, failed > high))
