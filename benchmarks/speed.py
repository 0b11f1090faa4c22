"""Speed and memory: the replicate study, the state space samplers, and how costs scale."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import lfgibbs_ray as lf
from benchmarks.memory import peak_memory
from benchmarks.plain_loop import run_replicate
from lfgibbs_ray.arrays import Json
from lfgibbs_ray.statespace.synthetic import coverage, synthetic_data
from lfgibbs_ray.studies.hierarchical import replicates
from lfgibbs_ray.studies.hierarchical.model import draw_data, hierarchical_model
from lfgibbs_ray.studies.hierarchical.samplers import DEFAULT_SAMPLERS, sampler_options


def measured(work: Callable[[], Json]) -> Json:
    began = time.perf_counter()
    with peak_memory() as memory:
        results = work()
    return results | memory | {"wall_seconds": time.perf_counter() - began}


def against_plain_loop(store: str, n: int, plain: int, sweeps: int, seed: int, **options: Any) -> Json:
    """Ours is timed from before Ray starts until every score is computed."""

    def ours() -> Json:
        targets = replicates.make_targets(n, 10, seed)
        with lf.ray_session(cpus=options.get("cpus"), address=options.get("address")):
            runs = replicates.run_study(
                DEFAULT_SAMPLERS, targets, store, sweeps=sweeps, simulations=10_000, seed=seed, **options
            )
        return {"samplers": {name: replicates.score_run(run, targets) for name, run in runs.items()}}

    results = measured(ours)
    with threadpool_limits(1):  # more threads only slow calls this small
        loops = [run_replicate(seed, index, sweeps, 10_000) for index in range(plain)]
    each = {name: float(np.mean([loop[name]["seconds"] for loop in loops])) for name in DEFAULT_SAMPLERS}
    return results | {
        "plain_seconds_per_replicate": each,
        "ratio": sum(each.values()) / (results["wall_seconds"] / n),
    }


def automatic_accuracy(store: str, groups: int, n: int, seed: int, **options: Any) -> Json:
    """`lf.sample` with nothing but its defaults, on `n` data sets of the hierarchical model."""
    targets = replicates.make_targets(n, groups, seed)

    def work() -> Json:
        run = lf.sample(hierarchical_model(groups), targets.observed, store=store, seed=seed, **options)
        return replicates.score_run(run, targets) | {"plan": run.plan}

    return measured(work)


def _per_sweep(fit: Any) -> float:
    settings = fit.run.info["settings"]
    return (
        1000
        * fit.results["seconds"]["sampling"]
        / (settings["chains"] * (settings["warmup"] + settings["draws"] * settings["thin"]))
    )


def state_space_samplers(store: str, file: str, **options: Any) -> Json:
    """Seattle's prices: the block sampler with its defaults, and 3,000 sweeps of the paper's."""
    results = {}
    for sampler, sizes in (("block", {}), ("paper", {"warmup": 500, "draws": 500, "thin": 5})):

        def work(sampler: str = sampler, sizes: Json = sizes) -> Json:
            fit = lf.state_space(
                file,
                date="date",
                value="price",
                log=True,
                sampler=sampler,
                store=f"{store}/{sampler}.zarr",
                **sizes,
                **options,
            )
            rate = fit.results["season_effect"]["ess"] / fit.results["seconds"]["sampling"]
            level = fit.run.summary().loc["log_variance[A, level]", "mean"]
            return fit.results | {
                "ms_per_sweep": _per_sweep(fit),
                "ess_per_second": rate,
                "log_level_variance": level,
            }

        results[sampler] = measured(work)
    return results | {"ratio": results["block"]["ess_per_second"] / results["paper"]["ess_per_second"]}


def synthetic_years(store: str, years: int, seed: int, **options: Any) -> Json:
    """Coverage of the true daily parameters, and the cost of a sweep of one year and of ten."""

    def fitted(name: str, data: Any, **sizes: Any) -> Any:
        return lf.state_space(
            data,
            date="date",
            value="value",
            store=f"{store}/{name}.zarr",
            chains=2,
            seed=seed,
            **sizes,
            **options,
        )

    shares = []
    for year in range(years):
        data, truth = synthetic_data(seed + year)
        fit = fitted(f"year-{year}", data, warmup=150, draws=400, thin=1)
        shares.append(coverage(fit.run, truth))
    decade = fitted("decade", synthetic_data(seed, 3650)[0], warmup=20, draws=40, thin=1)
    return {
        "coverage": shares,
        "ms_per_sweep": {"one year": _per_sweep(fit), "ten years": _per_sweep(decade)},
    }


def table_sizes(store: str, seed: int, **options: Any) -> Json:
    """A table and one ten times its size, in shards of one size, for a linear fit."""
    results, observed = {}, draw_data(seed, 0)[0]
    with lf.ray_session(cpus=options.get("cpus"), address=options.get("address")):
        for size in (200_000, 2_000_000):

            def work(size: int = size) -> Json:
                own = {
                    "updates": sampler_options("simple-global", size)["updates"],
                    "simulations": size,
                    "shard_size": 2000,
                }
                run = lf.sample(
                    hierarchical_model(),
                    observed,
                    store=f"{store}/{size}.zarr",
                    serving="actors",
                    seed=seed,
                    **own,
                    **options,
                )
                return {"seconds": run.info["seconds"], "shards": size // 2000}

            results[str(size)] = measured(work)
    return results
