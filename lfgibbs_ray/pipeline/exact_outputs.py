"""The trial finds here which outputs of `lf.Rows` have an exact density.

A returned distribution is the output's density only if it depends on the row's parents and on nothing else.
The function is opaque, so it is called many times on the same rows, each time in another order and with
another random stream. If a row's log density ever changes, the output is simulated by drawing from the
distribution, which is right whatever its arguments depend on.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from types import FrameType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, row_count, take_rows
from lfgibbs_ray.density.exact import ExactDensity, quick_families
from lfgibbs_ray.errors import Error, listed, quoted
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.one_at_a_time import OneAtATime
from lfgibbs_ray.model.row_distributions import RowDistribution, UnusableDistribution, read_distribution
from lfgibbs_ray.notes import ExactOutputs, Finding
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.simulation.isolation import attempt, isolated
from lfgibbs_ray.simulation.noise import random_state
from lfgibbs_ray.simulation.rows import returned_outputs
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream

T = TypeVar("T")
# On 400 rows, so many calls show an event that befalls one row in 10,000. The chains will make far more.
# A function that draws nothing from `rng`, or that takes its rows one by one, gets few.
_MANY_CALLS, _FEW_CALLS = 500, 16
_ROUNDING = 1e-6  # A row's last digits may depend on its place in the batch.
_SOLVER_ERROR = 0.02  # A solver that adapts its steps to the batch may move a log density by this much.
# The kernels look for a start among about so many draws from the priors.
_MOST_STARTS, _STARTS_AT_ONCE, _MOST_CELLS, _CELLS_AT_ONCE = 4000, 50, 20_000_000, 200_000

# The plan gives these reasons why an output is drawn from its distribution.
_RANDOM = "its arguments are random, or depend on other rows"
_SOMETIMES = "the simulator returns it only sometimes"
_UNEXPLAINED = "the simulator draws random numbers that no output shows, so its arguments may be random"
_FAILS = "the simulator fails or runs out of time, which only simulations can allow for"


def _stream(*keys: int | str) -> Rng:
    return stream(0, Stage.TRIAL, "exact", *keys)


def _returned(graph: Graph, parents: Arrays, rng: Rng) -> dict[str, Any]:
    assert graph.simulator and graph.table
    copies = {name: value.copy() for name, value in parents.items()}
    return returned_outputs(graph.simulator, graph.table.outputs, rng, copies)


def _distributions(returned: Mapping[str, Any], rows: int) -> dict[str, RowDistribution]:
    found = {name: read_distribution(name, value, rows) for name, value in returned.items()}
    return {name: distribution for name, distribution in found.items() if distribution}


def _guarded(
    call: Callable[[int], T], count: int, timeout: float | None, isolate: bool
) -> Iterator[T | Error]:
    """Yield each call's result or its failure. An unusable distribution is a mistake, and never skipped."""
    in_child = isolate or timeout
    for result in isolated(call, count, timeout) if in_child else map(partial(attempt, call), range(count)):
        if isinstance(result, UnusableDistribution):
            raise result
        yield result


def _families(problem: Problem, parents: Arrays, isolate: bool) -> dict[str, str]:
    """Name the family of each output that is returned as a distribution.

    Where the user expects failures, the first row that works decides. If none does, the trial reports it.
    """
    settings, count = problem.settings, row_count(parents)
    guarded = settings.on_error == "skip" or settings.timeout
    batches = [take_rows(parents, slice(row, row + 1)) for row in range(count)] if guarded else [parents]

    def call(index: int) -> dict[str, str]:
        seed_global_state(rng := _stream("families", index))
        found = _distributions(_returned(problem.graph, batches[index], rng), row_count(batches[index]))
        return {name: distribution.family for name, distribution in found.items()}

    results = _guarded(call, len(batches), settings.timeout, isolate)
    return next((result for result in results if not isinstance(result, Error)), {})


class Variation(NamedTuple):
    reasons: dict[str, str]  # These outputs have no exact density, each for this reason.
    drew: bool  # The function drew from `rng`, or from a global generator.


def variation(
    graph: Graph, families: Mapping[str, str], parents: Arrays, timeout: float | None, isolate: bool
) -> Variation | Error:
    """Call the function repeatedly on these `parents`, and see which of the distributions change."""
    assert graph.simulator is not None
    rows, values, first = row_count(parents), dict[str, Array](), dict[str, Array]()

    def call(index: int) -> Variation:
        order, reasons = _stream("order", index).permutation(rows), {}
        seed_global_state(rng := _stream("noise", index))
        before = random_state(rng)
        with quick_families(families.values()):
            found = _distributions(_returned(graph, take_rows(parents, order), rng), rows)
            drew, restored = random_state(rng) != before, np.argsort(order)
            for name in families:
                if name not in found:
                    reasons[name] = _SOMETIMES
                    continue
                if name not in values:
                    values[name] = found[name].sample(rng).astype(float)[restored]
                density = np.broadcast_to(found[name].log_density(values[name][order], (rows,)), rows)[
                    restored
                ]
                if not np.allclose(density, first.setdefault(name, density), _ROUNDING, _ROUNDING):
                    reasons[name] = _RANDOM
        return Variation(reasons, drew)

    reasons, drew = dict[str, str](), False
    count = _FEW_CALLS if isinstance(graph.simulator.function, OneAtATime) else _MANY_CALLS
    for done, result in enumerate(_guarded(call, count, timeout, isolate), 1):
        if isinstance(result, Error):
            return result
        reasons, drew = result.reasons | reasons, drew or result.drew
        if len(reasons) == len(families) or (done >= _FEW_CALLS and not drew):
            break
    return Variation(reasons, drew)


def find_exact(problem: Problem, few: Arrays, many: Callable[[], Arrays], isolate: bool) -> ExactOutputs:
    """Sort the outputs that are returned as distributions. `few` and `many` are parents from the priors."""
    table, settings = problem.graph.table, problem.settings
    assert table is not None
    if not (families := _families(problem, few, isolate)):
        return ExactOutputs()
    if text := [name for name in families if name in table.labels]:
        raise Error(
            f"The simulator returns a distribution of numbers for {quoted(text)}, but the table holds text "
            f"there, such as {table.labels[text[0]][0]!r}. Code it as numbers, or return drawn labels."
        )
    found = variation(problem.graph, families, many(), settings.timeout, isolate)
    if isinstance(found, Error):
        if settings.on_error != "skip" and not settings.timeout:
            raise found
        return ExactOutputs(drawn=dict.fromkeys(families, _FAILS))
    reasons = found.reasons
    if found.drew and not reasons and len(families) == len(table.outputs):
        reasons = dict.fromkeys(families, _UNEXPLAINED)  # It may be an event too rare for these calls.
    return ExactOutputs({name: family for name, family in families.items() if name not in reasons}, reasons)


@contextmanager
def _noting_draws(sampled: list[object]) -> Iterator[None]:
    """Within the block, add to `sampled` every distribution that is drawn from."""

    def note(frame: FrameType, event: str, _: object) -> None:
        if event == "call" and frame.f_code.co_name in ("rvs", "sample"):
            sampled.append(frame.f_locals.get("self"))

    if sys.getprofile() is not None:  # A profiler that is written in C could not be put back.
        yield
        return
    sys.setprofile(note)
    try:
        yield
    finally:
        sys.setprofile(None)


def unrelated_draws(graph: Graph, names: Iterable[str], parents: Arrays) -> list[Finding]:
    """Warn if the function draws from a distribution that it also returns. It may mean that same draw."""
    sampled: list[object] = []
    with _noting_draws(sampled), np.errstate(all="ignore"):
        returned = _returned(graph, parents, _stream("draws"))
    each = {name: value if np.ndim(value := returned[name]) else [value] for name in names}
    both = [name for name, values in each.items() if set(map(id, values)) & set(map(id, sampled))]
    warning = Finding(
        "unrelated-draw",
        f"The simulator draws from the distribution that it returns for {quoted(both)}. That draw is not the "
        "output's value, so whatever is computed from it is taken as independent of that output.",
        "If it is meant to be the same, return the draw in place of the distribution.",
    )
    return [warning] * bool(both)


def across_rows(graph: Graph, exact: ExactOutputs, parents: Arrays) -> list[Finding]:
    """Warn of a distribution that is not random, and yet changes when its row is given with fewer others."""
    names = [*exact.families, *(name for name, reason in exact.drawn.items() if reason == _RANDOM)]
    every, across = np.arange(row_count(parents)), []

    def distribution(name: str, rows: Array, key: int) -> RowDistribution:
        seed_global_state(rng := _stream("across rows", key))
        return _distributions(_returned(graph, take_rows(parents, rows), rng), len(rows))[name]

    def changed(name: str, rows: Array, key: int, y: Array, expected: Array) -> int:
        density = distribution(name, rows, key).log_density(y[rows], rows.shape)
        return int((~np.isclose(density, expected[rows], atol=_SOLVER_ERROR)).sum())

    for name in names:
        with suppress(Error, KeyError), np.errstate(all="ignore"):  # The run itself will report a failure.
            y = (first := distribution(name, every, 0)).sample(_stream("values")).astype(float)
            expected = first.log_density(y, every.shape)
            is_random = any(changed(name, every, key, y, expected) for key in range(1, _FEW_CALLS))
            in_parts = sum(changed(name, rows, 0, y, expected) for rows in np.array_split(every[::-1], 3))
            across += [name] * (not is_random and in_parts > len(every) / 3)
    warning = Finding(
        "density-across-rows",
        f"The distribution of {quoted(across)} in one row depends on the other rows that the simulator is "
        "given. Those are any rows at all, and not the table, so the posterior is wrong.",
        "Move whatever looks across rows into `derived`.",
    )
    if exact.drawn.keys() & set(across):  # It changes with the rows' mere order, which no solver explains.
        raise Error(f"{warning.text} If it has a generator with a fixed seed, draw from `rng` instead.")
    return [warning] * bool(across)


def observed_densities(density: ExactDensity, observed: Arrays, values: Arrays) -> list[Array]:
    """Return each exact output's log density as (draws, rows), for one data set and these draws."""
    graph = density.graph
    assert graph.table is not None
    with np.errstate(all="ignore"):
        parents = graph.scope.row_numbers(graph.parents, values | observed)
        return density.each_output(parents, graph.table.scored(observed)[0])


def require_possible(problem: Problem) -> None:
    """Refuse an observed value whose exact density is 0 or infinite wherever the chains might start."""
    graph, table, names = problem.graph, problem.graph.table, list(problem.exact.families)
    assert table is not None
    density, each = ExactDensity(graph, problem.exact.families), _CELLS_AT_ONCE // table.size
    each, most = int(np.clip(each, 1, _STARTS_AT_ONCE)), min(_MOST_STARTS, _MOST_CELLS // table.size + 1)
    for dataset in range(problem.observed.count):
        observed, rng = take_rows(problem.observed.values, slice(dataset, dataset + 1)), _stream("starts")
        possible = np.zeros((len(names), table.size), bool)
        for _ in range(0, most, each):
            given = {name: value[np.arange(each) % len(value)] for name, value in problem.initial.items()}
            with np.errstate(all="ignore"):
                values = graph.draw(rng, each, given)
            possible |= np.isfinite(observed_densities(density, observed, values)).any(axis=1)
            if possible.all():
                break
        else:
            places = (
                f"{names[at]!r} = {observed[names[at]][0, row]:g} in {table.place(row)}"
                for at, row in np.argwhere(~possible).tolist()
            )
            raise Error(
                f"The simulator's distribution rules out {listed(places, 4)}"
                + (f" of data set {dataset}" if problem.observed.ensemble else "")
                + f": at each of {most:,} starting points the density there is 0 or infinite, or its "
                "arguments are invalid. Correct the value or leave it missing, or change the distribution. "
                "If only rare parameters allow it, give those as `initial`."
            )
