"""Automatic conditionals on the everyday models, beside Metropolis sampling with the true likelihood."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

import lfgibbs_ray as lf
from benchmarks.everyday import CASES, Case
from lfgibbs_ray.arrays import Array, Arrays, Json, Rng, flat_rows, take_rows
from lfgibbs_ray.model.model import graph_of
from lfgibbs_ray.simulation.simulator import call_simulator

_CHAINS, _ADAPTING, _KEPT = 128, 250, 750


def draw_case(case: Case, rng: Rng) -> tuple[Arrays, Array]:
    """Parameters from the prior, with a batch axis of one, and their data."""
    graph = graph_of(case.model)
    truths = graph.draw(rng, 2)  # SciPy would drop a batch axis of one from the data
    return take_rows(truths, slice(1)), call_simulator(graph, rng, truths)["y"][0]


def _log_density(case: Case, y: Array, state: Arrays, name: str) -> Array:
    """The terms that depend on `name`: for each chain, and for each member where it is in a plate."""
    graph = graph_of(case.model)
    priors = [graph.priors[name], *graph.children(name)]
    terms = [prior.given(state, _CHAINS).log_density(state[prior.name]) for prior in priors]
    if graph.simulator and name in graph.simulated:
        terms.append(case.log_likelihood(y, **graph.arguments(graph.simulator.names, state)))
    return np.sum([flat_rows(term, 1 + (name in graph.plate_of)).sum(axis=-1) for term in terms], axis=0)


def exact_moments(case: Case, truth: Arrays, y: Array, rng: Rng) -> tuple[Array, Array]:
    """Each scalar's posterior mean and sd, from chains that start at the truth, which is a posterior draw."""
    graph = graph_of(case.model)
    state = {name: np.repeat(truth[name], _CHAINS, axis=0) for name in graph.declared}
    steps, kept = {name: np.full(value.shape[1:], 0.1) for name, value in state.items()}, []
    for sweep in range(_ADAPTING + _KEPT):
        for name, value in state.items():
            whole = (slice(None),) * (name in graph.plate_of)
            for element in np.ndindex(value.shape[1 + len(whole) :]):
                own, moved = (*whole, *element), value.copy()
                cells = (slice(None), *own)
                moved[cells] += steps[name][own] * rng.standard_normal(value[cells].shape)
                with np.errstate(all="ignore"):
                    after, before = (_log_density(case, y, s, name) for s in (state | {name: moved}, state))
                    accepted = -rng.standard_exponential(after.shape) < after - before
                value[cells] = np.where(accepted, moved[cells], value[cells])
                if sweep < _ADAPTING:
                    steps[name][own] *= np.exp(0.3 * (accepted.mean(axis=0) - 0.44))
        if sweep >= _ADAPTING:
            kept.append(np.hstack([flat_rows(value) for value in state.values()]))
    return np.mean(kept, axis=(0, 1)), np.std(kept, axis=(0, 1))


def everyday_accuracy(names: Sequence[str], n: int, store: str, seed: int, **options: Any) -> Json:
    """`lf.sample` with its defaults on `n` data sets of each everyday model, as one ensemble."""
    results = {}
    with lf.ray_session(cpus=options.get("cpus"), address=options.get("address")):
        for name in names or CASES:
            case, rng = CASES[name](), np.random.default_rng(seed)
            drawn, began = [draw_case(case, rng) for _ in range(n)], time.perf_counter()
            observed = [{"y": y} for _, y in drawn]
            run = lf.sample(case.model, observed, store=f"{store}/{name}.zarr", seed=seed, **options)
            seconds, summary = time.perf_counter() - began, run.summary()
            mean, sd = np.hstack([exact_moments(case, truth, y, rng) for truth, y in drawn])
            ratios = summary["sd"] / sd
            results[name] = {
                "parameters": len(mean) // n,
                "error": np.sqrt(np.square((summary["mean"] - mean) / sd).mean()),
                "sd_ratios": ratios.groupby("parameter").mean().agg(["min", "max"]).tolist(),
                "seconds": seconds,
                "warnings": run.warnings,
            }
    return results
