"""The default route for one whole data set narrows the simulations to its posterior, and only then learns.

A round before the last runs no chains. It takes a rough look at the posterior, and aims the next one there.
The last round learns row densities if the raw values can be read as rows, and regressions otherwise.
"""

from dataclasses import dataclass, replace

from lfgibbs_ray.arrays import Arrays, Rng
from lfgibbs_ray.diagnostics.simulations import misplaced_posterior
from lfgibbs_ray.pipeline.executor import Task
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.rounds import Rounds
from lfgibbs_ray.pipeline.route import Assessment
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.routes.adaptive import aiming, raw_values, repeats
from lfgibbs_ray.routes.regressions.review import assess_regressions, review_tasks, unreviewable
from lfgibbs_ray.routes.regressions.route import RegressionRoute
from lfgibbs_ray.routes.whole_data.regions import RegionRounds
from lfgibbs_ray.routes.whole_data.route import donor_findings
from lfgibbs_ray.simulation.region import draw_within
from lfgibbs_ray.store import keys
from lfgibbs_ray.updates.elements.learner import ElementLearner
from lfgibbs_ray.updates.protocols import Learner, Sweep


@dataclass(frozen=True, kw_only=True)
class AdaptiveRoute(RegressionRoute):
    name = "adaptive"
    related_routes = ("regressions",)

    rounds: type[Rounds] = RegionRounds

    def propose(self, job: Job, shard: int, rng: Rng) -> Arrays:
        region = job.rounds.region(job.rounds.round_of(shard))
        return repeats.with_repeats(job, shard, draw_within(job.graph, region, rng, job.shards[shard][1]))

    def learn(self, pipeline: Pipeline, round_index: int) -> None:
        if round_index == pipeline.job.last_round:
            raw_values.learn(pipeline)
            if not raw_values.accepted(pipeline.job):
                super().learn(pipeline, round_index)

    def sweep(self, job: Job, round_index: int) -> Sweep:
        return raw_values.sweep(job) if raw_values.accepted(job) else super().sweep(job, round_index)

    def aim(self, pipeline: Pipeline, round_index: int) -> None:
        work = {0: Task(aiming.next_round, (round_index,))}
        pipeline.committed.update(
            pipeline.do(pipeline.label("narrowing", round_index), work, "fits").values()
        )

    def review(self, pipeline: Pipeline) -> None:
        job = pipeline.job
        work = raw_values.review_tasks(job) if raw_values.accepted(job) else review_tasks(job, narrowed=True)
        pipeline.make("checking", work)

    def assess(self, pipeline: Pipeline) -> Assessment:
        job = pipeline.job
        of_rounds = [] if job.grid.ensemble else misplaced_posterior(pipeline.reviews())
        of_rounds += donor_findings(job)
        if raw_values.accepted(job):
            return Assessment(raw_values.findings(pipeline, of_rounds), unreviewable(job))
        assessment = assess_regressions(pipeline, can_grow=not job.donor)
        return replace(assessment, findings=assessment.findings + of_rounds)

    def runs_chains(self, job: Job, round_index: int) -> bool:
        return round_index == job.last_round

    def fit_id(self, learner: Learner) -> str:
        if isinstance(learner, ElementLearner):
            return keys.element_density(learner.elements.layout.outputs, half=learner.half)
        return super().fit_id(learner)
