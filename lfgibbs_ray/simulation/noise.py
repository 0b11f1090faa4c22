"""This module checks that a simulator's noise is new in every row and in every shard.

Repeated noise leaves far fewer independent simulations than there seem to be, and no later check can tell.
With the same parameters in every row, and another stream for every call, all values of a summary must be
exchangeable. If the calls differ beyond chance, the rows of a call share noise. If the rows differ beyond
chance, each row repeats its noise from call to call.
"""

import pickle
import random
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows, row_count, take_rows
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.notes import Finding
from lfgibbs_ray.simulation.simulator import call_simulator, checked_summaries
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream
from lfgibbs_ray.thresholds import NOISE_FALSE_ALARMS, SUSPECT_NOISE

OWN_GENERATOR = (
    "Draw all noise from the `rng` argument, or from a seed taken from it, and not from a generator of "
    "the simulator's own."
)
_NO_RESEEDING = "Do not call np.random.seed or random.seed with a fixed number."
_ONE_PER_ROW = (
    "Draw noise for each row, as in rng.normal(mean, sd) or with size=len(parameter). If the simulator is "
    "written for one draw, wrap it in lf.one_at_a_time."
)
_FEW_CALLS, _MOST_CALLS, _MOST_ELEMENTS = 4, 24, 200
CALLS_IN_ALL = 3 + _MOST_CALLS
_MANY_ROWS, _QUICK_SECONDS = 53, 2.0


class NoiseCheck(NamedTuple):
    refusal: str | None = None
    findings: tuple[Finding, ...] = ()


class _Call(NamedTuple):
    summaries: Arrays  # Each is shaped (rows, elements).
    drew: bool  # This is true if the call drew from `rng` or from the global state.
    global_state: tuple[bytes, bytes]  # The call left NumPy's and Python's generators in these states.


def equal(a: Arrays, b: Arrays) -> bool:
    return all(np.allclose(a[name], b[name], rtol=1e-9, atol=0, equal_nan=True) for name in a)


def _global_state() -> tuple[bytes, bytes]:
    return pickle.dumps(np.random.get_state()), pickle.dumps(random.getstate())


def random_state(rng: Rng) -> tuple[bytes, ...]:
    """Return what changes whenever something draws from `rng`, or from a global generator."""
    spawned = getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0)
    return pickle.dumps((rng.bit_generator.state, spawned)), *_global_state()


def _call(graph: Graph, parameters: Arrays, index: int) -> _Call:
    rng = stream(0, Stage.TRIAL, "noise", *([index] if index else []))
    seed_global_state(rng)
    before = random_state(rng)
    result = call_simulator(graph, rng, parameters)
    summaries = checked_summaries(graph, result, row_count(parameters), None)[0]
    return _Call(
        {n: flat_rows(v) for n, v in summaries.items()}, before != random_state(rng), _global_state()
    )


def check_noise(load: Callable[[], Graph], parameters: Arrays, reproducible: bool) -> NoiseCheck:
    """Try the simulator, and return any reason to refuse or to doubt its noise.

    `parameters` are a few rows that did not fail. `load` gives a copy of the model, as a worker would get it.
    """
    graph, began = load(), time.monotonic()
    same = take_rows(parameters, np.zeros(row_count(parameters), int))
    try:
        first, second, fresh = _call(graph, same, 0), _call(graph, same, 0), _call(load(), same, 0)
        noisy = not equal(take_rows(first.summaries, slice(1, None)), take_rows(first.summaries, slice(-1)))
        repeats, copied = equal(first.summaries, second.summaries), equal(first.summaries, fresh.summaries)
        if (not repeats and (reproducible or copied)) or (noisy and not first.drew and copied):
            return NoiseCheck(f"The simulator would repeat its noise in every shard. {OWN_GENERATOR}")
        if not (noisy or first.drew) and repeats:
            doubt = "The simulator drew no noise in a trial, so the conditionals may be degenerate."
            return NoiseCheck(findings=(Finding("no-noise", doubt, OWN_GENERATOR),))
        calls = _calls(graph, same, time.monotonic() - began)
        frozen = _reseeded(*calls[:2]) and equal(calls[0].summaries, calls[1].summaries)
        # A seed that is computed from the parameters would leave another state at other parameters.
        if frozen and _reseeded(first, _call(graph, parameters, 1)):
            return NoiseCheck(f"The simulator would repeat its noise in every shard. {_NO_RESEEDING}")
        return _across_streams(calls)
    except Error:
        return NoiseCheck()  # A failure is reported when it happens in the run itself.


def _calls(graph: Graph, same: Arrays, seconds: float) -> list[_Call]:
    """Call a quick simulator many times. Call a slow one further only while its noise looks suspect."""
    quick = seconds / (3 * row_count(same)) * _MANY_ROWS * _MOST_CALLS < _QUICK_SECONDS
    rows = take_rows(same, np.zeros(_MANY_ROWS, int)) if quick else same
    calls = [_call(graph, rows, index) for index in range(_FEW_CALLS)]
    while len(calls) < _MOST_CALLS and (
        quick or _unlike(calls, 0, SUSPECT_NOISE) or _unlike(calls, 1, SUSPECT_NOISE)
    ):
        calls.append(_call(graph, rows, len(calls)))
    return calls


def _reseeded(one: _Call, other: _Call) -> bool:
    """Return whether two calls with different streams left NumPy's or Python's global state the same."""
    return any(a == b for a, b in zip(one.global_state, other.global_state, strict=True))


def _across_streams(calls: list[_Call]) -> NoiseCheck:
    reseeds = _reseeded(*calls[:2])
    if repeated := _unlike(calls, 1, NOISE_FALSE_ALARMS):
        remedy = f"{_NO_RESEEDING} {OWN_GENERATOR}" if reseeds else OWN_GENERATOR
        return NoiseCheck(
            f"The simulator would repeat its noise in every shard, in {quoted(repeated)}. {remedy}"
        )
    if shared := _unlike(calls, 0, NOISE_FALSE_ALARMS):
        return NoiseCheck(
            f"The rows of a batch share noise in {quoted(shared)}, so simulations would not be independent. "
            f"{_ONE_PER_ROW}"
        )
    if reseeds:
        doubt = (
            "The simulator resets the global random state, so whatever it draws from np.random or random "
            "after that is the same in every shard."
        )
        return NoiseCheck(findings=(Finding("reseeds", doubt, _NO_RESEEDING),))
    return NoiseCheck()


def _unlike(calls: list[_Call], axis: int, level: float) -> list[str]:
    """Name the summaries whose calls (axis 0) or rows (axis 1) differ from each other beyond chance."""
    by_summary = {name: np.stack([call.summaries[name] for call in calls]) for name in calls[0].summaries}
    return [name for name, values in by_summary.items() if _chance(np.moveaxis(values, axis, 0)) < level]


def _chance(values: Array) -> float:
    """Return a p-value for the difference between groups, from values shaped (groups, repeats, elements).

    This is a Kruskal-Wallis test, which assumes no distribution and allows for ties. It is made on each
    element's ranks and on their distance from the median, since a scale can be shared too.
    """
    groups, size, width = values.shape
    cells = np.nan_to_num(values.reshape(groups * size, width)[:, :: width // _MOST_ELEMENTS + 1], nan=np.inf)
    cells = np.clip(cells, -1e300, 1e300)
    # Rounding may depend on a row's place in the batch.
    cells = cells[:, np.ptp(cells, axis=0) > 1e-6 * np.abs(cells).max(axis=0) + 1e-12]
    ranks = stats.rankdata(cells, axis=0)
    ranks = np.hstack([ranks, np.abs(ranks - (len(ranks) + 1) / 2)])
    # Where nearly all values tie, the few others make the statistic's tail heavier than χ²'s.
    if ranks.size:
        ranks = ranks[:, stats.mode(ranks, axis=0).count < 0.9 * len(ranks)]
    if not ranks.size:
        return 1.0
    explained = ranks.reshape(groups, size, -1).mean(axis=1).var(axis=0) / ranks.var(axis=0)
    chance = float(stats.chi2.sf((len(ranks) - 1) * explained.max(), groups - 1) * ranks.shape[1])
    # Exact repeats are always suspect, so that more calls are made.
    return min(chance, SUSPECT_NOISE / 2) if explained.max() > 0.99 else chance
