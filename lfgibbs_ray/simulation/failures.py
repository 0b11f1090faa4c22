"""A simulator can express a constraint by returning NaN. This module learns where it always fails.

A regression on the successes has tails that reach into that region, so the updates must be kept out.
"""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import rankdata

from lfgibbs_ray.arrays import Array, Arrays, flat_rows, join_rows, member_cells, row_count, take_rows
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.notes import Border, FailureRegion
from lfgibbs_ray.simulation.borders import fit_borders
from lfgibbs_ray.simulation.stored import Simulations

_MOST_ROWS, _FEWEST_ROWS = 3000, 20  # These count the successes, and the failures likewise.
_MOST_CELLS, _FEWEST_FITTED = 20_000, 300
_MOST_TERMS, _SMALL_PLATE = 70, 10
_NEIGHBOURS, _PROBES = 50, 500
_learned: "weakref.WeakKeyDictionary[Simulations, FailureRegion]" = weakref.WeakKeyDictionary()


def _columns(graph: Graph, values: Arrays, names: Sequence[str], plate: str | None) -> Array:
    """Return the named values side by side, shaped (rows, members of `plate` or 1, elements)."""
    lead = (row_count(values), graph.plates[plate].size if plate else 1)
    parts = [
        member_cells(
            graph.covariates[name][None] if name in graph.covariates else values[name],
            plate is not None and name in graph.plate_of,
        )
        for name in names
    ]
    return np.concatenate([np.broadcast_to(part, (*lead, part.shape[2])) for part in parts], 2, dtype=float)


def terms(graph: Graph, values: Arrays, border: Border) -> Array:
    """Return the terms of which a border is a weighted sum, shaped (rows, members or 1, terms)."""
    x = _columns(graph, values, border.names, border.plate)
    if border.form == "log":
        return np.log(np.maximum(np.abs(x), 1e-300))
    if border.form == "quadratic":
        x = np.clip(x - border.centre, -1e100, 1e100)
        first, second = np.triu_indices(x.shape[2])
        return np.concatenate([x, x[..., first] * x[..., second]], axis=2)
    return x


def crossed(graph: Graph, values: Arrays, border: Border) -> Array:
    """Return whether each member of each row lies beyond the border, shaped (rows, members or 1)."""
    return terms(graph, values, border) @ np.array(border.weights) > border.limit


def failure_region(graph: Graph, simulations: Simulations) -> FailureRegion:
    """Return where the simulator always fails. All fits on the same simulations share the result."""
    if simulations not in _learned:
        enough = min(simulations.failures, simulations.rows) >= _FEWEST_ROWS
        _learned[simulations] = _learn(graph, simulations) if enough else FailureRegion()
    return _learned[simulations]


@dataclass(frozen=True)
class _Sample:
    values: Arrays
    failed: Array

    def without(self, rows: Array) -> "_Sample":
        return _Sample(take_rows(self.values, ~rows), self.failed[~rows])


def _learn(graph: Graph, simulations: Simulations) -> FailureRegion:
    most = max(_FEWEST_ROWS, min(_MOST_ROWS, 1_000_000 // simulations.schema.width))
    parts = [simulations.sample(most), simulations.failed_sample(most)]
    whole = _Sample(join_rows(parts), np.repeat([False, True], list(map(row_count, parts))))
    sample = whole.without(_beyond_limits(graph, simulations, whole.values))
    forms, borders = _forms(graph, parts[0]), list[Border]()
    while forms and sample.failed.sum() >= _FEWEST_ROWS:
        fits = [_fit(graph, sample, form) for form in forms]
        best = int(np.argmax([gain for _, _, gain in fits]))
        found, explained, _ = fits[best]
        if not found:
            break
        borders += [_at_the_last_success(graph, simulations, border) for border in found]
        sample = sample.without(explained)
        del forms[best]
    share = simulations.failures / (simulations.failures + simulations.rows) / whole.failed.sum()
    return FailureRegion(borders, float(share * _still_clustered(graph, sample)))


def _beyond_limits(graph: Graph, simulations: Simulations, values: Arrays) -> Array:
    """Mark the rows beyond a bound on one element. `updates/scales.py` already enforces those bounds."""
    outside = np.zeros(row_count(values), bool)
    for name in graph.simulated:
        if limits := simulations.limits(name, name in graph.plate_of):
            cells = member_cells(values[name], name in graph.plate_of)
            low, high = np.array(limits["low"], float), np.array(limits["high"], float)
            outside |= ((cells < low) | (cells > high)).any(axis=(1, 2))
    return outside


def _whole_names(graph: Graph) -> list[str]:
    """Name the parameters outside the plates, and in small plates, whose members may have to be in order."""
    return [n for n in graph.simulated if n not in graph.plate_of or graph.plate_of[n].size <= _SMALL_PLATE]


def _forms(graph: Graph, values: Arrays) -> list[Border]:
    outer = [name for name in graph.simulated if name not in graph.plate_of]
    views: list[tuple[str | None, list[str]]] = [(None, _whole_names(graph))]
    for plate in graph.plates.values():
        if member_names := [name for name in plate.members if name in graph.simulated]:
            views.insert(0, (plate.name, [*outer, *member_names, *plate.covariates]))
    forms = []
    for name, names in views:
        if names:
            x = _columns(graph, take_rows(values, slice(100)), names, name)
            width, centre = x.shape[2], np.median(x, axis=(0, 1)).tolist()
            sizes = {"linear": width, "log": width, "quadratic": width * (width + 3) // 2}
            forms += [Border(name, names, form, centre) for form, n in sizes.items() if n <= _MOST_TERMS]
    return forms


def _fit(graph: Graph, sample: _Sample, form: Border) -> tuple[list[Border], Array, float]:
    """Fit borders of one form. Return them, the simulations they explain, and how far they beat chance."""
    rng, rows = np.random.default_rng(0), len(sample.failed)
    size = graph.plates[form.plate].size if form.plate else 1
    chosen = np.sort(rng.permutation(rows)[: max(_MOST_CELLS // size, _FEWEST_FITTED)])
    values = take_rows(sample.values, chosen)
    if sample.failed[chosen].all() or size * len(chosen) > 20 * _MOST_CELLS:
        return [], np.zeros(rows, bool), 0.0
    suspects = _suspects(graph, values, form.plate)
    x, simulation = terms(graph, values, form)[suspects], chosen[np.nonzero(suspects)[0]]
    weights, gain = fit_borders(x, sample.failed[simulation], simulation, rng)
    borders = [replace(form, weights=direction.tolist()) for direction in weights]
    explained = np.zeros(rows, bool)
    for direction in weights:
        scores = (terms(graph, sample.values, form) @ direction).max(axis=1)
        explained |= scores > scores[~sample.failed].max()
    return borders, explained, gain * rows / len(chosen)


def _suspects(graph: Graph, values: Arrays, plate: str | None) -> Array:
    """Mark the members that lack summaries, or all of a row's if none does, as (rows, members or 1)."""
    missing = np.zeros((row_count(values), graph.plates[plate].size if plate else 1), bool)
    for name in graph.plates[plate].members if plate else ():
        missing |= ~np.isfinite(flat_rows(values[name], 2)).all(axis=2)
    return missing | ~missing.any(axis=1, keepdims=True)


def _at_the_last_success(graph: Graph, simulations: Simulations, border: Border) -> Border:
    weights = np.array(border.weights)
    return replace(
        border, limit=max(float((terms(graph, part, border) @ weights).max()) for part in simulations)
    )


def _still_clustered(graph: Graph, sample: _Sample) -> float:
    """Estimate how many failures have only failures as neighbours, beyond what chance would give."""
    if not (names := _whole_names(graph)) or sample.failed.sum() <= _NEIGHBOURS:
        return 0.0
    ranks = rankdata(flat_rows(_columns(graph, sample.values, names, None)), axis=0)
    probes = ranks[sample.failed][:: sample.failed.sum() // _PROBES + 1]
    pure = sample.failed[KDTree(ranks).query(probes, _NEIGHBOURS)[1]].all(axis=1).mean()
    return max(pure - sample.failed.mean() ** _NEIGHBOURS, 0) * sample.failed.sum()
