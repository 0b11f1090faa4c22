"""This is the one loop over rounds, which every route runs.

Each stage does only what the store lacks, so a resume is the same loop run again. The loop runs in the
driver, which hands out tasks and keeps their notes, but holds no bulk data.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np

from lfgibbs_ray.arrays import Arrays
from lfgibbs_ray.errors import Error
from lfgibbs_ray.notes import BlockNotes, BoxNotes, FitNotes, Notes, Result, ReviewNotes, ShardNotes
from lfgibbs_ray.pipeline import previews, tasks
from lfgibbs_ray.pipeline.executor import Executor, K, Kind, T, Task
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.progress import ChainMeter, Progress
from lfgibbs_ray.pipeline.settings import batch_runs
from lfgibbs_ray.simulation.shards import joined
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.run_store import RECORD_GROUPS

N = TypeVar("N")
_RECORDS_PER_TASK = 32  # Verifying or copying one record takes less time than starting a task.
# With so few CPUs, or so many shards for each, whole shards keep them all busy.
_FEW_CPUS, _SHARDS_PER_CPU = 4, 8
_MOST_GATHERED = 30_000_000  # The driver holds at most so many values while it joins batches into shards.


class Pipeline:
    def __init__(self, job: Job, executor: Executor, progress: Progress) -> None:
        self.job, self.executor, self.progress = job, executor, progress
        self.problem, self.settings, self.route = job.problem, job.settings, job.problem.route
        self.committed: dict[str, object] = {}  # This holds the notes of every intact record, by key.
        self.blocks: dict[int, BlockNotes] = {}  # This holds how far each block of the latest round came.

    def run(self, supplied: Arrays | None) -> None:
        """Run every stage. `supplied` holds the simulations that the user brought, if any."""
        job, route = self.job, self.route
        self._audit()
        if keys.OBSERVED not in self.committed:
            job.commit(keys.OBSERVED, self.problem.observed.values, Notes())
        route.take_over(self, supplied)
        round_index: int | None = 0
        while round_index is not None:
            self._simulate(round_index)
            if self._following(round_index) is None:
                route.learn(self, round_index)
                if route.runs_chains(job, round_index):
                    self._sample(round_index)
                if round_index < job.last_round:
                    route.aim(self, round_index)
            self.progress.end_round(self._round_name(round_index) if self.settings.rounds > 1 else "done")
            round_index = self._following(round_index)
        if route.runs_chains(job, job.last_round):
            self._finish_draws()

    # Routes hand out their work through these.

    def do(
        self, stage: str, work: Mapping[K, Task[T]], kind: Kind = "plain", done: int = 0, unit: str = ""
    ) -> dict[K, T]:
        """Run the tasks under a progress meter named `stage`, and return their results."""
        if not work:
            return {}
        with self.progress.meter(stage, done + sum(task.size for task in work.values()), done, unit) as meter:
            return self.executor.run_tasks(self.job, work, kind, meter)

    def make(
        self, stage: str, records: Mapping[str, Task[object]], kind: Kind = "plain", unit: str = ""
    ) -> None:
        """Run the task of each record that is missing. A task commits its record and returns the notes."""
        missing = {key: task for key, task in records.items() if key not in self.committed}
        done = sum(task.size for key, task in records.items() if key not in missing)
        self.committed |= self.do(stage, missing, kind, done, unit)

    def in_batches(
        self, stage: str, function: Callable[..., dict[str, object]], names: Sequence[str]
    ) -> None:
        """Give `function` a few records at a time, and keep the notes that it returns."""
        parts = [names[at : at + _RECORDS_PER_TASK] for at in range(0, len(names), _RECORDS_PER_TASK)]
        for notes in self.do(stage, {p[0]: Task(function, (p,), len(p)) for p in parts}).values():
            self.committed |= notes

    def label(self, stage: str, round_index: int) -> str:
        """Name a round's stage for the progress meter."""
        return f"{stage}, {self._round_name(round_index)}" if self.settings.rounds > 1 else stage

    def _round_name(self, round_index: int) -> str:
        if self.job.rounds.may_skip and 0 < round_index == self.job.last_round:
            return "last round"  # Its number would count the rounds that were skipped.
        return f"round {round_index + 1}"

    # Routes read what has been done through these.

    def notes(self, kind: type[N], prefix: str = "") -> list[N]:
        ordered = sorted(key for key in self.committed if key.startswith(prefix))
        return [notes for key in ordered if isinstance(notes := self.committed[key], kind)]

    def reviews(self) -> list[ReviewNotes]:
        return self.notes(ReviewNotes, f"reviews/{self.settings.draws}-")

    def fits(self) -> list[FitNotes]:
        """Return the notes of the fits that the last round's sweep uses."""
        job, last = self.job, self.job.last_round
        used = {
            job.fit_key(last, learner, dataset)
            for learner in job.sweep(last).learners
            for dataset in job.fit_owners(learner.per_dataset, range(job.grid.datasets))
        }
        return [notes for key in sorted(used) if isinstance(notes := self.committed.get(key), FitNotes)]

    def tallies(self) -> Arrays:
        """Return the hits and the trials of each tally, by data set."""
        totals: Arrays = {}
        for block, notes in sorted(self.blocks.items()):
            datasets = self.job.grid.blocks[block][0]
            for name, counts in notes.tallies.items():
                total = totals.setdefault(name, np.zeros((self.job.grid.datasets, 2)))
                total[datasets.start : datasets.stop] += counts
        return totals

    # These stages are the same on every route.

    def _following(self, round_index: int) -> int | None:
        """Return the round that comes next, once this one has been aimed there."""
        for later in range(round_index + 1, self.settings.rounds):
            notes = self.committed.get(keys.box(later))
            if isinstance(notes, BoxNotes) and round_index == (
                later - 1 if notes.after is None else notes.after
            ):
                return later
        return None

    def _audit(self) -> None:
        records, rounds = self.job.store.records, self.job.rounds
        stored = [key for group in RECORD_GROUPS for key in records.keys_in(group) if rounds.covers(key)]
        self.in_batches("verifying", tasks.audit_records, stored)

    def _simulate(self, round_index: int) -> None:
        job, shards = self.job, self.job.rounds.shards(round_index)
        wanted = {
            keys.shard(set_index, shard): Task(tasks.simulate_shard, (set_index, shard), job.shards[shard][1])
            for set_index in range(self.problem.simulation_sets)
            for shard in shards
        }
        if self.problem.simulation_sets == 1:
            self._share_out([s for s in shards if keys.shard(0, s) not in self.committed], round_index)
        self.make(self.label("simulating", round_index), wanted, "simulates", "simulations")
        if shards and round_index == job.rounds.must_succeed:
            self._require_a_success(round_index)

    def _share_out(self, shards: list[int], round_index: int) -> None:
        """Where whole shards would leave CPUs idle, tasks make runs of batches, and the driver joins them."""
        job, cpus = self.job, self.executor.cpus()
        if cpus <= _FEW_CPUS or len(shards) >= _SHARDS_PER_CPU * cpus:
            return
        shards = [shard for shard in shards if job.batches(shard) > 1]
        step = max(_MOST_GATHERED // (job.shard_rows * job.schema.width), 1)
        for start in range(0, len(shards), step):
            some = {
                shard: (job.shards[shard][1], job.batches(shard)) for shard in shards[start : start + step]
            }
            work = {run: Task(tasks.simulate_some, run) for run in batch_runs(some, cpus)}
            made = self.do(
                self.label("simulating in batches", round_index), work, "simulates", unit="batches"
            )
            for shard in some:
                whole = joined([batch for run in work if run[0] == shard for batch in made[run]])
                self.committed[keys.shard(0, shard)] = tasks.commit_shard(job, keys.shard(0, shard), *whole)

    def _require_a_success(self, round_index: int) -> None:
        rounds = self.job.rounds
        shards = [shard for index in rounds.pooled(round_index) for shard in rounds.shards(index)]
        for set_index in range(self.problem.simulation_sets):
            committed = (self.committed[keys.shard(set_index, shard)] for shard in shards)
            notes = [n for n in committed if isinstance(n, ShardNotes)]
            if (rows := sum(n.rows for n in notes)) == sum(n.failed for n in notes):
                cause = next(
                    (f"The first had {n.first_error}" for n in notes if n.first_error),
                    "Each has a NaN or an infinite summary.",
                )
                raise Error(
                    f"All {rows:,} simulations failed. {cause} Mend the simulator, and use a new store."
                )

    def _sample(self, round_index: int) -> None:
        job = self.job
        if not (job.successor and round_index == job.last_round):
            job.show_draws(round_index)
        begun = set(job.store.records.names("checkpoints"))
        blocks, schedule = range(len(job.grid.blocks)), job.schedule(round_index)
        audits = {
            block: Task(tasks.audit_block, (round_index, block))
            for block in blocks
            if keys.checkpoints(round_index, block).partition("/")[2] in begun
        }
        self.blocks = {block: notes for block, notes in self.do("verifying draws", audits).items() if notes}
        reached = {block: self.blocks[block].sweep if block in self.blocks else 0 for block in blocks}
        if unfinished := {block: sweeps for block, sweeps in reached.items() if sweeps < schedule.sweeps}:
            sizes = [len(datasets) * len(chains) for datasets, chains in job.grid.blocks]
            meter = ChainMeter(self.label("sampling", round_index), schedule, sizes, reached)
            with self.progress.showing(meter):
                self.blocks |= self.executor.run_chains(job, round_index, unfinished, meter)

    def _finish_draws(self) -> None:
        """Summarise the draws, have the route review them, and make the report's predictions."""
        job, draws = self.job, self.settings.draws
        self.executor.release()
        slabs = enumerate(job.grid.slabs(job.layout[0]))
        self.make(
            "summarising", {keys.summary(draws, i): Task(tasks.summarise_slab, (i, *s)) for i, s in slabs}
        )
        result = self.committed.get(keys.result(draws))
        # The result of a release that made no reviews stands as it is.
        if not (isinstance(result, Result) and result.unchecked == Result([]).unchecked):
            self.route.review(self)
        if result is None and self.route.samples_the_model:
            self.preview(self.route.spare_simulations(job))

    def preview(self, spare: float) -> None:
        """Make the report's pictures, with as many predictions as `spare` simulations pay for."""
        key, predictions = keys.preview(self.settings.draws), None
        with suppress(Exception):  # A picture must not cost the user a finished posterior.
            predictions = self.route.predictions(self.job, spare)
        try:
            kind: Kind = "simulates" if predictions else "plain"
            self.make("predicting", {key: Task(previews.preview, (predictions,))}, kind)
        except Error:  # The simulator crashed its process.
            self.make("predicting", {key: Task(previews.preview, (None,))})
