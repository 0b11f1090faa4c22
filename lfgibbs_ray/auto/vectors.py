"""This module finds statistics to stand in for a long summary, such as raw replicates, a curve or a series.

A network would need far more simulations than a run has to discover a mean square among fifty inputs. The
statistics are only candidates: the held-out score decides among them.
"""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import stats

from lfgibbs_ray.arrays import Array, Arrays, Json, flat_rows
from lfgibbs_ray.auto.expressions import Expression, columns_of, linear_sum, member_shape
from lfgibbs_ray.auto.notation import to_json
from lfgibbs_ray.auto.selection import normal_scores
from lfgibbs_ray.auto.series import loggable, series_features
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.schema import Schema

_FEWEST_REPLICATES, _SHORTEST_SERIES = 3, 8
_MOST_COORDINATES, _MOST_CORRELATED, _MOST_RANKED = 64, 6, 3
_TESTED_ROWS, _TESTED_CELLS, _TESTED_ELEMENTS, _TESTED_LAGS = 5000, 1_000_000, 64, 12
TRAINING_ROWS, TRAINING_CELLS = 30_000, 4_000_000
_CHANCE = 5.5  # The largest of thousands of null contrasts seldom reaches this many standard errors.
_LEVELS = (0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)


def find_statistics(graph: Graph, schema: Schema, sample: Arrays, training: Arrays | None = None) -> Json:
    """Return a list of features in every view, for each long summary and each covariate that goes with one.

    The view `brief` has the main statistics, `full` adds more, and `raw` has the values themselves.
    `replicates` says that the order of the elements tells nothing. Networks learn from the `training`
    simulations, which by default are the `sample`.
    """
    found: Json = {}
    for name in schema.summaries:
        shape = member_shape(graph, schema, name)
        if (size := int(np.prod(shape))) < _FEWEST_REPLICATES:
            continue
        x, parameters = _member_rows(graph, sample, name, _TESTED_ROWS, _TESTED_CELLS)
        whole, covariates = _elements(name, slice(0, size, 1)), _matching_covariates(graph, schema, name)
        runs = next((runs for runs in _layouts(shape) if _exchangeable(x, parameters, runs)), None)
        if not (runs or covariates or size >= _SHORTEST_SERIES):
            continue
        if runs:
            brief, ranked = _of_replicates(name, x, runs)
        else:
            taught = _member_rows(graph, training or sample, name, TRAINING_ROWS, TRAINING_CELLS)
            brief, ranked = series_features(whole, *taught), []
        for twin in _twins(graph, schema, name):
            brief += [("correlation", whole, twin), ("slope", whole, 0, twin), ("scatter", whole, twin)]
        if xs := [run for covariate_runs in covariates.values() for run in covariate_runs][:_MOST_CORRELATED]:
            slopes = [("slope", whole, index, *xs) for index in range(len(xs))]
            scatter = [("scatter", whole, *xs)] if size > len(xs) + 1 else []
            brief, ranked = [("average", whole), *slopes, *scatter], brief + ranked
        found[name] = _views(graph, schema, name, brief, ranked, replicates=bool(runs))
        for key, covariate_runs in covariates.items():
            moments: list[Expression] = [
                (kind, run) for run in covariate_runs for kind in ("average", "deviation")
            ]
            moments += [("correlation", run, other) for run in covariate_runs for other in xs if other < run]
            found[key] = _views(graph, schema, key, moments, [], replicates=True)
    return found


def holds_replicates(graph: Graph, schema: Schema, sample: Arrays, name: str) -> bool:
    """Return whether the order of the summary's elements tells nothing."""
    x, parameters = _member_rows(graph, sample, name, _TESTED_ROWS, _TESTED_CELLS)
    return any(_exchangeable(x, parameters, runs) for runs in _layouts(member_shape(graph, schema, name)))


def _views(
    graph: Graph,
    schema: Schema,
    name: str,
    brief: list[Expression],
    more: list[Expression],
    *,
    replicates: bool,
) -> Json:
    """Return the three views, ready to store.

    Replicates keep their raw values too, unless they are many, in case the test of exchangeability has missed
    something.
    """
    raw = [("value", *column) for column in columns_of(graph, schema, name)]
    if replicates:
        raw = [*brief, *raw] if len(raw) <= _MOST_COORDINATES else [*brief, *more]
    (brief, full, raw), shared = to_json([tuple(brief), tuple(brief + more), tuple(raw)])
    return {"brief": brief, "full": full, "raw": raw, "shared": shared, "replicates": replicates}


def _twins(graph: Graph, schema: Schema, name: str) -> list[Expression]:
    """Return a few earlier summaries of the same shape, whose elements may be paired with this one's."""
    earlier = schema.summaries[: schema.summaries.index(name)]
    alike = [
        key
        for key in earlier
        if schema[key].shape == schema[name].shape and graph.plate_of.get(key) is graph.plate_of.get(name)
    ]
    return [_elements(key, slice(0, len(columns_of(graph, schema, key)), 1)) for key in alike[:_MOST_RANKED]]


def _elements(name: str, run: slice) -> Expression:
    return ("elements", name, run.start, run.stop, run.step)


def _member_rows(graph: Graph, sample: Arrays, name: str, most: int, cells: int) -> tuple[Array, Array]:
    """Return the summary and the parameters that can affect it, with a row for each simulated member."""
    plate = graph.plate_of.get(name)
    members = plate.size if plate else 1
    x = sample[name].reshape(len(sample[name]) * members, -1)
    rows = np.linspace(0, len(x) - 1, min(len(x), most, max(500, cells // x.shape[1])))
    simulation, member = np.divmod(rows.astype(int), members)
    parameters = []
    for key in graph.simulated:
        parameter_plate = graph.plate_of.get(key)
        columns = (
            flat_rows(sample[key], 2)[simulation, member]
            if parameter_plate and parameter_plate is plate
            else flat_rows(sample[key])[simulation]
        )
        parameters.append(columns[:, :: columns.shape[1] // _TESTED_ELEMENTS + 1])
    return np.clip(x[rows.astype(int)], -1e60, 1e60), np.hstack(parameters)


def _matching_covariates(graph: Graph, schema: Schema, name: str) -> dict[str, list[Expression]]:
    """Return the covariates that have a value, or a row of values, for each element of the summary.

    They allow a regression within each member.
    """
    plate, shape = graph.plate_of.get(name), member_shape(graph, schema, name)
    matching = {}
    for key in plate.covariates if plate else ():
        covariate_shape = member_shape(graph, schema, key)
        if (
            covariate_shape[: len(shape)] == shape
            and (count := int(np.prod(covariate_shape[len(shape) :]))) <= _MOST_CORRELATED
        ):
            matching[key] = [
                _elements(key, slice(start, int(np.prod(covariate_shape)), count)) for start in range(count)
            ]
    return matching


def _layouts(shape: tuple[int, ...]) -> Iterator[list[slice]]:
    """Yield the ways to read the elements as replicates of a few coordinates, interleaved or in blocks."""
    size = int(np.prod(shape))
    counts_from_shape = {shape[0], shape[-1], size // shape[0], size // shape[-1]}
    for count in sorted({*range(1, _MOST_CORRELATED + 1), *counts_from_shape}):
        length, left = divmod(size, count)
        if not left and length >= _FEWEST_REPLICATES and count <= _MOST_COORDINATES:
            yield [slice(start, size, count) for start in range(count)]
            if count > 1:
                yield [slice(start, start + length, 1) for start in range(0, size, length)]


def _beyond_chance(contrasts: Array, weights: Array) -> bool:
    """Return whether the columns of `contrasts`, times any column of `weights`, have non-zero means."""
    scores = contrasts.T @ weights / (np.sqrt(np.square(contrasts).T @ np.square(weights)) + 1e-9)
    # A faint trend shows in no one element, but in all of them together.
    together = np.square(scores).sum(axis=0) > 1.2 * stats.chi2.isf(2 * stats.norm.sf(_CHANCE), len(scores))
    return bool((np.abs(scores) > _CHANCE).any() or together.any())


def _serial(left: Array, right: Array) -> list[Array]:
    """Measure, at each lag, how much more alike near replicates are than any two.

    Each row of `left` and `right` must have mean zero.
    """
    count = left.shape[1]
    any_two = -(left * right).mean(axis=1) / (count - 1)
    return [
        (left[:, lag:] * right[:, :-lag]).mean(axis=1) - any_two
        for lag in range(1, min(count, _TESTED_LAGS + 1))
    ]


def _exchangeable(x: Array, parameters: Array, runs: list[slice]) -> bool:
    """Return whether no replicate differs from the others in level, in spread or in its correlations."""
    scores = normal_scores(parameters)
    weights = np.column_stack([np.ones(len(x)), scores, np.abs(scores) - 0.8])
    coordinates = [normal_scores(x[:, run].reshape(-1, 1)).reshape(len(x), -1) for run in runs]
    for view in (np.asarray, np.abs):
        centred = [view(z) - view(z).mean(axis=1, keepdims=True) for z in coordinates]
        for index, (z, deviations) in enumerate(zip(coordinates, centred, strict=True)):
            # A series would pass for interleaved replicates, but for each value's correlation with the next.
            contrasts = np.column_stack(
                [deviations, *_serial(deviations, deviations), *_serial(deviations, centred[index - 1])]
            )
            if _beyond_chance(contrasts, np.column_stack([weights, z.mean(axis=1)])):
                return False
    return True


def _of_replicates(name: str, x: Array, runs: list[slice]) -> tuple[list[Expression], list[Expression]]:
    """Return the sufficient statistics of the usual families, and quantiles for other families."""
    coordinates = [_elements(name, run) for run in runs]
    scales = coordinates + [
        ("log", c) for c, run in zip(coordinates, runs, strict=True) if loggable(x[:, run])
    ]
    moments: list[Expression] = [(kind, scale) for scale in scales for kind in ("average", "deviation")]
    if len(runs) <= _MOST_CORRELATED:
        moments += [("correlation", *pair) for pair in itertools.combinations(coordinates, 2)]
    else:  # There are too many pairs, so measure only what all coordinates of a replicate share.
        mean_of = partial(linear_sum, 0, [1 / len(runs)] * len(runs))
        level = mean_of(coordinates)
        whole, shared = _elements(name, slice(0, x.shape[1], 1)), ("deviation", level)
        apart = [("deviation", linear_sum(0, [1, -1], [coordinate, level])) for coordinate in coordinates]
        moments[:0] = [("named", "shared sd", whole, shared), ("named", "separate sd", whole, mean_of(apart))]
    ranked: list[Expression] = []
    for coordinate in coordinates if len(runs) <= _MOST_RANKED else ():
        at = [("quantile", coordinate, level) for level in _LEVELS]
        ranked += at + [linear_sum(0, [1, -1], [at[-1 - step], at[step]]) for step in (1, 2)]
    return moments, ranked
