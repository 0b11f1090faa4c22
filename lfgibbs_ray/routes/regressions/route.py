"""This route is likelihood-free approximate Gibbs sampling (Rodrigues, Nott and Sisson).

A regression on the simulations estimates p(θ_d | θ_−d, s) for each parameter θ_d, given the others and the
summaries. A sweep draws from each in turn at s = s_obs, and needs no simulator. The user spells some updates
out, and a plan chooses the rest.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

from lfgibbs_ray.arrays import Arrays
from lfgibbs_ray.auto.block import automatic_updates
from lfgibbs_ray.auto.plan import make_plan
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import FitNotes, Plan
from lfgibbs_ray.pipeline import tasks
from lfgibbs_ray.pipeline.executor import Task
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.route import Assessment
from lfgibbs_ray.pipeline.settings import Settings
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.routes.regressions.review import assess_regressions, review_tasks
from lfgibbs_ray.routes.whole_data import surveys
from lfgibbs_ray.routes.whole_data.regions import adaptive_budget
from lfgibbs_ray.routes.whole_data.route import WholeData, donor_findings
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.run_store import RunStore
from lfgibbs_ray.updates.protocols import Sweep
from lfgibbs_ray.updates.sweep import GibbsSweep, left_to_learn


@dataclass(frozen=True, kw_only=True)
class RegressionRoute(WholeData):
    name = "regressions"
    related_routes = ("adaptive",)

    def learn(self, pipeline: Pipeline, round_index: int) -> None:
        job = pipeline.job
        if not job.settings.simulations:
            return
        if job.problem.automatic:
            planning = {keys.plan(round_index): Task(_plan, (round_index,))}
            pipeline.make(pipeline.label("planning", round_index), planning, "fits")
        if job.settings.separate_simulations:
            _learn_each_dataset(pipeline, round_index)
        else:
            wanted = tasks.fit_tasks(job, round_index) | surveys.survey_tasks(job, round_index)
            pipeline.make(pipeline.label("fitting", round_index), wanted, "fits")

    def sweep(self, job: Job, round_index: int) -> Sweep:
        return planned_sweep(job.problem, job.schema, job.example, surveys.stored_plan(job, round_index))

    def review(self, pipeline: Pipeline) -> None:
        pipeline.make("checking", review_tasks(pipeline.job, narrowed=False))

    def assess(self, pipeline: Pipeline) -> Assessment:
        assessment = assess_regressions(pipeline, can_grow=False)
        return replace(assessment, findings=assessment.findings + donor_findings(pipeline.job))

    def budget(self, problem: Problem, simulations: object, rounds: int | None, store: RunStore) -> Settings:
        settings = super().budget(problem, simulations, rounds, store)
        return adaptive_budget(settings, rounds, store) if can_adapt(problem) else settings

    def needs_simulations(self, problem: Problem) -> bool:
        return bool(problem.automatic) or any(u.needs_simulations(problem.initial) for u in problem.updates)

    def automatic(self, problem: Problem) -> list[str]:
        return left_to_learn(problem.graph, problem.updates)


def can_adapt(problem: Problem) -> bool:
    """Tell whether rounds can go to the posterior by themselves. What a user spells out gets the prior."""
    spelled_out = any(u.needs_simulations(problem.graph.priors) and not u.automatic for u in problem.updates)
    fixed = problem.proposal or problem.observed.count > 1 or problem.settings.separate_simulations
    return bool(problem.automatic) and not (spelled_out or fixed)


def planned_sweep(problem: Problem, schema: Schema, example: Arrays, plan: Plan | None) -> Sweep:
    automatic = automatic_updates(problem.graph, schema, plan) if plan else []
    return GibbsSweep(problem.graph, schema, problem.updates, example, automatic, problem.settings.reverse)


def _plan(job: Job, round_index: int) -> Plan:
    began = time.perf_counter()
    together = [update.targets for update in job.problem.updates if update.automatic]
    # The plan's regressions take no weights: they need a sample of the prior, whole or within one region.
    simulations = job.simulations(job.rounds.last_from_prior(round_index) if job.focused else 0)
    notes = make_plan(job.graph, simulations, job.problem.automatic, together)
    return job.commit(keys.plan(round_index), {}, replace(notes, seconds=time.perf_counter() - began))


def _learn_each_dataset(pipeline: Pipeline, round_index: int) -> None:
    """Run one task for each data set. A group's starting points are committed together."""
    job, committed = pipeline.job, pipeline.committed
    groups = [g for g in job.grid.dataset_groups if keys.survey(round_index, g.start) not in committed]
    unsurveyed, work = {dataset for group in groups for dataset in group}, {}
    for dataset in range(job.grid.datasets):
        missing = [
            learner.name
            for learner in job.sweep(round_index).learners
            if job.fit_key(round_index, learner, dataset) not in committed
        ]
        if missing or dataset in unsurveyed:
            work[dataset] = Task(_learn_dataset, (round_index, dataset, missing, dataset in unsurveyed))
    made = pipeline.do("fitting", work, "fits", job.grid.datasets - len(work))
    for fits, _ in made.values():
        committed.update(fits)
    for group in groups:
        parts = [part for dataset in group if (part := made[dataset][1])]
        key = keys.survey(round_index, group.start)
        committed[key] = surveys.commit_survey(job, round_index, group.start, parts)


def _learn_dataset(
    job: Job, round_index: int, dataset: int, learner_names: Sequence[str], surveying: bool
) -> tuple[dict[str, FitNotes], surveys.Surveyed | None]:
    """Fit and survey in one task, so that the data set's simulations are read or made again only once."""
    fits = {
        job.fit_key(round_index, learner, dataset): tasks.fit_with(job, round_index, learner, dataset)
        for learner in (job.learner(round_index, name) for name in learner_names)
    }
    return fits, surveys.survey_datasets(job, round_index, range(dataset, dataset + 1)) if surveying else None
