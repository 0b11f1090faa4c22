"""The route of `lf.importance_abc` is the paper's Algorithm 1.

A simulation with summaries s and parameters θ gets the weight K(‖s − s_obs‖) π(θ) / b(θ), for a kernel K, the
prior π and the proposal b. The weighted simulations are the result, so no chains run.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from lfgibbs_ray.arrays import Arrays, Json, effective_rows
from lfgibbs_ray.diagnostics.simulations import few_weighted_rows
from lfgibbs_ray.model.kernel import Kernel
from lfgibbs_ray.notes import Notes
from lfgibbs_ray.pipeline.executor import Task
from lfgibbs_ray.pipeline.fingerprint import digest
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.route import Assessment
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.pipeline.trial import Trial
from lfgibbs_ray.routes.whole_data.route import NO_ESTIMATE, WholeData, donor_findings, simulation_findings
from lfgibbs_ray.routes.whole_data.surveys import survey_tasks
from lfgibbs_ray.simulation.features import summary_map
from lfgibbs_ray.simulation.streams import Stage, stream
from lfgibbs_ray.store import keys
from lfgibbs_ray.updates.importance import weighted_sample
from lfgibbs_ray.updates.regression import describe_kernel


@dataclass(frozen=True, kw_only=True)
class ImportanceRoute(WholeData):
    name = "importance-abc"

    kernel: Kernel
    adjust: bool  # This applies the local-linear adjustment.

    def learn(self, pipeline: Pipeline, round_index: int) -> None:
        # No chains need the survey, but it shows whether the data lie outside the simulations.
        wanted = {keys.IMPORTANCE_SAMPLE: Task(_weigh), **survey_tasks(pipeline.job, round_index)}
        pipeline.make(pipeline.label("fitting", round_index), wanted, "fits")

    def runs_chains(self, job: Job, round_index: int) -> bool:
        return False

    def assess(self, pipeline: Pipeline) -> Assessment:
        weights = pipeline.job.store.records.read_bundle(keys.IMPORTANCE_SAMPLE)[0]["draw"]
        findings = few_weighted_rows(effective_rows(weights))
        return Assessment(
            findings + simulation_findings(pipeline) + donor_findings(pipeline.job), NO_ESTIMATE
        )

    def trial(
        self, load: Callable[[], Problem], problem: Problem, inputs: Arrays | None, isolate: bool
    ) -> Trial:
        trial = super().trial(load, problem, inputs, isolate)
        locate = summary_map(problem.graph, trial.schema.summaries, self.kernel.on, "The kernel")
        return replace(
            trial, fingerprint=trial.fingerprint | {keys.Part.KERNEL: digest(locate(trial.example))}
        )

    def manifest_entries(self, job: Job, trial: Trial) -> Json:
        options = {"kernel": describe_kernel(self.kernel), "adjust": self.adjust}
        return {"updates": [{"parameters": "all", "by": keys.Method.IMPORTANCE_ABC, **options}]}


def _weigh(job: Job) -> Notes:
    route, rng = job.problem.route, stream(job.settings.seed, Stage.FIT)
    assert isinstance(route, ImportanceRoute)
    simulations = job.simulations(job.rounds.last_from_prior(job.last_round))
    sample, weights = weighted_sample(job.graph, simulations, job.observed(), route.kernel, route.adjust, rng)
    return job.commit(keys.IMPORTANCE_SAMPLE, sample | {"draw": weights}, Notes())
