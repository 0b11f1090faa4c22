"""Where the stages of an `lf.Rows` run differ from those of a whole-data one."""

from lfgibbs_ray.arrays import Arrays
from lfgibbs_ray.diagnostics import doubts
from lfgibbs_ray.diagnostics.rows import row_doubts
from lfgibbs_ray.notes import ReviewNotes, ShardNotes
from lfgibbs_ray.pipeline import lending, row_tasks, tasks
from lfgibbs_ray.pipeline.executor import Task
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.store import keys


class RowPipeline(Pipeline):
    simulate = staticmethod(row_tasks.simulated_rows)

    def _import(self, table: Arrays | None) -> None:
        """A donor lends its fits. Its simulations are not copied."""
        names = [learner.name for learner in self.job.sweep(0).learners] if self.job.donor else []
        self._make(
            "copying fits", {keys.fit(0, name, None): Task(lending.borrow_fit, (name,)) for name in names}
        )

    def _learn(self, round_index: int) -> None:
        fits = [(round_index, learner.name, None) for learner in self.job.sweep(round_index).learners]
        self._make(
            self._label("fitting", round_index),
            {keys.fit(*fit): Task(tasks.fit, fit) for fit in fits},
            "fits",
        )

    def _narrow(self, round_index: int) -> None:
        self.ledger.update(self.do("narrowing", {0: Task(row_tasks.next_round, (round_index,))}).values())

    def doubts(self) -> list[str]:
        job, table = self.job, self.job.graph.table
        assert table is not None
        reviews = self.notes(ReviewNotes, f"reviews/{self.settings.draws}-")
        found = row_doubts(
            reviews, self.settings.simulations, ensemble=job.grid.ensemble, reused=bool(job.donor)
        )
        return found + table.gaps(job.observed()) + doubts.failed_rows(self.notes(ShardNotes))
