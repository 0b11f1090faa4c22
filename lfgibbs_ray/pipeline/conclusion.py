"""A finished run's result: its warnings, plan and costs, gathered from the notes of its records."""

import math

import numpy as np

from lfgibbs_ray.arrays import Array, effective_rows
from lfgibbs_ray.auto.dependence import elements_per_run
from lfgibbs_ray.diagnostics import accuracy, doubts
from lfgibbs_ray.diagnostics.convergence import scalar_labels
from lfgibbs_ray.diagnostics.plan import describe_plan
from lfgibbs_ray.notes import FitNotes, Notes, PreviewNotes, Result, ShardNotes, SurveyNotes
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.summaries import read_summaries


def _magnified_errors(
    pipeline: Pipeline, fits: list[FitNotes], ess: Array
) -> tuple[list[str], dict[str, float]]:
    """The warnings, and the error that each affected parameter gains."""
    settings, outputs = pipeline.settings, pipeline.job.layout[0]
    graph = pipeline.problem.graph
    affected = graph.blanket(name for name in graph.priors if name in graph.plate_of)
    outer = np.repeat(
        [output["name"] in affected for output in outputs],
        [math.prod(output["shape"]) for output in outputs],
    )
    if not np.isfinite(ess[:, outer]).any():
        return [], {}
    # Each scalar's typical data set: the worst of many would be the noisiest estimate.
    times = np.median(np.nan_to_num(settings.chains * settings.draws / ess[:, outer]), axis=0)
    learners = pipeline.job.sweep(pipeline.job.last_round).learners
    members = {learner.name: learner.plate.size for learner in learners if learner.plate}
    errors = doubts.magnified_errors(fits, members, 1 + (times.max() - 1) * settings.thin)
    return doubts.large_plates(errors), dict.fromkeys(affected, max(errors.values(), default=0.0))


def _unchecked(job: Job) -> str:
    """Why the run's error is not estimated, if it is not."""
    problem = job.problem
    if problem.custom or problem.abc or not all(update.reviewable for update in problem.updates):
        return "errors are not estimated for ABC, or for a custom sweep"
    if problem.automatic and not job.by_rows:
        return accuracy.may_lose_information(elements_per_run(job.graph, job.schema))
    return ""


def conclude(pipeline: Pipeline, warnings: list[str], wall_seconds: float) -> None:
    job, last = pipeline.job, pipeline.job.last_round
    key = keys.result(pipeline.settings.draws)
    if key in pipeline.ledger:
        return
    shards, fits = pipeline.notes(ShardNotes), pipeline.fits()
    surveys = pipeline.notes(SurveyNotes, f"surveys/{last}-")
    tallies, ensemble = pipeline.tallies(), job.grid.ensemble
    found = doubts.outside_observation(surveys, ensemble)
    plan, magnified = [], dict[str, float]()
    if pipeline.problem.abc:
        found += doubts.few_weighted_rows(
            effective_rows(job.store.records.read_bundle(keys.IMPORTANCE_SAMPLE)[0]["draw"])
        )
    else:
        outputs, coords = job.layout
        summary = read_summaries(job.store, job.grid, outputs, pipeline.settings.draws)
        found += doubts.poor_convergence(summary, outputs, coords, ensemble, job.graph.scope.derived)
        if not (pipeline.problem.custom or job.by_rows):
            large, magnified = _magnified_errors(pipeline, fits, summary["ess"])
            found += large
        if pipeline.problem.automatic and not job.by_rows:
            learned = [own["name"] in job.graph.priors and not own["integer"] for own in outputs]
            continuous = np.repeat(learned, [math.prod(own["shape"]) for own in outputs])
            found += accuracy.far_draws(summary, scalar_labels(outputs, coords), continuous)
        steps = job.sweep(last).describe()
        plan = describe_plan(steps, fits)
    found += pipeline.doubts() + warnings
    seconds = {
        "simulating": sum(notes.seconds for notes in shards),
        "fitting": sum(
            notes.seconds
            for prefix in ("boxes/", "plans/", "routes/", "fits/", "scores/", "surveys/")
            for notes in pipeline.notes(Notes, prefix)
        ),
        **{
            part: sum(notes.seconds[part] for notes in pipeline.blocks.values())
            for part in ("sampling", "serving", "round_trips", "checkpoints")
        },
        "summarising": sum(
            notes.seconds for notes in pipeline.notes(Notes, f"summaries/{pipeline.settings.draws}-")
        ),
        "wall": wall_seconds,
    }
    accepted = {
        name.removeprefix("accepted/"): t.sum(axis=0)
        for name, t in tallies.items()
        if name.startswith("accepted/")
    }
    first_fits = {notes.name: notes for notes in reversed(fits)}
    previewed = sum(n.simulations for n in pipeline.notes(PreviewNotes, keys.preview(job.settings.draws)))
    result = Result(
        plan=plan,
        unchecked=_unchecked(job),
        magnified=magnified,
        warnings=found,
        seconds=seconds,
        acceptance={name: hits / trials for name, (hits, trials) in accepted.items()},
        simulations={"run": sum(n.rows for n in shards) + previewed, "failed": sum(n.failed for n in shards)},
        calibration={name: notes.calibration for name, notes in sorted(first_fits.items())},
    )
    job.commit(key, {}, result)
