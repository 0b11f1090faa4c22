"""An `lf.Rows` run is judged at its observed rows, since only there does the density have to be right."""

from dataclasses import replace

import numpy as np

from lfgibbs_ray.arrays import Arrays, row_count, take_rows, under
from lfgibbs_ray.conditionals.rows.density import RowDensity
from lfgibbs_ray.density.terms import rows_term
from lfgibbs_ray.diagnostics.coverage import uncovered
from lfgibbs_ray.diagnostics.shrinkage import overshrunk
from lfgibbs_ray.model.columns import label_numbers
from lfgibbs_ray.notes import ReviewNotes
from lfgibbs_ray.pipeline.checks import moments
from lfgibbs_ray.pipeline.draws import pooled_draws
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.lending import LENT
from lfgibbs_ray.pipeline.route import Statistics
from lfgibbs_ray.pipeline.serving import LocalSource
from lfgibbs_ray.prediction.replicates import Replicator
from lfgibbs_ray.routes.density_review import DensityReview
from lfgibbs_ray.routes.rows.aiming import densities_of
from lfgibbs_ray.routes.rows.exact_review import with_exact_checked
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream
from lfgibbs_ray.store import keys
from lfgibbs_ray.updates.rows.learner import TableLikelihood

_DRAWS_FOR_SDS = 100
_MOST_SEARCHED = 20_000  # So many rows are quick to look up, and show a share of 1 % clearly.


def review_dataset(job: Job, dataset: int) -> ReviewNotes:
    review = DensityReview(job, densities_of(job, job.last_round), dataset)
    with np.errstate(all="ignore"):
        errors, notes = review.compare(review.least_squared_error)
        if job.donor:
            notes = _with_coverage(review, notes)
    notes = replace(notes, endless=_endless(review))
    return review.commit(errors, _with_rows_checked(job, notes, review.draws))


def _endless(review: DensityReview) -> list[str]:
    """Name the censored output, if some simulations gave it no finite value. Those lie in neither tail."""
    table, learned = review.job.graph.table, review.job.schema.summaries
    if not (table and table.censoring and table.censoring.output in learned):
        return []
    outcome = RowDensity.of(review.fits[review.likelihoods[0].learner][0]).factors[-1].outcome
    return [table.censoring.output] * bool(np.isnan(outcome.atoms).any())


def review_exact(job: Job, dataset: int) -> ReviewNotes:
    """Review a run whose outputs are all exact."""
    errors = {output["name"]: np.zeros(int(np.prod(output["shape"]))) for output in job.layout[0]}
    notes = ReviewNotes(
        dataset=dataset, strange=0, named=[], outside=[], errors=dict.fromkeys(job.graph.priors, 0.0)
    )
    draws = pooled_draws(job, range(dataset, dataset + 1), _DRAWS_FOR_SDS)
    return job.commit(keys.review(job.settings.draws, dataset), errors, _with_rows_checked(job, notes, draws))


def _with_rows_checked(job: Job, notes: ReviewNotes, draws: Arrays) -> ReviewNotes:
    """Add the checks that hold for learned and exact outputs alike."""
    graph, exact, source = job.graph, job.problem.exact.families, LocalSource(job, job.last_round, 0)
    likelihood = TableLikelihood(graph, job.observed(range(notes.dataset, notes.dataset + 1)), source, exact)
    notes = replace(notes, overshrunk=overshrunk(graph, rows_term(graph, [likelihood]), draws))
    return with_exact_checked(job, notes) if exact else notes


def _with_coverage(review: DensityReview, notes: ReviewNotes) -> ReviewNotes:
    """Add the parents that lie far from a borrowed density's simulations, which were made for other rows."""
    likelihood, draws = review.likelihoods[0], review.draws
    lent = under(LENT, review.fits[likelihood.learner][0])
    if "simulated" not in lent:
        return replace(notes, coverage_unknown=True)
    if not len(scored := np.flatnonzero(likelihood.scored[0])):
        return notes
    count = int(np.clip(_MOST_SEARCHED // len(scored), 1, row_count(draws)))
    some = take_rows(draws, np.linspace(0, row_count(draws) - 1, count).astype(int))
    parents = likelihood.request(some, np.zeros(count, int)).parents
    shape = (count, likelihood.scored.shape[1])
    observed = np.column_stack([np.broadcast_to(parent, shape)[:, scored].ravel() for parent in parents])
    simulated = lent["simulated"][:, : len(parents)]
    far = uncovered(simulated, observed, likelihood.parent_names, review.job.graph.labels)
    return replace(notes, outside=sorted({*notes.outside, *far}))


def column_statistics(job: Job, dataset: int, draws: Arrays) -> Statistics:
    """Yield statistics of whole columns. Single rows are judged on every run."""
    assert job.graph.table is not None
    seed_global_state(rng := stream(job.settings.seed, Stage.CHECK, keys.predictive_stream(dataset)))
    replicator = Replicator.of(job.graph, job.observed(range(dataset, dataset + 1)), rng)
    given = replicator.data
    for name, rows in replicator(draws, rng).items():
        seen = ~np.isnan(given[name])
        if labels := job.graph.table.labels.get(name):
            for label, number in zip(labels, label_numbers(labels), strict=True):
                shares = (given[name][seen] == number).mean(), (rows[:, seen] == label).mean(axis=1)
                yield f"the share of {label!r} in {name!r}", *shares
        elif seen.any():
            yield from moments(name, given[name][None, seen], rows[:, seen].astype(float))
