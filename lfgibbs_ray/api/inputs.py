"""This module checks the simulations and starting values that a user brings, and turns them into arrays."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from lfgibbs_ray.arrays import Array, Arrays, flat_rows, row_count, take_rows
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.distributions import Elementwise
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.labels import BATCH, FREE, Axis, Labelled, aligned, axes_of, has_labels, telling
from lfgibbs_ray.model.observed import Observed
from lfgibbs_ray.model.priors import Prior
from lfgibbs_ray.notes import Finding
from lfgibbs_ray.thresholds import SUPPLIED_FALSE_ALARMS

# Supplied simulations are tested against their prior. Small samples keep that quick.
_TESTED_ROWS, _TESTED_ELEMENTS = 2000, 20


def _typed(prior: Prior, value: Array, role: str) -> Array:
    if not np.isfinite(value).all() or (prior.integer and (value != np.rint(value)).any()):
        raise Error(f"{role} must hold finite {'whole ' if prior.integer else ''}numbers.")
    return value.astype(np.int64) if prior.integer else value


def _check_support(prior: Prior, values: Arrays, role: str) -> None:
    if prior.fixed_support or all(parent in values for parent in prior.parents):
        low, high = prior.support(values, row_count(values))
        if (outside := (values[prior.name] < low) | (values[prior.name] > high)).any():
            raise Error(
                f"{role} holds {values[prior.name][outside][0]}, which is outside its prior's support."
            )


def _columns(simulations: Any, graph: Graph) -> tuple[Arrays, dict[str, tuple[Axis, ...]]]:
    """Return the arrays and their axes. All rows are aligned with the first column that has an index."""
    columns = {name: simulations[name] for name in list(simulations.keys())}
    indexes = [axes_of(value)[0] for value in columns.values() if has_labels(value) and value.ndim == 1]
    rows = replace(indexes[0], automatic=False) if indexes else FREE
    read = {
        name: aligned(f"The table's {name!r}", value, [rows, *graph.axes(name)], graph.known_axes)
        for name, value in columns.items()
    }
    axes = {name: value.axes[1:] for name, value in read.items()}
    return {name: value.values for name, value in read.items()}, axes


def _like_observed(values: Arrays, axes: Mapping[str, tuple[Axis, ...]], observed: Observed) -> Arrays:
    """Order the summaries' elements as the observed ones are, since no simulator is there to set an order."""
    ordered = dict(values)
    for name in observed.axes.keys() & values.keys():
        if len(axes[name]) == len(observed.axes[name]):
            wanted = [axis if telling([axis]) else Axis(axis.name) for axis in observed.axes[name]]
            column = Labelled(values[name], (FREE, *axes[name]))
            ordered[name] = aligned(f"The table's {name!r}", column, [FREE, *wanted]).values
    return ordered


def read_simulations(
    simulations: Any, graph: Graph, proposal: Mapping[str, Prior], observed: Observed
) -> tuple[Arrays, list[Finding]]:
    """Return the simulations as arrays, and a warning if they do not fit the prior or proposal."""
    values = _like_observed(*_columns(simulations, graph), observed)
    if missing := [name for name in graph.priors if name not in values]:
        raise Error(
            f"The table of simulations lacks the parameters {quoted(missing)}. It has {quoted(values)}."
        )
    if len(values) == len(graph.priors):
        raise Error("The table of simulations has no summaries, only parameters.")
    lengths = {name: value.shape[0] if value.ndim else 0 for name, value in values.items()}
    if len(set(lengths.values())) > 1 or not min(lengths.values()):
        raise Error(f"Every array of the table needs one row per simulation, but the lengths are {lengths}.")
    for name, prior in graph.priors.items():
        role = f"The table's {name!r}"
        if values[name].shape[1:] != prior.shape:
            raise Error(
                f"{role} has shape {values[name].shape}, but {(lengths[name], *prior.shape)} was expected."
            )
        values[name] = _typed(prior, values[name], role)
        _check_support(prior, values, role)
    tested = take_rows(values, slice(None, None, row_count(values) // _TESTED_ROWS + 1))
    rng = np.random.default_rng(0)
    rejected = []
    for name, source in (proposal or graph.priors).items():
        if isinstance(given := source.given(tested, row_count(tested)), Elementwise):
            scores = flat_rows(given.to_scores(tested[name], rng))[:, :_TESTED_ELEMENTS]
            if stats.kstest(scores, "norm", axis=0).pvalue.min() < SUPPLIED_FALSE_ALARMS:
                rejected.append(name)
    warning = Finding(
        "unlike-prior",
        f"The table's {quoted(rejected)} does not look drawn from its {'proposal' if proposal else 'prior'}, "
        "so the posterior is probably wrong.",
        "Pass the distribution that it came from as `proposal`, and keep failed rows as NaN.",
        rejected,
    )
    return values, [warning] if rejected else []


def read_initial(initial: Any, graph: Graph, chains: int) -> Arrays:
    """Return a starting value for each chain, for the parameters that `initial` names."""
    if initial is None:
        return {}
    if not isinstance(initial, Mapping) or set(initial) - set(graph.priors):
        raise Error(f"initial must be a dict with names from {quoted(graph.priors)}.")
    values: Arrays = {}
    for name, prior in graph.priors.items():
        if name in initial:
            role, shape = f"The initial {name!r}", (chains, *prior.shape)
            per_chain = aligned(role, initial[name]).values.ndim > len(prior.shape)
            wanted = [BATCH] * per_chain + graph.axes(name)
            listed = graph.listed_order.get(prior.plate.name) if prior.plate else None
            if prior.plate and listed is not None:
                wanted[per_chain] = graph.as_given[prior.plate.name].axis
            value = aligned(role, initial[name], wanted, graph.known_axes).values
            if value.shape not in ((), prior.shape, shape):
                raise Error(
                    f"{role} has shape {value.shape}. Give {prior.shape}, or {shape} for one per chain."
                )
            values[name] = _typed(prior, np.broadcast_to(value, shape).copy(), role)
            values[name] = values[name] if listed is None else values[name].take(np.argsort(listed), axis=1)
            _check_support(prior, values, role)
    return values
