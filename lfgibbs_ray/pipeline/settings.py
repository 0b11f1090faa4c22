"""The settings shape the draws, and the sizes of shards, blocks and chunks follow from them.

Sizes depend on the settings alone and never on the machine, so the draws are the same on any number of CPUs.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfgibbs_ray.store.draws import Grid

# Each shard costs a task and two writes, which would outweigh the work on fewer simulations than this.
_FEWEST_SHARD_ROWS = 25
_CHUNK_VALUES = 2_000_000  # A shard or a chunk of draws is read whole, so it is kept to 16 MB.
# A block of about this many values spends more of a sweep on arithmetic than on calls.
BLOCK_VALUES = 15_000
# An ensemble needs enough blocks to share among CPUs, but each block has checkpoints and chunks to write.
_MOST_BLOCK_DATASETS, _MOST_BLOCKS = 128, 1000
# A sweep of regressions has the fixed costs of about a third of these values, which data sets may share.
_ENSEMBLE_VALUES = 64_000
# A round is cut into enough batches for a cluster to share, but each call should have several rows.
_FEWEST_BATCHES, _MOST_BATCHES, _BATCH_ROWS, _FEWEST_BATCH_ROWS = 64, 1024, 32, 4
_SLAB_COLUMNS = 2048  # One task summarises about so many scalars of four chains, which bounds its memory.
MOST_ROUNDS = 8  # The early rounds share half the budget, so more of them would each be too small.
PREVIEWS = 40  # So many data sets are simulated from the posterior, for the report.


class Schedule(NamedTuple):
    """A round's chains warm up, and then keep one of every `thin` sweeps."""

    warmup: int
    draws: int
    thin: int

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws * self.thin


@dataclass(frozen=True)
class Settings:
    simulations: int
    rounds: int = 1
    chains: int = 1
    draws: int = 0
    warmup: int = 0
    thin: int = 1
    seed: int = 0
    separate_simulations: bool = False
    on_error: str = "raise"
    timeout: float | None = None
    shard_size: int | None = None
    block_size: int | None = None
    reverse: bool = False
    pilot_rows: int | None = None  # With lf.Rows, each round but the last has this size.
    sizes: list[int] | None = None  # Rounds that adapt, and those of a budget that has grown, have these.
    plain_start: bool | None = None  # The first of those rounds was once a run's only one.
    compact: bool | None = None

    def round_sizes(self) -> list[int]:
        if self.sizes is not None:
            return list(self.sizes)
        if self.pilot_rows is not None:
            pilots = [self.pilot_rows] * (self.rounds - 1)
            for_previews = self.simulations // 100 if pilots else 0
            return [*pilots, self.simulations - sum(pilots) - for_previews]
        each, extra = divmod(self.simulations, self.rounds)
        return [each + (index < extra) for index in range(self.rounds)]

    def shards(self, rows: int) -> list[tuple[int, int]]:
        """Return the round and the size of each shard of a set of simulations."""
        return [
            (round_index, min(rows, size - start))
            for round_index, size in enumerate(self.round_sizes())
            for start in range(0, size, rows)
        ]


def shard_size(wanted: int, simulation_width: int) -> int:
    """Bring the size that a route has `wanted` within the limits that hold for every shard."""
    return max(1, min(max(wanted, _FEWEST_SHARD_ROWS), _CHUNK_VALUES // simulation_width))


def batches(rows: int, round_rows: int, simulation_sets: int) -> int:
    """Count the simulator calls that make a shard of so many rows. A cluster can share them out."""
    wanted = 2 ** int(np.log2(np.clip(round_rows / _BATCH_ROWS, _FEWEST_BATCHES, _MOST_BATCHES)))
    return int(
        np.clip(wanted * rows // (round_rows * simulation_sets), 1, max(rows // _FEWEST_BATCH_ROWS, 1))
    )


def batch_runs(shards: Mapping[int, tuple[int, int]], cpus: int) -> list[tuple[int, range]]:
    """Plan tasks for shards of so many rows and batches. They shrink, so as to be few yet end together."""
    left, runs = float(sum(rows for rows, _ in shards.values())), []
    for shard, (rows, count) in sorted(shards.items(), key=lambda item: -item[1][0] / item[1][1]):
        start, each = 0, rows / count
        while start < count:
            run = range(start, min(start + max(round(left / (2 * cpus * each)), 1), count))
            runs.append((shard, run))
            start, left = run.stop, left - len(run) * each
    return runs


def _even_split(total: int, most: int) -> int:
    """Return the size of an even number of near-equal parts, so that two cores finish together."""
    return -(-total // (2 * -(-total // (2 * most))))


def plan_grid(
    settings: Settings,
    datasets: int,
    ensemble: bool,
    state_width: int,
    draw_width: int,
    ensemble_values: int = _ENSEMBLE_VALUES,
) -> Grid:
    """Share the chains among blocks. A block of several data sets holds about `ensemble_values` values."""
    fewest = -(-settings.chains * datasets // _MOST_BLOCKS)
    rows = settings.block_size or max(fewest, BLOCK_VALUES // max(state_width, draw_width))
    split = min if settings.block_size else _even_split
    if datasets > 1 and rows >= settings.chains:
        if not settings.block_size:
            rows = max(fewest, ensemble_values // max(state_width, draw_width))
        most = rows // settings.chains
        chains = settings.chains
        group = split(datasets, most if settings.block_size else min(most, _MOST_BLOCK_DATASETS))
    else:
        chains, group = split(settings.chains, rows), 1
    chunk_draws = int(np.clip(_CHUNK_VALUES // (chains * group * max(draw_width, 1)), 4, 1000))
    columns = int(np.clip(_SLAB_COLUMNS * 4 // (group * max(settings.chains, 4)), 1, 512))
    return Grid(settings.chains, datasets, ensemble, chains, group, chunk_draws, columns)
