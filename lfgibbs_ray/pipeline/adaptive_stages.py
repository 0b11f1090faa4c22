"""The stages of a run whose rounds go to the posterior of one whole data set."""

from typing import cast

from lfgibbs_ray.auto.dependence import elements_per_run
from lfgibbs_ray.diagnostics import accuracy, doubts
from lfgibbs_ray.diagnostics.rows import row_doubts
from lfgibbs_ray.notes import ReviewNotes, RouteNotes, ScoreNotes, ShardNotes
from lfgibbs_ray.pipeline import adaptive_tasks
from lfgibbs_ray.pipeline.executor import Task
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.store import keys
from lfgibbs_ray.updates.elements.learner import MOST_ROWS, ElementLearner


class AdaptivePipeline(Pipeline):
    simulate = staticmethod(adaptive_tasks.simulated)

    def _round(self, round_index: int) -> None:
        if round_index == self.job.last_round:
            super()._round(round_index)
        else:
            work = {0: Task(adaptive_tasks.next_round, (round_index,))}
            self.ledger.update(self.do(self._label("narrowing", round_index), work, "fits").values())

    def _learn(self, round_index: int) -> None:
        if not (self.job.row_tables and self._learn_rows(round_index)):
            super()._learn(round_index)

    def _learn_rows(self, last: int) -> bool:
        """Whether the run goes on with them."""
        self._make("planning", {keys.route(last): Task(adaptive_tasks.choose_route)}, "fits")
        if not (layouts := cast(RouteNotes, self.ledger[keys.route(last)]).layouts):
            return False
        fits = {
            keys.fit(last, ElementLearner(elements, half=half).name, None): Task(
                adaptive_tasks.fit_elements, (index, half)
            )
            for half in (False, True)
            for index, elements in enumerate(self.job.elements())
        }
        self._make("fitting", fits, "fits")
        self._make("testing", {keys.score_test(last): Task(adaptive_tasks.run_score_test)}, "fits")
        test = cast(ScoreNotes, self.ledger[keys.score_test(last)])
        if elements_per_run(self.job.graph, self.job.schema) <= accuracy.MOST_OFFERED:
            return not accuracy.overconfident(test) and test.bias <= accuracy.MOST_ERROR
        # On many values regressions are a last resort. The repeats have shown that a table's rows are
        # independent, but not that a memory is long enough, or that two tables have nothing in common.
        if len(layouts) > 1:
            return not accuracy.overconfident(test)
        return layouts[0].along is None or not accuracy.overconfident(test, 5)

    def doubts(self) -> list[str]:
        job, found = self.job, self.notes(ReviewNotes, f"reviews/{self.settings.draws}-")
        rounds = accuracy.region_doubts(found) if not job.grid.ensemble else []
        if not job.focused:
            whole = sum(job.rounds.rows(r) for r in job.rounds.begun() if job.rounds.region(r) is None)
            rounds.append(accuracy.aimed_elsewhere(whole))
        if not job.by_rows:
            return super().doubts() + rounds
        return [
            *row_doubts(
                found,
                self.settings.simulations,
                ensemble=job.grid.ensemble,
                whole_data=True,
                saturated=all(notes.rows >= MOST_ROWS for notes in self.fits()),
            ),
            *accuracy.score_doubts(cast(ScoreNotes, self.ledger[keys.score_test(job.last_round)])),
            *rounds,
            *doubts.failed_simulations(self.notes(ShardNotes)),
        ]
