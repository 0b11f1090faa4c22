"""The settings that shape the draws, and the sizes of shards, blocks and chunks that follow from them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from lfgibbs_ray.store.draws import Grid

_SHARDS_WANTED, _FEWEST_SHARD_ROWS, _MOST_SHARD_ROWS = 40, 25, 25_000
_CHUNK_VALUES = 2_000_000
_BLOCK_VALUES, _MOST_BLOCK_DATASETS, _MOST_BLOCKS = 15_000, 128, 1000
# A sweep of regressions has the fixed costs of about a third of these values, which data sets may share.
_ENSEMBLE_VALUES = 64_000
_FEWEST_BATCHES, _MOST_BATCHES, _BATCH_ROWS, _FEWEST_BATCH_ROWS = 64, 1024, 32, 4
_SLAB_COLUMNS = 2048
_PILOT_SWEEPS, _ROW_PILOT_WARMUP, _ROW_PILOT_DRAWS = 250, 20, 30
_MOST_ROUNDS, _ROW_SHARDS_WANTED = 8, 100
_FEWEST_PILOT_SIMULATIONS = 500
PREVIEWS = 40  # data sets that are simulated from the posterior, for the report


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
    pilot_rows: int | None = None  # with lf.Rows: the size of each round but the last
    sizes: list[int] | None = (
        None  # of each round, where they adapt to a whole data set or a budget has grown
    )
    plain_start: bool | None = None  # whether the first of those was once a run's only round
    compact: bool | None = None

    @property
    def adaptive(self) -> bool:
        return self.sizes is not None and self.pilot_rows is None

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
        """The round and the size of each shard of a table."""
        return [
            (round_index, min(rows, size - start))
            for round_index, size in enumerate(self.round_sizes())
            for start in range(0, size, rows)
        ]

    def schedule(self, round_index: int) -> tuple[int, int, int]:
        """Warmup, draws and thinning. A round before the last only has to find the posterior."""
        if round_index == self.rounds - 1:
            return self.warmup, self.draws, self.thin
        if self.pilot_rows is not None:
            return _ROW_PILOT_WARMUP, _ROW_PILOT_DRAWS, 1
        return min(self.warmup, _PILOT_SWEEPS), _PILOT_SWEEPS, 1


def default_rows(observed: int) -> int:
    """An error that all observed rows share grows as the root of their number over that of the simulated."""
    return max(1_000_000, min(1000 * observed, 3_000_000 + 100 * observed))


def with_row_budget(settings: Settings, simulations: int, rounds: int | None) -> Settings:
    """Rounds that only have to find the posterior get a small part of it, and at most half together."""
    pilot = max(3 * simulations // 100, min(simulations // 5, 8000))
    rounds = rounds or min(1 + 2 * simulations // (5 * pilot), _MOST_ROUNDS)
    return replace(
        settings,
        simulations=simulations,
        rounds=rounds,
        pilot_rows=min(pilot, simulations // (2 * max(rounds - 1, 1))),
    )


def adaptive_sizes(simulations: int, rounds: int | None) -> list[int]:
    """Unless `rounds` are given, those that only have to find the posterior get at most half together."""
    if rounds:
        return Settings(simulations, rounds).round_sizes()
    pilots = min(simulations // (2 * _FEWEST_PILOT_SIMULATIONS), _MOST_ROUNDS - 1)
    each = simulations // (2 * max(pilots, 2))
    previews = min(PREVIEWS, simulations // 100) if pilots else 0
    return [each] * pilots + [simulations - each * pilots - previews]


def shard_rows(settings: Settings, tables: int, width: int) -> int:
    if settings.shard_size:
        return settings.shard_size
    if settings.pilot_rows is not None:
        return max(
            1,
            min(max(settings.simulations // _ROW_SHARDS_WANTED, _FEWEST_SHARD_ROWS), _CHUNK_VALUES // width),
        )
    rows = np.clip(-(-settings.simulations * tables // _SHARDS_WANTED), _FEWEST_SHARD_ROWS, _MOST_SHARD_ROWS)
    return max(1, min(int(rows), _CHUNK_VALUES // width))


def batches(rows: int, round_rows: int, tables: int) -> int:
    """The simulator calls that make a shard of so many rows. A cluster can share them out."""
    wanted = 2 ** int(np.log2(np.clip(round_rows / _BATCH_ROWS, _FEWEST_BATCHES, _MOST_BATCHES)))
    return int(np.clip(wanted * rows // (round_rows * tables), 1, max(rows // _FEWEST_BATCH_ROWS, 1)))


def batch_runs(shards: Mapping[int, tuple[int, int]], cpus: int) -> list[tuple[int, range]]:
    """Tasks for shards of so many rows and batches. They shrink, so as to be few yet end together."""
    left, runs = float(sum(rows for rows, _ in shards.values())), []
    for shard, (rows, count) in sorted(shards.items(), key=lambda item: -item[1][0] / item[1][1]):
        start, each = 0, rows / count
        while start < count:
            run = range(start, min(start + max(round(left / (2 * cpus * each)), 1), count))
            runs.append((shard, run))
            start, left = run.stop, left - len(run) * each
    return runs


def _even_split(total: int, most: int) -> int:
    """The size of an even number of near-equal parts, so that two cores finish together."""
    return -(-total // (2 * -(-total // (2 * most))))


def plan_grid(settings: Settings, datasets: int, ensemble: bool, state_width: int, draw_width: int) -> Grid:
    fewest = -(-settings.chains * datasets // _MOST_BLOCKS)
    rows = settings.block_size or max(fewest, _BLOCK_VALUES // max(state_width, draw_width))
    split = min if settings.block_size else _even_split
    if datasets > 1 and rows >= settings.chains:
        if not settings.block_size and settings.pilot_rows is None:
            rows = max(fewest, _ENSEMBLE_VALUES // max(state_width, draw_width))
        most = rows // settings.chains
        chains = settings.chains
        group = split(datasets, most if settings.block_size else min(most, _MOST_BLOCK_DATASETS))
    else:
        chains, group = split(settings.chains, rows), 1
    chunk_draws = int(np.clip(_CHUNK_VALUES // (chains * group * max(draw_width, 1)), 4, 1000))
    columns = int(np.clip(_SLAB_COLUMNS * 4 // (group * max(settings.chains, 4)), 1, 512))
    return Grid(settings.chains, datasets, ensemble, chains, group, chunk_draws, columns)
