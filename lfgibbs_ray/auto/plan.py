"""This module plans the automatic sweep: its blocks of columns, and its measure of nearness to the data."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.auto.candidates import Candidates
from lfgibbs_ray.auto.design import unseen_simulations
from lfgibbs_ray.auto.expressions import Column, Expression, columns_of, linear_sum, per_simulation
from lfgibbs_ray.auto.notation import from_json, to_json
from lfgibbs_ray.auto.selection import normal_scores, select, standardised
from lfgibbs_ray.auto.vectors import TRAINING_CELLS, TRAINING_ROWS, find_statistics
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Plan
from lfgibbs_ray.simulation.stored import Simulations
from lfgibbs_ray.simulation.survey import Placing
from lfgibbs_ray.updates.guards import check_members_independent

LARGEST_BLOCK = 12
_MOST_COORDINATES = 16
_PLANNING_ROWS, _PLANNING_CELLS = 5000, 1_000_000
# Where knowing the members leaves less than this share of a parameter's variance, single updates
# crawl, and they magnify each other's errors.
_TIGHT_COUPLING = 0.5


def check_learnable(graph: Graph, schema: Schema, learned: Sequence[str]) -> None:
    check_members_independent(graph, learned)
    for prior in (graph.priors[name] for name in learned):
        if prior.joint and prior.family not in ("multivariate_normal", "multivariate_t", "dirichlet"):
            raise Error(
                f"{prior.name!r} has a {prior.family} prior, whose constraints no regression here keeps. "
                "Build it in the simulator from unconstrained parameters, or give it an lf.Exact update."
            )
        if prior.plate and not set(prior.plate.members) & set(schema.summaries):
            raise Error(
                f"The plate {prior.plate.name!r} has the parameter {prior.name!r} but none of the summaries "
                f"{quoted(schema.summaries)}. Add its per-member summaries to `members`, or take "
                f"{prior.name!r} out of the plate and give it a vector prior."
            )


def free_columns(graph: Graph, schema: Schema, name: str) -> list[Column]:
    """Return a parameter's columns, less a Dirichlet vector's last, which follows from the others."""
    return columns_of(graph, schema, name)[: -1 if graph.priors[name].family == "dirichlet" else None]


def generation_sample(graph: Graph, simulations: Simulations) -> Arrays:
    return simulations.sample(
        max(200, min(20_000, 100_000 // graph.largest_plate, 1_000_000 // simulations.schema.width))
    )


def planning_rows(graph: Graph) -> int:
    return max(1000, min(_PLANNING_ROWS, _PLANNING_CELLS // graph.largest_plate))


def make_plan(
    graph: Graph, simulations: Simulations, learned: Sequence[str], together: Sequence[Sequence[str]]
) -> Plan:
    """Plan the updates of the `learned` parameters. `together` lists the blocks that the user asked for."""
    schema, small = simulations.schema, generation_sample(graph, simulations)
    sample = simulations.sample(planning_rows(graph))
    outer = _outer_columns(graph, schema, learned)
    seen = np.flatnonzero(~unseen_simulations(simulations))
    seen = seen[:: len(seen) // min(TRAINING_ROWS, max(TRAINING_CELLS // schema.width, 500)) + 1]
    statistics = find_statistics(graph, schema, sample, simulations.take(seen))
    candidates = partial(Candidates, graph, schema, small, statistics)
    from_summaries = candidates([])
    expressions = from_summaries.of_a_simulation()
    x = per_simulation(graph, sample, expressions)
    blocks = _correlated_blocks(graph, sample, x, outer, together)
    members = []
    for plate in graph.plates.values():
        inner = [
            c
            for name in learned
            if graph.plate_of.get(name) is plate
            for c in free_columns(graph, schema, name)
        ]
        whole = any(graph.priors[name].family == "dirichlet" for name, _ in inner)
        size = len(inner) if whole else LARGEST_BLOCK
        members += [inner[start : start + size] for start in range(0, len(inner), size)]
    collapsed = len(members) == 1 and _tightly_coupled(graph, schema, candidates, sample, outer, members[0])
    plain = from_summaries.coordinates()
    few = not graph.plates and len(plain) <= _MOST_COORDINATES
    location, shared = to_json(plain if few else _predictions(graph, schema, sample, x, expressions))
    return Plan(
        outer=blocks,
        members=members,
        collapsed=collapsed,
        location=location,
        locates_all=few or len(location) == len(_outer_columns(graph, schema, graph.priors)),
        rescale=few,
        statistics=statistics,
        shared=shared,
    )


def placing(graph: Graph, plan: Plan) -> Placing | None:
    """Return how nearness to the data is measured, or None if the summaries predict nothing."""
    if not (location := list(from_json(plan.location, plan.shared))):
        return None
    return Placing(lambda values: per_simulation(graph, values, location), plan.rescale)


def starting_place(graph: Graph, plan: Plan | None) -> Placing | None:
    """Return the placing by which chains start, or None if all the summaries must be used.

    They must be if a parameter has no linear prediction, as when it has two modes.
    """
    return placing(graph, plan) if plan and plan.locates_all else None


def _outer_columns(graph: Graph, schema: Schema, names: Iterable[str]) -> list[Column]:
    return [c for name in names if name not in graph.plate_of for c in free_columns(graph, schema, name)]


def _predictions(
    graph: Graph, schema: Schema, sample: Arrays, x: Array, expressions: list[Expression]
) -> list[Expression]:
    """Return each parameter's linear prediction from the summaries (Fearnhead and Prangle, 2012).

    The unit is the prior sd, so a parameter that the summaries say little about counts for little.
    """
    predictions = []
    for column in _outer_columns(graph, schema, graph.priors)[: 4 * _MOST_COORDINATES]:
        y = normal_scores(per_simulation(graph, sample, [("value", *column)]))[:, 0]
        if chosen := select(x, y, np.ones(len(y)), 8, least_gain=0.01)[0]:
            low, high = np.quantile(x[:, chosen], [0.002, 0.998], axis=0)
            bounded = np.clip(x[:, chosen], low, high)
            unit = np.maximum(bounded.std(axis=0), 1e-300)
            slopes = np.linalg.lstsq((bounded - bounded.mean(axis=0)) / unit, y, rcond=1e-8)[0] / unit
            predictions.append(linear_sum(0, slopes, [expressions[i] for i in chosen]))
    return predictions


def _correlated_blocks(
    graph: Graph, sample: Arrays, x: Array, columns: list[Column], together: Sequence[Sequence[str]]
) -> list[list[Column]]:
    """Join columns in order of their partial correlation given the summaries, up to a largest size."""
    if len(columns) <= LARGEST_BLOCK:
        return [columns] if columns else []
    y = normal_scores(per_simulation(graph, sample, [("value", *column) for column in columns]))
    design = np.column_stack([np.ones(len(x)), standardised(x)[:, : len(x) // 4]])
    residuals = y - design @ np.linalg.lstsq(design, y, rcond=1e-8)[0]
    precision = np.linalg.inv(np.cov(residuals.T) + 1e-6 * np.eye(len(columns)))
    strength = np.abs(precision) / np.sqrt(np.outer(np.diagonal(precision), np.diagonal(precision)))
    block_of = np.arange(len(columns))
    simplexes = [[name] for name, prior in graph.priors.items() if prior.family == "dirichlet"]
    for names in (*together, *simplexes):
        inside = np.isin(block_of, [block_of[i] for i, (name, _) in enumerate(columns) if name in names])
        block_of[inside] = block_of[inside].min(initial=len(columns))
    first, second = np.triu_indices(len(columns), 1)
    for pair in np.argsort(-strength[first, second], kind="stable")[: 20 * len(columns)]:
        a, b = block_of[first[pair]], block_of[second[pair]]
        if a != b and np.isin(block_of, (a, b)).sum() <= LARGEST_BLOCK:
            block_of[block_of == max(a, b)] = min(a, b)
    return [[columns[i] for i in np.flatnonzero(block_of == block)] for block in np.unique(block_of)]


def _tightly_coupled(
    graph: Graph,
    schema: Schema,
    candidates: Callable[[list[Column]], Candidates],
    sample: Arrays,
    outer: list[Column],
    members: list[Column],
) -> bool:
    """Return whether knowing the members removes so much variance that they should be integrated out."""
    inner = {name for name, _ in members}
    names = sorted({name for name, _ in outer} | inner)
    others = [c for name in graph.blanket(names) for c in columns_of(graph, schema, name)]
    if not outer:
        return False
    natural = candidates([]).natural
    targets = per_simulation(graph, sample, [natural(("value", *c)) for c in outer[:_MOST_COORDINATES]])
    variances = []
    for given in (others, others + members):
        x = per_simulation(graph, sample, candidates(given).of_a_simulation())
        variances.append([np.median(np.square(select(x, y, np.ones(len(y)), 20)[1])) for y in targets.T])
    without, given_members = np.array(variances)
    return bool((given_members < _TIGHT_COUPLING * without).any())
