"""The checks that run on request. Two of them are runs of their own, in stores inside this one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Json, flat_rows, row_count, take_rows
from lfgibbs_ray.diagnostics import on_request
from lfgibbs_ray.diagnostics.convergence import scalar_labels
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.observed import Observed
from lfgibbs_ray.runtime.driver import Driver
from lfgibbs_ray.runtime.launch import Launch, launch
from lfgibbs_ray.runtime.workspace import Workspace
from lfgibbs_ray.sampling.simulator import valid_rows
from lfgibbs_ray.sampling.streams import Stage, stream
from lfgibbs_ray.store import keys

_MOST_SCALARS, _MOST_DATASETS_COMPARED = 48, 4
_RANKED_DRAWS, _RANK_THINNING = 50, 4
_REPLICATES = 400


def _simulate(space: Workspace, name: str, parameters: Arrays, isolate: bool) -> Arrays:
    """The rows that succeed, with their summaries."""
    shapes = space.job.schema.summary_shapes
    summaries = space.recipe.simulator.run(
        partial(stream, space.settings.seed, Stage.CHECK, name), parameters, shapes, isolate=isolate
    ).summaries
    valid = valid_rows(summaries.values())
    if valid.sum() < 10:
        raise Error(f"The {name} check needs simulations, but only {valid.sum()} of {len(valid)} succeeded.")
    return take_rows(parameters | summaries, valid)


def _chosen_scalars(space: Workspace) -> tuple[dict[str, Array], list[str]]:
    """A few scalars of every variable, spread evenly."""
    outputs, coords = space.job.layout
    each, chosen, labels = max(1, _MOST_SCALARS // len(outputs)), {}, []
    for output in outputs[:_MOST_SCALARS]:
        own = scalar_labels([output], coords)
        chosen[output["name"]] = np.linspace(0, len(own) - 1, min(each, len(own))).astype(int)
        labels += [own[i] for i in chosen[output["name"]]]
    return chosen, labels


def _some_draws(space: Workspace, datasets: range) -> Array:
    """(chains, draws, data sets, chosen scalars)."""
    read, span = space.draws(space.last_round).read, range(space.settings.draws)
    return np.concatenate(
        [
            flat_rows(read(name, span, datasets), 3)[..., own]
            for name, own in _chosen_scalars(space)[0].items()
        ],
        axis=-1,
    )


def _prior_predictive(space: Workspace, count: int, *, isolate: bool) -> Arrays:
    return _simulate(
        space,
        "calibration",
        space.graph.draw(stream(space.settings.seed, Stage.CHECK, "truths"), count),
        isolate,
    )


def _predictive(space: Workspace, dataset: int, *, isolate: bool) -> tuple[list[str], int]:
    read = space.draws(space.last_round).read
    span = range(space.settings.draws)
    own = range(dataset, dataset + 1)
    picks = np.linspace(0, space.settings.chains * len(span) - 1, _REPLICATES).astype(int)
    draws = {
        name: read(name, span, own)[:, :, 0].reshape(-1, *prior.shape)[picks]
        for name, prior in space.graph.priors.items()
    }
    replicated, surprising, tried = _simulate(space, f"predictive {dataset}", draws, isolate), [], 0
    for name, observed in space.observed(own).items():
        views: dict[str, Callable[[Array], Any]] = {repr(name): np.asarray}
        if name in space.graph.plate_of:
            views |= {
                f"the mean of {name!r}": partial(np.mean, axis=1),
                f"the sd of {name!r}": partial(np.std, axis=1),
            }
        for label, view in views.items():
            found = on_request.surprises(view(observed)[0], view(replicated[name]))
            where = f" of data set {dataset}" if space.job.grid.ensemble else ""
            surprising += [
                f"{label}{index.tolist() if found.ndim else ''}{where}" for index in np.argwhere(found)
            ]
            tried += found.size
    return surprising, tried


def _inner_run(
    driver: Driver, order: Launch, name: str, datasets: Callable[[Workspace], range], **changes: object
) -> Array:
    """Sample again with the recipe changed, reusing this run's simulations and fits."""
    recipe = replace(driver.recipe, **changes)  # type: ignore[arg-type]
    donor = order.store if driver.settings.simulations else None
    inner = replace(
        order, recipe=recipe, store=order.store.inside(f"check-{name}"), table=None, donor=donor, metadata={}
    )
    draws: list[Array] = []
    launch(inner, lambda done: draws.append(_some_draws(done.space, datasets(done.space))))
    return draws[0]


def _check_calibration(driver: Driver, order: Launch, count: int) -> Json:
    made = driver.dispatcher.tasks("simulating data sets", _prior_predictive, {(count,): 1}, simulates=True)[
        (count,)
    ]
    observed = Observed({name: made[name] for name in driver.job.schema.summaries}, ensemble=True)
    settings = replace(
        driver.settings,
        chains=2,
        draws=_RANKED_DRAWS,
        thin=_RANK_THINNING * driver.settings.thin,
        block_size=None,
    )
    draws = _inner_run(
        driver,
        order,
        f"calibration-{count}",
        lambda _: range(row_count(made)),
        observed=observed,
        settings=settings,
        initial={},
    )
    chosen, labels = _chosen_scalars(driver.space)
    truths = np.concatenate([flat_rows(made[name])[:, own] for name, own in chosen.items()], axis=1)
    return on_request.rank_calibration(
        truths, draws.reshape(-1, *truths.shape), labels, stream(driver.settings.seed, Stage.CHECK, "ties")
    )


def _check_predictive(driver: Driver, order: Launch, count: int) -> Json:
    items = {(dataset,): 1 for dataset in range(driver.job.grid.datasets)}
    found = [
        result
        for _, result in sorted(
            driver.dispatcher.tasks("predicting", _predictive, items, simulates=True).items()
        )
    ]
    return on_request.predictive_verdict(
        [label for labels, _ in found for label in labels], sum(tried for _, tried in found)
    )


def _check_order(driver: Driver, order: Launch, count: int) -> Json:
    datasets = range(min(driver.job.grid.datasets, _MOST_DATASETS_COMPARED))
    backward = _inner_run(
        driver, order, "order", lambda _: datasets, settings=replace(driver.settings, reverse=True)
    )
    forward, labels = _some_draws(driver.space, datasets), _chosen_scalars(driver.space)[1]
    verdicts = [on_request.order_effect(forward[:, :, d], backward[:, :, d], labels) for d in datasets]
    return max(verdicts, key=lambda verdict: len(verdict["warnings"]))


CHECKS = {"calibration": _check_calibration, "predictive": _check_predictive, "order": _check_order}


def run_checks(order: Launch, names: Sequence[str], calibration_datasets: int, driver: Driver) -> None:
    for name in names:
        key = keys.check(driver.settings.draws, name)
        size = calibration_datasets if name == "calibration" else None
        if key not in driver.ledger or driver.ledger[key]["size"] != size:
            verdict = CHECKS[name](driver, order, calibration_datasets)
            driver.space.store.records.delete(key)
            driver.space.commit(key, {}, verdict | {"size": size})
