"""The order of a run's stages. It does whatever the store lacks, and holds no bulk data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Arrays, Json, take_rows
from lfgibbs_ray.errors import Error
from lfgibbs_ray.runtime import work
from lfgibbs_ray.runtime.dispatch import Dispatcher
from lfgibbs_ray.runtime.workspace import Workspace
from lfgibbs_ray.sampling.simulator import valid_rows
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.run_store import RECORD_GROUPS

_RECORDS_PER_TASK = 32


def _batches(names: Sequence[str]) -> dict[Any, int]:
    parts = (
        tuple(names[start : start + _RECORDS_PER_TASK]) for start in range(0, len(names), _RECORDS_PER_TASK)
    )
    return {(part,): len(part) for part in parts}


class Driver:
    def __init__(self, space: Workspace, dispatcher: Dispatcher, table: Arrays | None) -> None:
        self.space, self.dispatcher, self.table = space, dispatcher, table
        self.job, self.recipe, self.settings = space.job, space.recipe, space.settings
        self.ledger: dict[str, Json] = {}  # the notes of every intact record
        self.blocks: dict[int, Json] = {}  # the last notes of each block of the final round

    def run(self, attributes: Json) -> None:
        self._audit()
        if keys.OBSERVED not in self.ledger:
            self.space.commit(keys.OBSERVED, self.recipe.observed.values, {})
        self._import()
        for round_index in range(self.settings.rounds):
            self._simulate(round_index)
            if keys.box(round_index + 1) in self.ledger:
                continue
            self._learn(round_index)
            if self.recipe.abc:
                return
            self._sample(round_index, attributes)
            if round_index < self.space.last_round:
                self._make("narrowing", {keys.box(round_index + 1): (work.next_box, round_index)})
        self.dispatcher.close()
        slabs = enumerate(self.job.grid.slabs(self.job.layout[0]))
        self._make(
            "summarising",
            {keys.summary(self.settings.draws, i): (work.summarise_slab, i, *slab) for i, slab in slabs},
        )

    def _label(self, name: str, round_index: int) -> str:
        return f"{name}, round {round_index + 1}" if self.settings.rounds > 1 else name

    def _make(self, name: str, calls: dict[str, tuple[Any, ...]], *, on_conditionals: bool = False) -> None:
        """Run the call of each record that is missing: a function of the workspace, and its arguments."""
        missing = {call: key for key, call in calls.items() if key not in self.ledger}
        run = self.dispatcher.on_conditionals if on_conditionals else self.dispatcher.calls
        made = run(name, list(missing), len(calls) - len(missing))
        self.ledger |= {missing[call]: notes for call, notes in made.items()}

    def _audit(self) -> None:
        records = self.space.store.records
        found = [
            f"{group}/{name}"
            for group in RECORD_GROUPS
            for name in records.names(group)
            if not name.endswith(".json")
        ]
        for intact in self.dispatcher.tasks("verifying", work.audit_records, _batches(found)).values():
            self.ledger |= intact

    def _import(self) -> None:
        """Take over simulations that the user brought, or that another run made."""
        shards = [
            keys.shard(table, shard)
            for table in range(self.recipe.tables)
            for shard in range(len(self.job.shards))
        ]
        if self.table is not None:
            for shard, key in enumerate(shards):
                if key not in self.ledger:
                    rows = take_rows(
                        self.table, slice(shard * self.job.shard_rows, (shard + 1) * self.job.shard_rows)
                    )
                    notes = work.shard_notes(valid_rows(rows[name] for name in self.job.schema.summaries))
                    self.space.store.check_writer()
                    self.ledger[key] = self.space.store.records.write(key, self.job.schema.pack(rows), notes)
        elif self.job.donor:
            wanted = shards + [keys.box(index) for index in range(1, self.settings.rounds)]
            if self.job.donor.same_updates and self.recipe.automatic:
                wanted.append(keys.plan(self.space.last_round))
            missing = [key for key in wanted if key not in self.ledger]
            for copied in self.dispatcher.tasks(
                "copying simulations", work.copy_records, _batches(missing)
            ).values():
                self.ledger |= copied

    def _simulate(self, round_index: int) -> None:
        own = [(shard, rows) for shard, (index, rows) in enumerate(self.job.shards) if index == round_index]
        wanted = {(table, shard): rows for table in range(self.recipe.tables) for shard, rows in own}
        missing = {item: rows for item, rows in wanted.items() if keys.shard(*item) not in self.ledger}
        done = sum(wanted.values()) - sum(missing.values())
        made = self.dispatcher.tasks(
            self._label("simulating", round_index), work.simulate_shard, missing, done, simulates=True
        )
        self.ledger |= {keys.shard(*item): notes for item, notes in made.items()}
        for table in range(self.recipe.tables if own and round_index == 0 else 0):
            notes = [self.ledger[keys.shard(table, shard)] for shard, _ in own]
            if (rows := sum(n["rows"] for n in notes)) == sum(n["failed"] for n in notes):
                cause = next(
                    (f"The first had {n['first_error']}" for n in notes if n["first_error"]),
                    "Each has a NaN or an infinite summary.",
                )
                raise Error(
                    f"All {rows:,} simulations failed. {cause} Mend the simulator, and use a new store."
                )

    def _learn(self, round_index: int) -> None:
        if not self.settings.simulations:
            return
        if self.recipe.automatic:
            planning = {keys.plan(round_index): (work.plan, round_index)}
            self._make(self._label("planning", round_index), planning, on_conditionals=True)
        wanted: dict[str, tuple[Any, ...]] = {}
        if self.recipe.abc:
            wanted[keys.IMPORTANCE_SAMPLE] = (work.importance_sample,)
        else:
            for learner in self.space.sweep(round_index).learners:
                for owner in self.job.fit_owners(learner.per_dataset, range(self.job.grid.datasets)):
                    fit = (round_index, learner.name, owner)
                    wanted[keys.fit(*fit)] = (work.fit, *fit)
        for group in [] if self.recipe.custom else self.job.grid.dataset_groups:
            wanted[keys.survey(round_index, group.start)] = (work.survey_group, round_index, group)
        self._make(self._label("fitting", round_index), wanted, on_conditionals=True)

    def _sample(self, round_index: int, attributes: Json) -> None:
        warmup, draws, thin = self.settings.schedule(round_index)
        self.space.store.check_writer()
        self.space.draws(round_index).prepare(*self.job.layout, draws, attributes)
        begun = set(self.space.store.records.names("checkpoints"))
        blocks = range(len(self.job.grid.blocks))
        audits = {
            (round_index, b): 1 for b in blocks if keys.checkpoints(round_index, b).partition("/")[2] in begun
        }
        standing = self.dispatcher.tasks("verifying draws", work.audit_block, audits)
        self.blocks = {block: notes for (_, block), notes in standing.items() if notes}
        reached = {block: self.blocks.get(block, {"sweep": 0})["sweep"] for block in blocks}
        served = bool(self.space.sweep(round_index).learners)
        self.blocks |= self.dispatcher.run_chains(
            self._label("sampling", round_index), round_index, reached, warmup + draws * thin, served
        )

    def notes(self, prefix: str) -> list[Json]:
        return [notes for key, notes in sorted(self.ledger.items()) if key.startswith(prefix)]

    def tallies(self) -> Arrays:
        """For each name, hits and trials by data set."""
        totals: Arrays = {}
        for block, notes in sorted(self.blocks.items()):
            datasets = self.job.grid.blocks[block][0]
            for name, counts in notes["tallies"].items():
                totals.setdefault(name, np.zeros((self.job.grid.datasets, 2)))[
                    datasets.start : datasets.stop
                ] += counts
        return totals
