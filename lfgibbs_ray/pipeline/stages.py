"""A run's stages, in order. Each does whatever the store lacks, and none holds bulk data."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from lfgibbs_ray.arrays import Arrays, take_rows
from lfgibbs_ray.auto.dependence import elements_per_run
from lfgibbs_ray.diagnostics import accuracy, doubts
from lfgibbs_ray.errors import Error
from lfgibbs_ray.notes import BlockNotes, BoxNotes, FitNotes, Notes, Result, ReviewNotes, ShardNotes
from lfgibbs_ray.pipeline import previews, reviews, tasks
from lfgibbs_ray.pipeline.executor import Executor, K, Kind, T, Task
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.progress import Progress
from lfgibbs_ray.pipeline.rounds import Rounds
from lfgibbs_ray.pipeline.settings import batch_runs
from lfgibbs_ray.simulation.shards import Shard, joined, shard_notes
from lfgibbs_ray.simulation.simulator import valid_rows
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.run_store import RECORD_GROUPS, RunStore

N = TypeVar("N")
_RECORDS_PER_TASK, _SHARDS_PER_CPU, _FEW_CPUS, _MOST_GATHERED = 32, 8, 4, 30_000_000


class Pipeline:
    simulate: Callable[..., Shard] = staticmethod(Job.from_proposal)

    def __init__(self, job: Job, executor: Executor, progress: Progress) -> None:
        self.job, self.executor, self.progress = job, executor, progress
        self.problem, self.settings = job.problem, job.settings
        self.ledger: dict[str, object] = {}  # the notes of every intact record
        self.blocks: dict[int, BlockNotes] = {}  # the last notes of each block of the latest round

    def run(self, table: Arrays | None) -> None:
        self._audit()
        if keys.OBSERVED not in self.ledger:
            self.job.commit(keys.OBSERVED, self.problem.observed.values, Notes())
        self._import(table)
        round_index: int | None = 0
        while round_index is not None:
            self._simulate(round_index)
            if self._following(round_index) is None:
                self._round(round_index)
                if self.problem.abc:
                    return
            round_index = self._following(round_index)
        self.executor.release()
        slabs = enumerate(self.job.grid.slabs(self.job.layout[0]))
        self._make(
            "summarising",
            {keys.summary(self.settings.draws, i): Task(tasks.summarise_slab, (i, *s)) for i, s in slabs},
        )
        result = self.ledger.get(keys.result(self.settings.draws))
        if not (isinstance(result, Result) and result.unchecked == Result([]).unchecked):
            self._review()
        if result is None and not self.problem.custom:
            spent = sum(map(self.job.rounds.rows, self.job.rounds.begun()))
            self.preview(0 if self.job.donor else self.settings.simulations - spent)

    def preview(self, spare: float) -> None:
        """With as many predictions as `spare` simulations pay for."""
        key, count = keys.preview(self.settings.draws), previews.affordable(self.job, spare)
        try:
            self._make(
                "predicting", {key: Task(previews.preview, (count,))}, "simulates" if count else "plain"
            )
        except Error:  # the simulator crashed its process
            self._make("predicting", {key: Task(previews.preview, (0,))})

    def _round(self, round_index: int) -> None:
        self._learn(round_index)
        if not self.problem.abc:
            self._sample(round_index)
            if round_index < self.job.last_round:
                self._narrow(round_index)

    def _review(self) -> None:
        grid, draws = self.job.grid, self.settings.draws
        work: dict[str, Task[object]] = {}
        if self.job.by_rows:
            work = {keys.review(draws, d): Task(reviews.review_rows, (d,)) for d in range(grid.datasets)}
        elif not self.problem.custom:
            work = {
                keys.review(draws, g.start): Task(reviews.review_regressions, (g,))
                for g in grid.dataset_groups
            }
        self._make("checking", work)

    def do(self, name: str, work: Mapping[K, Task[T]], kind: Kind = "plain", done: int = 0) -> dict[K, T]:
        if not work:
            return {}
        with self.progress.meter(name, done + sum(task.size for task in work.values()), done) as meter:
            return self.executor.run_tasks(self.job, work, kind, meter)

    def notes(self, kind: type[N], prefix: str = "") -> list[N]:
        ordered = sorted(key for key in self.ledger if key.startswith(prefix))
        return [notes for key in ordered if isinstance(notes := self.ledger[key], kind)]

    def tallies(self) -> Arrays:
        """For each name, hits and trials by data set."""
        totals: Arrays = {}
        for block, notes in sorted(self.blocks.items()):
            datasets = self.job.grid.blocks[block][0]
            for name, counts in notes.tallies.items():
                total = totals.setdefault(name, np.zeros((self.job.grid.datasets, 2)))
                total[datasets.start : datasets.stop] += counts
        return totals

    def fits(self) -> list[FitNotes]:
        """Those that the last round's sweep uses."""
        last = self.job.last_round
        names = set() if self.problem.abc else {learner.name for learner in self.job.sweep(last).learners}
        return [notes for notes in self.notes(FitNotes, f"fits/{last}-") if notes.name in names]

    def doubts(self) -> list[str]:
        """About the simulations and the fits."""
        job, rounds = self.job, self.settings.adaptive and not self.job.donor
        found = doubts.poor_fits(self.fits()) + doubts.outside_states(self.tallies())
        if self.problem.automatic:
            notes = self.notes(ReviewNotes, f"reviews/{self.settings.draws}-")
            found += accuracy.imprecise(notes, self.settings.simulations, rounds=rounds)
            found += accuracy.lost_information(notes, elements_per_run(job.graph, job.schema), rounds=rounds)
        found += doubts.failed_simulations(self.notes(ShardNotes))
        return found + doubts.narrow_proposal(job.proposal(0).narrower_than_prior())

    def _following(self, round_index: int) -> int | None:
        """The round that comes next, once this one has decided that."""
        for later in range(round_index + 1, self.settings.rounds):
            notes = self.ledger.get(keys.box(later))
            if isinstance(notes, BoxNotes) and round_index == (
                later - 1 if notes.after is None else notes.after
            ):
                return later
        return None

    def _narrow(self, round_index: int) -> None:
        self._make("narrowing", {keys.box(round_index + 1): Task(tasks.next_box, (round_index,))})

    def _label(self, name: str, round_index: int) -> str:
        if (self.problem.graph.table or self.settings.adaptive) and 0 < round_index == self.job.last_round:
            return f"{name}, last round"  # its number would count those that were skipped
        return f"{name}, round {round_index + 1}" if self.settings.rounds > 1 else name

    def _make(self, name: str, records: Mapping[str, Task[object]], kind: Kind = "plain") -> None:
        """Run the task of each record that is missing."""
        missing = {key: task for key, task in records.items() if key not in self.ledger}
        done = sum(task.size for key, task in records.items() if key not in missing)
        self.ledger |= self.do(name, missing, kind, done)

    def _in_batches(self, name: str, function: Any, names: Sequence[str]) -> None:
        parts = [names[at : at + _RECORDS_PER_TASK] for at in range(0, len(names), _RECORDS_PER_TASK)]
        for found in self.do(name, {p[0]: Task(function, (p,), len(p)) for p in parts}).values():
            self.ledger |= found

    def _audit(self) -> None:
        records, rounds = self.job.store.records, self.job.rounds
        found = [key for group in RECORD_GROUPS for key in records.keys_in(group) if rounds.covers(key)]
        self._in_batches("verifying", tasks.audit_records, found)

    def _import(self, table: Arrays | None) -> None:
        """Take over simulations that the user brought, or that another run made."""
        job = self.job
        shards = [
            keys.shard(t, shard) for t in range(self.problem.tables) for shard in range(len(job.shards))
        ]
        if table is not None:
            for shard, key in enumerate(shards):
                if key not in self.ledger:
                    rows = take_rows(table, slice(shard * job.shard_rows, (shard + 1) * job.shard_rows))
                    notes = shard_notes(valid_rows(rows[name] for name in job.schema.summaries))
                    self.ledger[key] = tasks.commit_shard(job, key, job.schema.pack(rows), notes)
        elif job.donor:
            donor = RunStore(job.donor.address).records
            rounds = Rounds(donor, self.settings, job.shard_rows)
            if self.settings.adaptive:
                shards = [keys.shard(0, shard) for own in rounds.begun() for shard in rounds.shards(own)]
            wanted = shards + [keys.box(index) for index in rounds.begun()[1:]]
            if job.donor.same_updates and self.problem.automatic and job.focused:
                chosen = (keys.plan(job.last_round), keys.route(job.last_round))
                wanted += [key for key in chosen if donor.notes(key) is not None]
            missing = [key for key in wanted if key not in self.ledger]
            self._in_batches("copying simulations", tasks.copy_records, missing)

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
            work = {run: Task(tasks.simulate_some, (self.simulate, *run)) for run in batch_runs(some, cpus)}
            made = self.do(self._label("simulating in batches", round_index), work, "simulates")
            for shard in some:
                whole = joined([batch for run in work if run[0] == shard for batch in made[run]])
                self.ledger[keys.shard(0, shard)] = tasks.commit_shard(job, keys.shard(0, shard), *whole)

    def _simulate(self, round_index: int) -> None:
        own = [(shard, self.job.shards[shard][1]) for shard in self.job.rounds.shards(round_index)]
        wanted = {
            keys.shard(table, shard): Task(tasks.simulate_shard, (self.simulate, table, shard), rows)
            for table in range(self.problem.tables)
            for shard, rows in own
        }
        if self.problem.tables == 1:
            self._share_out(
                [shard for shard, _ in own if keys.shard(0, shard) not in self.ledger], round_index
            )
        self._make(self._label("simulating", round_index), wanted, "simulates")
        if not own or round_index != self.job.last_round * self.settings.adaptive:
            return
        pooled = [s for index in self.job.rounds.pooled(round_index) for s in self.job.rounds.shards(index)]
        for table in range(self.problem.tables):
            notes = [n for s in pooled if isinstance(n := self.ledger[keys.shard(table, s)], ShardNotes)]
            if (rows := sum(n.rows for n in notes)) == sum(n.failed for n in notes):
                cause = next(
                    (f"The first had {n.first_error}" for n in notes if n.first_error),
                    "Each has a NaN or an infinite summary.",
                )
                raise Error(
                    f"All {rows:,} simulations failed. {cause} Mend the simulator, and use a new store."
                )

    def _learn(self, round_index: int) -> None:
        if not self.settings.simulations:
            return None
        if self.problem.automatic:
            planning = {keys.plan(round_index): Task(tasks.plan, (round_index,))}
            self._make(self._label("planning", round_index), planning, "fits")
        if self.settings.separate_simulations:
            return self._learn_apart(round_index)
        wanted: dict[str, Task[object]] = {}
        if self.problem.abc:
            wanted[keys.IMPORTANCE_SAMPLE] = Task(tasks.importance_sample)
        else:
            for learner in self.job.sweep(round_index).learners:
                for owner in self.job.fit_owners(learner.per_dataset, range(self.job.grid.datasets)):
                    fit = (round_index, learner.name, owner)
                    wanted[keys.fit(*fit)] = Task(tasks.fit, fit)
        for group in [] if self.problem.custom else self.job.grid.dataset_groups:
            wanted[keys.survey(round_index, group.start)] = Task(tasks.survey_group, (round_index, group))
        return self._make(self._label("fitting", round_index), wanted, "fits")

    def _learn_apart(self, round_index: int) -> None:
        """One task for each data set. A group's starting points are committed together."""
        names = [learner.name for learner in self.job.sweep(round_index).learners]
        groups = [
            g for g in self.job.grid.dataset_groups if keys.survey(round_index, g.start) not in self.ledger
        ]
        unsurveyed, work = {dataset for group in groups for dataset in group}, {}
        for dataset in range(self.job.grid.datasets):
            missing = [name for name in names if keys.fit(round_index, name, dataset) not in self.ledger]
            if missing or dataset in unsurveyed:
                work[dataset] = Task(
                    tasks.learn_alone, (round_index, dataset, missing, dataset in unsurveyed)
                )
        made = self.do("fitting", work, "fits", self.job.grid.datasets - len(work))
        for fits, _ in made.values():
            self.ledger |= fits
        for group in groups:
            parts = [part for dataset in group if (part := made[dataset][1])]
            key = keys.survey(round_index, group.start)
            self.ledger[key] = tasks.commit_survey(self.job, round_index, group.start, parts)

    def _sample(self, round_index: int) -> None:
        job, (warmup, draws, thin) = self.job, self.settings.schedule(round_index)
        if not (job.successor and round_index == job.last_round):
            job.show_draws(round_index)
        begun = set(job.store.records.names("checkpoints"))
        blocks, total = range(len(job.grid.blocks)), warmup + draws * thin
        audits = {
            block: Task(tasks.audit_block, (round_index, block))
            for block in blocks
            if keys.checkpoints(round_index, block).partition("/")[2] in begun
        }
        self.blocks = {block: notes for block, notes in self.do("verifying draws", audits).items() if notes}
        reached = {block: self.blocks[block].sweep if block in self.blocks else 0 for block in blocks}
        if unfinished := {block: sweeps for block, sweeps in reached.items() if sweeps < total}:
            name = self._label("sampling", round_index)
            with self.progress.meter(name, total * len(blocks), sum(reached.values())) as meter:
                self.blocks |= self.executor.run_chains(job, round_index, unfinished, meter)
