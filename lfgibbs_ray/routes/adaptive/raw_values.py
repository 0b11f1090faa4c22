"""A whole data set's raw values may be read as rows, whose density is learned in place of regressions.

Each value is then a training example, and the likelihood is the product of the values' densities, so no
information is lost to summaries. A score test on held-out simulations decides whether the run goes on with
it.
"""

import time
from dataclasses import replace

import numpy as np

from lfgibbs_ray import legacy
from lfgibbs_ray.arrays import Arrays, row_count
from lfgibbs_ray.auto import scouting
from lfgibbs_ray.auto.dependence import elements_per_run
from lfgibbs_ray.diagnostics.fits import overconfident, overconfident_density
from lfgibbs_ray.diagnostics.rows import density_findings
from lfgibbs_ray.diagnostics.simulations import failed_simulations
from lfgibbs_ray.notes import Finding, FitNotes, Layout, LayoutNotes, ReviewNotes, ScoreNotes, ShardNotes
from lfgibbs_ray.pipeline import tasks
from lfgibbs_ray.pipeline.executor import Task
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.routes.adaptive.repeats import find_layouts, summary_groups
from lfgibbs_ray.routes.density_review import DensityReview
from lfgibbs_ray.routes.whole_data.placement import with_placement
from lfgibbs_ray.simulation.region import Region
from lfgibbs_ray.simulation.scores import band_sizes, confined, scores_of
from lfgibbs_ray.simulation.streams import Stage, stream
from lfgibbs_ray.store import keys
from lfgibbs_ray.thresholds import FEWEST_TO_PLACE, MOST_ERROR, MOST_OFFERED
from lfgibbs_ray.updates.elements.densities import element_densities
from lfgibbs_ray.updates.elements.layout import Elements
from lfgibbs_ray.updates.elements.learner import MOST_ROWS, ElementLearner
from lfgibbs_ray.updates.elements.score_test import held_out_simulations, score_test
from lfgibbs_ray.updates.protocols import Sweep
from lfgibbs_ray.updates.rows.update import Densities, RowSweep

_MOST_FAILED = 0.02  # The densities ignore the chance of failing, so that must be small.
_TESTED_CELLS = 600_000  # The score test evaluates so many values twice for each parameter.


def learn(pipeline: Pipeline) -> None:
    """Choose the layouts, and fit and test their densities. Do nothing where the values are not rows."""
    job, last = pipeline.job, pipeline.job.last_round
    if not summary_groups(job):
        return
    pipeline.make("planning", {keys.layouts(last): Task(_choose_layouts)}, "fits")
    if groups := _elements(job):
        fits = {
            job.fit_key(last, ElementLearner(elements, half=half)): Task(_fit, (index, half))
            for half in (False, True)
            for index, elements in enumerate(groups)
        }
        pipeline.make("fitting", fits, "fits")
        pipeline.make("testing", {keys.score_test(last): Task(_test)}, "fits")


def accepted(job: Job) -> bool:
    """Read whether the run goes on with row densities. Ask only once `learn` has run."""
    if not _layouts(job):
        return False
    test = job.notes(keys.score_test(job.last_round), ScoreNotes)
    if test.accepted is None:
        return not legacy.turned_to_regressions(job.store.records, job.last_round) and _passes(job, test)
    return test.accepted


def _layouts(job: Job) -> list[Layout]:
    return job.notes(keys.layouts(job.last_round), LayoutNotes).layouts if summary_groups(job) else []


def _elements(job: Job) -> list[Elements]:
    return [Elements(job.graph, job.schema, layout, job.example) for layout in _layouts(job)]


def _choose_layouts(job: Job) -> LayoutNotes:
    """Read the values as rows if the simulations allow it. Chains under a density cannot cross modes."""
    began, last = time.perf_counter(), job.last_round
    box, layouts = job.rounds.box(last), list[Layout]()
    if box and not box.modes and job.focused:
        rng = stream(job.settings.seed, Stage.PLAN, last)
        layouts = find_layouts(job, last, _MOST_FAILED)[0]
        layouts = scouting.best_layouts(
            job.graph, job.simulations(last), job.observed(), layouts, job.rounds.core(last), rng
        )
    return job.commit(
        keys.layouts(last), {}, LayoutNotes(layouts=layouts, seconds=time.perf_counter() - began)
    )


def _fit(job: Job, group: int, half: bool) -> FitNotes:
    return tasks.fit_with(job, job.last_round, ElementLearner(_elements(job)[group], half=half), None)


def _test(job: Job) -> ScoreNotes:
    began, last = time.perf_counter(), job.last_round
    servers = [
        learner.server([job.read(job.fit_key(last, learner), FitNotes)[0]])
        for learner in map(ElementLearner, _elements(job))
    ]
    held_out = held_out_simulations(job.graph, job.simulations(last), job.rounds.core(last), _TESTED_CELLS)
    test = score_test(job.graph, servers, held_out)
    test = replace(test, accepted=_passes(job, test), seconds=time.perf_counter() - began)
    return job.commit(keys.score_test(last), {}, test)


def _passes(job: Job, test: ScoreNotes) -> bool:
    """Return False if the densities fail the score test, so that regressions take over."""
    if elements_per_run(job.graph, job.schema) <= MOST_OFFERED:
        return not overconfident(test) and bool(test.bias <= MOST_ERROR)
    # On many values regressions are a last resort. The repeats have shown that a group's rows are
    # independent, but not that a memory is long enough, or that two groups have nothing in common.
    if len(layouts := _layouts(job)) > 1:
        return not overconfident(test)
    return layouts[0].along is None or not overconfident(test, 5)


def _densities(job: Job) -> Densities:
    region = job.rounds.region(job.last_round)
    return element_densities(job.graph, _elements(job), region, walled=job.grid.datasets > 1)


def sweep(job: Job) -> Sweep:
    updates, reverse = job.problem.updates, job.settings.reverse
    return RowSweep(job.graph, job.schema, updates, job.example, _densities(job), reverse)


def review_tasks(job: Job) -> dict[str, Task[object]]:
    return {keys.review(job.settings.draws, d): Task(_review, (d,)) for d in range(job.grid.datasets)}


def _well_aimed(job: Job, draws: Arrays, rows: int) -> float:
    """Return the share of the last round's simulations that lie where one more round would put them."""
    graph = job.graph
    if not confined(graph) or row_count(draws) < FEWEST_TO_PLACE:
        return 1.0
    region = job.rounds.region(job.last_round) if job.focused else None
    wanted = Region.around(scores_of(graph, draws), scouting.row_margin(graph, rows), band_sizes(graph))
    return float(np.exp(np.clip(wanted.log_breadth - (region.log_breadth if region else 0), -20, 0)))


def _review(job: Job, dataset: int) -> ReviewNotes:
    review = DensityReview(job, _densities(job), dataset)
    least = review.least_squared_error / _well_aimed(job, review.draws, review.rows)
    least += job.read(keys.score_test(job.last_round), ScoreNotes)[1].bias ** 2
    with np.errstate(all="ignore"):
        errors, notes = review.compare(least)
        notes = with_placement(job, notes, review.draws, 1)
    return review.commit(errors, notes)


def findings(pipeline: Pipeline, of_rounds: list[Finding]) -> list[Finding]:
    """Return the findings about the densities, then those `of_rounds`, then those of failed simulations."""
    job = pipeline.job
    of_densities = density_findings(
        pipeline.reviews(),
        job.settings.simulations,
        ensemble=job.grid.ensemble,
        whole_data=True,
        saturated=all(notes.rows >= MOST_ROWS for notes in pipeline.fits()),
    )
    of_densities += overconfident_density(job.notes(keys.score_test(job.last_round), ScoreNotes))
    return of_densities + of_rounds + failed_simulations(pipeline.notes(ShardNotes))
