"""The last stage: how far each mean may lie from the exact posterior's, judged at the observed data."""

import time
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, row_count, take_rows, under
from lfgibbs_ray.auto.dependence import elements_per_run
from lfgibbs_ray.auto.plan import generation_sample
from lfgibbs_ray.auto.scouting import row_margin
from lfgibbs_ray.auto.vectors import holds_replicates
from lfgibbs_ray.conditionals.rows.density import RowServer
from lfgibbs_ray.density.likelihood import RowLikelihood
from lfgibbs_ray.diagnostics import accuracy, patterns, rows
from lfgibbs_ray.diagnostics.coverage import uncovered
from lfgibbs_ray.notes import FitNotes, ReviewNotes, ScoreNotes
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.lending import LENT
from lfgibbs_ray.pipeline.serving import LocalSource
from lfgibbs_ray.simulation.region import Region
from lfgibbs_ray.simulation.scores import band_sizes, confined, score_names, scores_of
from lfgibbs_ray.store import keys

_REVIEWED_CELLS, _FEWEST_REVIEWED, _MOST_REVIEWED = 4_000_000, 200, 1000
_FEWEST_COMPARED, _COMPARED_CELLS, _MOST_SEARCHED = 20, 400_000, 20_000


def some_draws(job: Job, round_index: int, datasets: range, picks: Array) -> Arrays:
    """Each parameter as (chains, picks, data sets, ...)."""
    span, read = range(job.settings.schedule(round_index)[1]), job.draws(round_index).read
    return {
        name: np.concatenate(
            [read(name, span, datasets, range(c, c + 1))[:, picks] for c in range(job.grid.chains)]
        )
        for name in job.graph.priors
    }


def pooled_draws(job: Job, datasets: range, count: int) -> Arrays:
    """In order of data set."""
    draws = job.settings.draws
    picks = np.linspace(0, draws - 1, min(-(-count // job.grid.chains), draws)).astype(int)
    return {
        name: np.moveaxis(value, 2, 0).reshape(-1, *value.shape[3:])
        for name, value in some_draws(job, job.last_round, datasets, picks).items()
    }


def _unmatched(job: Job, scores: Array) -> list[str]:
    """The summaries whose pattern the simulations nearest these draws lack. Replicates may come sorted."""
    graph, observed = job.graph, job.observed()
    firsts = {name: 1 + (name in graph.plate_of) for name in job.schema.summaries}
    if job.grid.ensemble or all(observed[name].ndim <= first for name, first in firsts.items()):
        return []
    table, core = job.table(job.last_round), Region.core(scores, 1, band_sizes(graph))
    some = np.unique(np.linspace(0, table.rows - 1, _MOST_SEARCHED).astype(int))
    distances = table.map(lambda values: {"d": core.distances(scores_of(graph, values))}, some)["d"]
    near = table.take(some[np.argsort(distances, kind="stable")[: patterns.NEAREST]])
    return [
        name
        for name, first in firsts.items()
        if patterns.unmatched(near[name], observed[name], first)
        and not (
            patterns.is_sorted(observed[name])
            and holds_replicates(graph, job.schema, generation_sample(graph, job.table(0)), name)
        )
    ]


def _placed(job: Job, notes: ReviewNotes, draws: Arrays, datasets: int) -> ReviewNotes:
    """With where the posterior lies among the simulations."""
    if job.graph.table or job.problem.proposal or not confined(job.graph) or row_count(draws) < 20 * datasets:
        return notes
    scores, region = scores_of(job.graph, draws), job.rounds.region(job.last_round) if job.focused else None
    if job.settings.rounds == 1 or job.settings.adaptive:
        masses = [
            Region.core(own, 3, band_sizes(job.graph)).log_breadth for own in np.split(scores, datasets)
        ]
        in_region = sum(map(job.rounds.rows, job.rounds.pooled(job.last_round)))
        count = in_region if region else job.settings.simulations
        notes = replace(
            notes, near=float(count * np.exp(min(masses) - (region.log_breadth if region else 0)))
        )
    edge = 1 - region.holds(scores, 0.5 * (scores @ region.axes).std(axis=0)).mean() if region else 0
    conflict = accuracy.in_conflict(score_names(job.graph), scores)
    return replace(
        notes, edge=float(edge), conflict=conflict, unmatched=_unmatched(job, scores) if region else []
    )


def _well_aimed(job: Job, draws: Arrays, rows: int) -> float:
    """The share of the last round's simulations that lie where one more round would put them."""
    if job.graph.table or not confined(job.graph) or row_count(draws) < _FEWEST_COMPARED:
        return 1.0
    region = job.rounds.region(job.last_round) if job.focused else None
    wanted = Region.around(scores_of(job.graph, draws), row_margin(job.graph, rows), band_sizes(job.graph))
    return float(np.exp(np.clip(wanted.log_breadth - (region.log_breadth if region else 0), -20, 0)))


def _near_lent_rows(
    job: Job, notes: ReviewNotes, likelihood: RowLikelihood, draws: Arrays, lent: Arrays
) -> ReviewNotes:
    """A run's own simulations are made at its own rows, but a borrowed density's were made at others."""
    if "simulated" not in lent:
        return replace(notes, coverage_unknown=True)
    scored = np.flatnonzero(likelihood.scored[0])
    count = int(np.clip(_MOST_SEARCHED // len(scored), 1, row_count(draws)))
    some = take_rows(draws, np.linspace(0, row_count(draws) - 1, count).astype(int))
    parents, shape = (
        likelihood.request(some, np.zeros(count, int)).parents,
        (count, likelihood.scored.shape[1]),
    )
    observed = np.column_stack([np.broadcast_to(parent, shape)[:, scored].ravel() for parent in parents])
    far = uncovered(lent["simulated"][:, : len(parents)], observed, likelihood.parent_names, job.graph.labels)
    return replace(notes, outside=sorted({*notes.outside, *far}))


def review_rows(job: Job, dataset: int) -> ReviewNotes:
    began, last = time.perf_counter(), job.last_round
    densities, own = job.densities(last), range(dataset, dataset + 1)
    parts = densities.likelihoods(job.observed(own), LocalSource(job, last, 0))
    size = sum(part.scored.shape[1] for part in parts)
    draws = pooled_draws(job, own, int(np.clip(_REVIEWED_CELLS // size, _FEWEST_REVIEWED, _MOST_REVIEWED)))
    names = [learner.name for learner in (*densities.whole, *densities.halves)]
    read = {name: job.read(keys.fit(last, name, None), FitNotes) for name in names}
    whole, half = (
        [cast(RowServer, learner.server([read[learner.name][0]])) for learner in learners]
        for learners in (densities.whole, densities.halves)
    )
    floor = max(part.scored.sum() / read[part.learner][1].rows for part in parts)
    floor /= _well_aimed(job, draws, size)
    floor += 0 if job.graph.table else job.read(keys.score_test(last), ScoreNotes)[1].bias ** 2
    with np.errstate(all="ignore"):
        errors, notes = rows.review(
            job.graph, list(zip(parts, whole, half, strict=True)), draws, floor, dataset
        )
        notes = _placed(job, notes, draws, 1)
        if job.graph.table and job.donor:
            notes = _near_lent_rows(job, notes, parts[0], draws, under(LENT, read[parts[0].learner][0]))
    key = keys.review(job.settings.draws, dataset)
    return job.commit(key, errors, replace(notes, seconds=time.perf_counter() - began))


def review_regressions(job: Job, datasets: range) -> ReviewNotes:
    """Each parameter's errors are (data sets, scalars)."""
    began, last, graph = time.perf_counter(), job.last_round, job.graph
    notes = ReviewNotes(dataset=datasets.start, strange=0, named=[], outside=[], errors={})
    squares = {name: np.zeros((len(datasets), int(np.prod(p.shape)))) for name, p in graph.priors.items()}
    learned = {name: np.zeros(own.shape[1], bool) for name, own in squares.items()}
    values: Arrays = {}
    if job.problem.automatic:
        count = np.clip(
            _COMPARED_CELLS // (job.schema.width * len(datasets)), _FEWEST_COMPARED, _FEWEST_REVIEWED
        )
        draws = pooled_draws(job, datasets, int(count))
        which = np.repeat(np.arange(len(datasets)), row_count(draws) // len(datasets))
        values = draws | take_rows(job.observed(datasets), which)
        if job.settings.adaptive or elements_per_run(graph, job.schema):
            notes = _placed(job, notes, pooled_draws(job, datasets, 2 * _FEWEST_REVIEWED), len(datasets))
    for learner in job.sweep(last).learners:
        fits = [
            keys.fit(last, learner.name, owner) for owner in job.fit_owners(learner.per_dataset, datasets)
        ]
        own = np.array([[accuracy.held_out_error(job.notes(key, FitNotes))] for key in fits]) ** 2
        shifts = learner.disagreement(partial(job.read, fits[0], FitNotes), values)
        for name, cells in learner.scalars().items():
            squares[name][:, cells], learned[name][cells] = (
                own + accuracy.squared_shift(shifts, len(datasets)),
                True,
            )
    errors = accuracy.shared_out(graph, squares, learned)
    by_variable = {name: float(np.sqrt(np.square(errors[name]).mean(axis=1)).max()) for name in graph.priors}
    notes = replace(notes, errors=by_variable, seconds=time.perf_counter() - began)
    return job.commit(keys.review(job.settings.draws, datasets.start), errors, notes)
