"""A review estimates how far a run on regressions may lie from the exact posterior, in posterior sds.

A fit errs by chance, and by whatever misfit held-out simulations show. A second fit on half the simulations
measures the first kind where it matters, at the observed data.
"""

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, row_count, take_rows
from lfgibbs_ray.auto.dependence import elements_per_run
from lfgibbs_ray.diagnostics import accuracy
from lfgibbs_ray.diagnostics.chains import far_draws
from lfgibbs_ray.diagnostics.convergence import scalar_labels
from lfgibbs_ray.diagnostics.fits import large_plates, magnified_errors
from lfgibbs_ray.notes import Finding, FitNotes, ReviewNotes
from lfgibbs_ray.pipeline.draws import pooled_draws
from lfgibbs_ray.pipeline.executor import Task
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.route import Assessment
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.routes.whole_data.placement import with_placement
from lfgibbs_ray.routes.whole_data.route import NO_ESTIMATE, fit_findings, simulation_findings
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.summaries import read_summaries
from lfgibbs_ray.thresholds import FEWEST_TO_PLACE

# The mean shift between two fits is precise after a few draws. A large model gets fewer, to bound the time.
_MOST_COMPARED, _COMPARED_CELLS = 200, 400_000
_PLACED_DRAWS = 400  # It takes this many draws to see a few per cent of them at a region's edge.


def review_tasks(job: Job, *, narrowed: bool) -> dict[str, Task[object]]:
    """Return a review for each group of data sets. `narrowed` rounds may have cut the posterior off."""
    return {
        keys.review(job.settings.draws, group.start): Task(_review, (group, narrowed))
        for group in job.grid.dataset_groups
    }


def _review(job: Job, datasets: range, narrowed: bool) -> ReviewNotes:
    """Commit each parameter's errors, as (data sets, scalars)."""
    began, last, graph = time.perf_counter(), job.last_round, job.graph
    notes = ReviewNotes(dataset=datasets.start, strange=0, named=[], outside=[], errors={})
    squares = {name: np.zeros((len(datasets), int(np.prod(p.shape)))) for name, p in graph.priors.items()}
    learned = {name: np.zeros(square.shape[1], bool) for name, square in squares.items()}
    values: Arrays = {}
    if job.problem.automatic:
        count = np.clip(
            _COMPARED_CELLS // (job.schema.width * len(datasets)), FEWEST_TO_PLACE, _MOST_COMPARED
        )
        draws = pooled_draws(job, datasets, int(count))
        which = np.repeat(np.arange(len(datasets)), row_count(draws) // len(datasets))
        values = draws | take_rows(job.observed(datasets), which)
        if narrowed or elements_per_run(graph, job.schema):
            notes = with_placement(job, notes, pooled_draws(job, datasets, _PLACED_DRAWS), len(datasets))
    for learner in job.sweep(last).learners:
        fits = [job.fit_key(last, learner, owner) for owner in job.fit_owners(learner.per_dataset, datasets)]
        held_out = np.array([[accuracy.held_out_error(job.notes(key, FitNotes))] for key in fits]) ** 2
        shifts = learner.disagreement(partial(job.read, fits[0], FitNotes), values)
        for name, cells in learner.scalars().items():
            squares[name][:, cells] = held_out + accuracy.squared_shift(shifts, len(datasets))
            learned[name][cells] = True
    errors = accuracy.shared_out(graph, squares, learned)
    by_variable = {name: float(np.sqrt(np.square(errors[name]).mean(axis=1)).max()) for name in graph.priors}
    notes = replace(notes, errors=by_variable, seconds=time.perf_counter() - began)
    return job.commit(keys.review(job.settings.draws, datasets.start), errors, notes)


def _magnified_errors(pipeline: Pipeline, ess: Array) -> tuple[list[Finding], dict[str, float]]:
    """Return the findings about large plates, and the error that each affected parameter gains."""
    settings, outputs, graph = pipeline.settings, pipeline.job.layout[0], pipeline.job.graph
    affected = graph.blanket(name for name in graph.priors if name in graph.plate_of)
    outer = np.repeat(
        [output["name"] in affected for output in outputs],
        [math.prod(output["shape"]) for output in outputs],
    )
    if not np.isfinite(ess[:, outer]).any():
        return [], {}
    # Take each scalar's typical data set, since the worst of many would be the noisiest estimate.
    times = np.median(np.nan_to_num(settings.chains * settings.draws / ess[:, outer]), axis=0)
    learners = pipeline.job.sweep(pipeline.job.last_round).learners
    members = {learner.name: learner.plate.size for learner in learners if learner.plate}
    errors = magnified_errors(pipeline.fits(), members, 1 + (times.max() - 1) * settings.thin)
    return large_plates(errors), dict.fromkeys(affected, max(errors.values(), default=0.0))


def assess_regressions(pipeline: Pipeline, *, can_grow: bool) -> Assessment:
    """Judge a run on regressions. The advice depends on whether its budget `can_grow` in the same store."""
    job, (outputs, coords) = pipeline.job, pipeline.job.layout
    summary = read_summaries(job.store, job.grid, outputs, job.settings.draws)
    findings, magnified = _magnified_errors(pipeline, summary["ess"])
    unchecked = ""
    if job.problem.automatic:
        learned = [output["name"] in job.graph.priors and not output["integer"] for output in outputs]
        continuous = np.repeat(learned, [math.prod(output["shape"]) for output in outputs])
        findings += far_draws(summary, scalar_labels(outputs, coords), continuous)
    reviews, simulations = pipeline.reviews(), job.settings.simulations
    findings += fit_findings(pipeline)
    if not unreviewable(job) or job.problem.automatic:
        findings += accuracy.imprecise(
            reviews, simulations, can_grow=can_grow, automatic=bool(job.problem.automatic)
        )
    if job.problem.automatic:
        elements = elements_per_run(job.graph, job.schema)
        findings += accuracy.lost_information(reviews, elements, can_grow=can_grow)
        unchecked = accuracy.may_lose_information(elements)
    return Assessment(findings + simulation_findings(pipeline), unreviewable(job) or unchecked, magnified)


def unreviewable(job: Job) -> str:
    """Say why no error is estimated, if one of the user's updates rules that out."""
    return "" if all(update.reviewable for update in job.problem.updates) else NO_ESTIMATE
