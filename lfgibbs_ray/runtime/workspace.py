"""A worker's view of a run: the job, its store, and what it has already read."""

from collections.abc import Mapping

from threadpoolctl import threadpool_limits

from lfgibbs_ray.arrays import Array, Arrays, Json, take_rows
from lfgibbs_ray.runtime.job import Job
from lfgibbs_ray.sampling.proposal import Proposal
from lfgibbs_ray.sampling.protocols import Learner, Sweep
from lfgibbs_ray.sampling.table import Table
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.checkpoints import Checkpoints
from lfgibbs_ray.store.draws import Draws
from lfgibbs_ray.store.run_store import RunStore


def use_one_thread() -> None:
    """Ray runs one worker to a CPU. More threads would fight, and would change how sums round."""
    threadpool_limits(1)


class Workspace:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.recipe = job.recipe
        self.settings = job.recipe.settings
        self.graph = job.recipe.graph
        self.store = RunStore(job.address, job.writer)
        self.last_round = self.settings.rounds - 1
        self._sweeps: dict[int, Sweep] = {}
        self._table: tuple[tuple[int, int], Table] | None = None

    def commit(self, key: str, arrays: Mapping[str, Array], notes: Json) -> Json:
        self.store.check_writer()
        return self.store.records.write_bundle(key, arrays, notes)

    def proposal(self, round_index: int) -> Proposal:
        boxes: list[Json] = [
            {},
            *(self.store.records.read(keys.box(r))[1]["box"] for r in range(1, round_index + 1)),
        ]
        return Proposal(self.graph, self.recipe.proposal, boxes, self.settings.round_sizes())

    def table(self, round_index: int, dataset: int | None = None) -> Table:
        """Every simulation up to the end of that round, for that data set."""
        index = (dataset or 0) if self.settings.separate_simulations else 0
        if self._table is None or self._table[0] != (round_index, index):

            def read(shard: int) -> Array:
                return self.store.records.read(keys.shard(index, shard))[0]

            table = Table(
                read, self.job.shards_until(round_index), self.job.schema, self.proposal(round_index)
            )
            self._table = (round_index, index), table
        return self._table[1]

    def forget_table(self) -> None:
        self._table = None

    def observed(self, datasets: range | None = None) -> Arrays:
        values = self.recipe.observed.values
        return values if datasets is None else take_rows(values, slice(datasets.start, datasets.stop))

    def plan(self, round_index: int) -> Json | None:
        return self.store.records.read(keys.plan(round_index))[1] if self.recipe.automatic else None

    def sweep(self, round_index: int) -> Sweep:
        if round_index not in self._sweeps:
            self._sweeps[round_index] = self.recipe.sweep(
                self.job.schema, self.job.example, self.plan(round_index)
            )
        return self._sweeps[round_index]

    def learner(self, round_index: int, name: str) -> Learner:
        return next(learner for learner in self.sweep(round_index).learners if learner.name == name)

    def draws(self, round_index: int) -> Draws:
        return Draws(self.store.backend, keys.draws(round_index, self.settings.rounds), self.job.grid)

    def checkpoints(self, round_index: int, block: int) -> Checkpoints:
        return Checkpoints(self.store, self.draws(round_index), round_index, block)
