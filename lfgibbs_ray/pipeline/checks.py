"""These checks cost more than the others, so they run only on request.

Two of them are runs of their own, in stores inside this one.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, flat_rows, row_count, take_rows
from lfgibbs_ray.diagnostics import on_request
from lfgibbs_ray.diagnostics.convergence import scalar_labels
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.observed import Observed
from lfgibbs_ray.notes import PreviewNotes, Verdict
from lfgibbs_ray.pipeline.conclusion import conclude_check
from lfgibbs_ray.pipeline.executor import Task
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.route import Statistics
from lfgibbs_ray.pipeline.run import Call, run_call
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.simulation.region import draw_within
from lfgibbs_ray.simulation.simulator import valid_rows
from lfgibbs_ray.simulation.streams import Stage, stream
from lfgibbs_ray.store import keys

# The order check compares every pair of scalars in each data set, so both numbers are kept small.
_MOST_SCALARS, _MOST_DATASETS_COMPARED = 48, 4
# Ranks are uniform only among nearly independent draws, so each chain gives a few, far apart.
_RANKED_DRAWS, _RANK_THINNING = 50, 4
_REPLICATES = 400  # A value from the model lies beyond so many replicates only once in 200 times.


def simulate_for_check(job: Job, check: str, stream_id: str, parameters: Arrays, isolate: bool) -> Arrays:
    """Return the simulations that succeed, with their summaries."""
    shapes = job.schema.summary_shapes
    summaries = job.problem.simulator.run(
        partial(stream, job.settings.seed, Stage.CHECK, stream_id), parameters, shapes, isolate=isolate
    ).summaries
    valid = valid_rows(summaries.values())
    if valid.sum() < 10:
        raise Error(f"The {check} check needs simulations, but only {valid.sum()} of {len(valid)} succeeded.")
    return take_rows(parameters | summaries, valid)


def _chosen_scalars(job: Job) -> tuple[dict[str, Array], list[str]]:
    """Choose a few scalars of every variable, spread evenly."""
    outputs, coords = job.layout
    each, chosen, labels = max(1, _MOST_SCALARS // len(outputs)), {}, []
    for output in outputs[:_MOST_SCALARS]:
        all_labels = scalar_labels([output], coords)
        chosen[output["name"]] = np.linspace(0, len(all_labels) - 1, min(each, len(all_labels))).astype(int)
        labels += [all_labels[i] for i in chosen[output["name"]]]
    return chosen, labels


def _some_draws(job: Job, datasets: range) -> Array:
    """Return an array of (chains, draws, data sets, chosen scalars)."""
    read, span = job.draws(job.last_round).read, range(job.settings.draws)
    return np.concatenate(
        [
            flat_rows(read(name, span, datasets), 3)[..., picks]
            for name, picks in _chosen_scalars(job)[0].items()
        ],
        axis=-1,
    )


def _prior_predictive(job: Job, count: int, *, isolate: bool = False) -> Arrays:
    region = job.rounds.region(job.last_round) if job.focused else None
    truths = draw_within(job.graph, region, stream(job.settings.seed, Stage.CHECK, keys.TRUTHS_STREAM), count)
    made = simulate_for_check(job, "calibration", keys.CALIBRATION_STREAM, truths, isolate)
    return job.graph.scope.with_derived(made, [value.name for value in job.graph.scope.recorded])


def moments(name: str, observed: Array, replicated: Array) -> Statistics:
    """Yield the mean and the sd over a variable's members or rows."""
    yield f"the mean of {name!r}", observed.mean(axis=1)[0], np.nanmean(replicated, axis=1)
    yield f"the sd of {name!r}", observed.std(axis=1)[0], np.nanstd(replicated, axis=1)


def _predictive(job: Job, dataset: int, *, isolate: bool = False) -> tuple[list[str], int]:
    read = job.draws(job.last_round).read
    span = range(job.settings.draws)
    datasets = range(dataset, dataset + 1)
    picks = np.linspace(0, job.settings.chains * len(span) - 1, _REPLICATES).astype(int)
    draws = {
        name: read(name, span, datasets)[:, :, 0].reshape(-1, *prior.shape)[picks]
        for name, prior in job.graph.priors.items()
    }
    statistics, surprising, tried = job.problem.route.predictive_statistics, [], 0
    where = f" of data set {dataset}" if job.grid.ensemble else ""
    for label, observed, replicated in statistics(job, dataset, draws, isolate):
        beyond = on_request.surprises(observed, replicated)
        surprising += [
            f"{label}{index.tolist() if beyond.ndim else ''}{where}" for index in np.argwhere(beyond)
        ]
        tried += beyond.size
    return surprising, tried


def _inner_run(
    pipeline: Pipeline, call: Call, name: str, datasets: Callable[[Job], range], **changes: object
) -> Array:
    """Sample again with the problem changed, reusing this run's simulations and fits."""
    problem = replace(pipeline.problem, **changes)  # type: ignore[arg-type]
    donor = call.store if pipeline.settings.simulations else None
    # A budget that has grown makes another run of it.
    store = call.store.inside(
        f"check-{name}" + f"-{pipeline.settings.simulations}" * bool(pipeline.settings.sizes)
    )
    inner = replace(
        call,
        problem=problem,
        store=store,
        supplied=None,
        donor=donor,
        metadata={},
        within_region=pipeline.job.focused,
    )
    draws: list[Array] = []
    run_call(
        inner,
        nullcontext(pipeline.executor),
        lambda done: draws.append(_some_draws(done.job, datasets(done.job))),
    )
    return draws[0]


def _check_calibration(pipeline: Pipeline, call: Call, count: int) -> on_request.Outcome:
    made = pipeline.do("simulating data sets", {0: Task(_prior_predictive, (count,))}, "simulates")[0]
    observed = Observed({name: made[name] for name in pipeline.job.schema.summaries}, ensemble=True)
    settings = replace(
        pipeline.settings,
        chains=2,
        draws=_RANKED_DRAWS,
        thin=_RANK_THINNING * pipeline.settings.thin,
        block_size=None,
    )
    draws = _inner_run(
        pipeline,
        call,
        f"calibration-{count}",
        lambda _: range(row_count(made)),
        observed=observed,
        settings=settings,
        initial={},
    )
    chosen, labels = _chosen_scalars(pipeline.job)
    truths = np.concatenate([flat_rows(made[name])[:, picks] for name, picks in chosen.items()], axis=1)
    return on_request.rank_calibration(
        truths,
        draws.reshape(-1, *truths.shape),
        labels,
        stream(pipeline.settings.seed, Stage.CHECK, keys.TIES_STREAM),
    )


def _check_predictive(pipeline: Pipeline, call: Call, count: int) -> on_request.Outcome:
    work = {dataset: Task(_predictive, (dataset,)) for dataset in range(pipeline.job.grid.datasets)}
    results = [result for _, result in sorted(pipeline.do("predicting", work, "simulates").items())]
    key = keys.preview(pipeline.settings.draws)
    if not any(notes.simulations for notes in pipeline.notes(PreviewNotes, key)):
        pipeline.job.store.records.delete(key)
        pipeline.committed.pop(key, None)
        pipeline.preview(np.inf)
    return on_request.predictive_outcome(
        [label for labels, _ in results for label in labels], sum(tried for _, tried in results)
    )


def _check_order(pipeline: Pipeline, call: Call, count: int) -> on_request.Outcome:
    datasets = range(min(pipeline.job.grid.datasets, _MOST_DATASETS_COMPARED))
    backward = _inner_run(
        pipeline, call, "order", lambda _: datasets, settings=replace(pipeline.settings, reverse=True)
    )
    forward, labels = _some_draws(pipeline.job, datasets), _chosen_scalars(pipeline.job)[1]
    outcomes = [on_request.order_effect(forward[:, :, d], backward[:, :, d], labels) for d in datasets]
    return max(outcomes, key=lambda outcome: len(outcome.findings))


CHECKS = {"calibration": _check_calibration, "predictive": _check_predictive, "order": _check_order}


def run_checks(call: Call, names: Sequence[str], calibration_datasets: int, pipeline: Pipeline) -> None:
    for name in names:
        key = keys.check(pipeline.settings.draws, name)
        size = calibration_datasets if name == "calibration" else None
        if key not in pipeline.committed or cast(Verdict, pipeline.committed[key])["size"] != size:
            conclude_check(pipeline.job, key, CHECKS[name](pipeline, call, calibration_datasets), size)
