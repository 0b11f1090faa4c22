"""Automatic conditionals on the everyday models, beside Metropolis sampling with the true likelihood."""

import inspect
import time
from collections.abc import Sequence
from graphlib import TopologicalSorter
from typing import Any

import numpy as np

import lfgibbs_ray as lf
from benchmarks.aliases import Array, Arrays, Json, Rng
from benchmarks.everyday import CASES, Case

_CHAINS, _ADAPTING, _KEPT = 128, 250, 750


def _plates(case: Case) -> dict[str, lf.Plate]:
    return {name: plate for plate in case.model.plates for name in plate.members}


def _asked(function: Any) -> list[str]:
    return list(inspect.signature(function).parameters) if callable(function) else []


def arguments(case: Case, state: Arrays) -> Arrays:
    """The parameters and covariates that the simulator takes."""
    known = {**state, **case.model.covariates}
    for plate in case.model.plates:
        known |= plate.covariates
    return {name: known[name] for name in _asked(case.model.simulator)[1:]}


def _prior(case: Case, name: str, state: Arrays) -> Any:
    """In these models, a prior with parents is a plate member's, and its parents are outside the plate."""
    prior = case.model.priors[name]
    return prior(*(state[parent][:, None] for parent in _asked(prior))) if callable(prior) else prior


def draw_case(case: Case, rng: Rng) -> tuple[Arrays, Array]:
    """Parameters from the prior, with a batch axis of one, and their data."""
    model, plates, truths = case.model, _plates(case), Arrays()
    parents = {name: _asked(prior) for name, prior in model.priors.items()}
    for name in TopologicalSorter(parents).static_order():
        prior = _prior(case, name, truths)
        shape = (plates[name].size,) if name in plates else np.broadcast_shapes(*map(np.shape, prior.args))
        truths[name] = prior.rvs((2, *shape), rng)  # SciPy would drop a batch axis of one from the data
    assert callable(model.simulator)
    y = model.simulator(rng, **arguments(case, truths))["y"][0]
    return {name: value[:1] for name, value in truths.items()}, y


def _log_density(case: Case, y: Array, state: Arrays, name: str) -> Array:
    """The terms that depend on `name`: for each chain, and for each member where it is in a plate."""
    children = [child for child, prior in case.model.priors.items() if name in _asked(prior)]
    terms = [_prior(case, each, state).logpdf(state[each]) for each in (name, *children)]
    if name in (taken := arguments(case, state)):
        terms.append(case.log_likelihood(y, **taken))
    kept = state[name].shape[: 1 + (name in _plates(case))]
    return np.sum([term.reshape(*kept, -1).sum(axis=-1) for term in terms], axis=0)


def exact_moments(case: Case, truth: Arrays, y: Array, rng: Rng) -> tuple[Array, Array]:
    """Each scalar's posterior mean and sd, from chains that start at the truth, which is a posterior draw."""
    state = {name: np.repeat(truth[name], _CHAINS, axis=0) for name in case.model.priors}
    steps, kept = {name: np.full(value.shape[1:], 0.1) for name, value in state.items()}, []
    for sweep in range(_ADAPTING + _KEPT):
        for name, value in state.items():
            whole = (slice(None),) * (name in _plates(case))
            for element in np.ndindex(value.shape[1 + len(whole) :]):
                at, moved = (*whole, *element), value.copy()
                cells = (slice(None), *at)
                moved[cells] += steps[name][at] * rng.standard_normal(value[cells].shape)
                # One batch for both, since SciPy's cost is by the call.
                both = {
                    key: np.concatenate([moved if key == name else old, old]) for key, old in state.items()
                }
                with np.errstate(all="ignore"):
                    after, before = np.split(_log_density(case, y, both, name), 2)
                    accepted = -rng.standard_exponential(after.shape) < after - before
                value[cells] = np.where(accepted, moved[cells], value[cells])
                if sweep < _ADAPTING:
                    steps[name][at] *= np.exp(0.3 * (accepted.mean(axis=0) - 0.44))
        if sweep >= _ADAPTING:
            kept.append(np.hstack([value.reshape(_CHAINS, -1) for value in state.values()]))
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
