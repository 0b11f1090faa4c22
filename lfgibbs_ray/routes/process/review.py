"""A process's run is judged twice: by a second fit, as a table's is, and by the particle filters."""

from dataclasses import replace

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, row_count, take_rows, under
from lfgibbs_ray.density.terms import rows_term
from lfgibbs_ray.diagnostics.filters import filter_gap, measured_gaps
from lfgibbs_ray.diagnostics.shrinkage import overshrunk
from lfgibbs_ray.notes import FilterCheck, Notes, PathPlan, ReviewNotes
from lfgibbs_ray.pipeline.draws import pooled_draws
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.routes.density_review import DensityReview
from lfgibbs_ray.routes.process.allocation import REPLICATES, noise_of
from lfgibbs_ray.routes.rows.aiming import densities_of
from lfgibbs_ray.simulation.series_shards import dynamics_of
from lfgibbs_ray.simulation.streams import Stage, stream
from lfgibbs_ray.store import keys
from lfgibbs_ray.thresholds import COLLAPSED_FILTER_VARIANCE, MOST_FILTER_VARIANCE

_CELLS_AT_ONCE, _POSTERIOR_CELLS, _NAMED, _NAMED_UNCHECKED = 200_000, 4_000_000, 4, 20


def _learned_by_series(review: DensityReview, draws: Arrays) -> Array:
    table, parts = dynamics_of(review.job.graph).table, []
    for start in range(0, row_count(draws), step := max(_CELLS_AT_ONCE // table.size, 1)):
        some = take_rows(draws, slice(start, start + step))
        parts += [
            np.bincount(table.series, row)
            for row in review.likelihoods[0](some, np.zeros(row_count(some), int))
        ]
    return np.array(parts)


def _filter_runs(job: Job, plan: PathPlan, draws: int) -> tuple[Array, Array, Array]:
    """Return the estimates and their expected variances by draw and series, and each row's share of those."""
    estimates, variances, by_row = [], [], np.zeros(())
    for index in range(len(plan.check_spans)):
        found = job.read(keys.filters(job.settings.draws, index), Notes)[0]
        estimates.append(found["log_likelihood"])
        variances.append(found["variance"])
        by_row = by_row + found["variance_by_row"]
    return (
        np.concatenate(estimates).reshape(draws, -1, REPLICATES),
        np.concatenate(variances).reshape(draws, -1),
        by_row,
    )


def _filter_check(review: DensityReview) -> tuple[Arrays, FilterCheck]:
    job, graph, table = review.job, review.job.graph, dynamics_of(review.job.graph).table
    arrays, plan = job.read(keys.path_plan(job.settings.draws), PathPlan)
    filtered_at, particles = under("checked", arrays), arrays["check_particles"]
    estimates, variances, by_row = _filter_runs(job, plan, row_count(filtered_at))
    draws = job.grid.chains * len(arrays["check_picks"])
    noise = np.maximum(noise_of(estimates[:draws]), variances[:draws].mean(axis=0))
    gaps = measured_gaps(
        estimates, variances, _learned_by_series(review, filtered_at), noise <= MOST_FILTER_VARIANCE
    )
    width = sum(int(np.prod(prior.shape)) for prior in graph.priors.values())
    posterior = pooled_draws(job, range(1), max(_POSTERIOR_CELLS // width, 1000))
    rng = stream(job.settings.seed, Stage.FILTER, keys.GAP_STREAM)
    gap = filter_gap(graph, job.levels, filtered_at, gaps, posterior, rng)
    noisy = np.argsort(-noise, kind="stable")[: (noise > COLLAPSED_FILTER_VARIANCE).sum()]
    hardest = [np.where(table.series == series, by_row, -1).argmax() for series in noisy[:_NAMED]]

    def by_variable(values: Arrays) -> dict[str, float]:
        return {name: float(np.sqrt(np.mean(np.square(values[name])))) for name in graph.priors}

    return gap.errors, FilterCheck(
        draws=draws,
        paths=job.grid.chains * len(arrays["picks"]),
        particles=[int(particles.min()), int(particles.max())],
        series=len(noise),
        checked=int(gap.checked.sum()),
        unchecked=[table.series_name(series) for series in np.flatnonzero(~gap.checked)[:_NAMED_UNCHECKED]],
        noisy=len(noisy),
        named_series=[table.series_name(series) for series in noisy[:_NAMED]],
        named_rows=[table.place(int(row)) for row in hardest],
        errors=by_variable(gap.errors),
        resolutions=by_variable(gap.resolutions),
        beyond_chance=gap.beyond_chance,
    )


def review_process(job: Job) -> ReviewNotes:
    review = DensityReview(job, densities_of(job, job.last_round), 0)
    with np.errstate(all="ignore"):
        errors, notes = review.compare(review.least_squared_error)
        gaps, check = _filter_check(review)
    shrunk = overshrunk(job.graph, rows_term(job.graph, review.likelihoods), review.draws)
    # The filters see the error that the second fit shows too, so the two are not added.
    errors = {name: np.maximum(error, gaps[name]) for name, error in errors.items()}
    return review.commit(errors, replace(notes, overshrunk=shrunk, filters=check))
