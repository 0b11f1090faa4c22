"""Speed and memory: the replicate study, the state space samplers, and how costs scale."""

import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import lfgibbs_ray as lf
from benchmarks.aliases import Json
from benchmarks.hierarchical import draw_data, hierarchical_model, make_targets, score_run
from benchmarks.measuring import measured, measured_command
from benchmarks.paper import DEFAULT_SAMPLERS, global_updates
from benchmarks.plain_loop import run_replicate
from examples import prices

_QUEUE_PAGE = Path(__file__).parents[1] / "docs" / "updates.md"
_REPLICATES = str(Path(__file__).parents[1] / "scripts/replicates.py")


def against_plain_loop(store: str, n: int, plain: int, sweeps: int, seed: int, **options: Any) -> Json:
    """Ours is the whole of scripts/replicates.py: starting Python and Ray, the scores and the figure."""
    sizes: Json = {"n": n, "sweeps": sweeps, "simulations": 10_000, "samplers": ",".join(DEFAULT_SAMPLERS)}
    results = measured_command(_REPLICATES, store=store, seed=seed, **sizes, **options)
    with threadpool_limits(1):  # more threads only slow calls this small
        loops = [run_replicate(seed, index, sweeps, 10_000) for index in range(plain)]
    each = {name: float(np.mean([loop[name]["seconds"] for loop in loops])) for name in DEFAULT_SAMPLERS}
    return results | {
        "store_gb": sum(file.stat().st_size for file in Path(store).rglob("*") if file.is_file()) / 1e9,
        "plain_seconds_per_replicate": each,
        "ratio": sum(each.values()) / (results["wall_seconds"] / n),
    }


def automatic_accuracy(store: str, groups: int, n: int, seed: int, **options: Any) -> Json:
    """`lf.sample` with nothing but its defaults, on `n` data sets of the hierarchical model."""
    targets = make_targets(n, groups, seed)

    def work() -> Json:
        run = lf.sample(hierarchical_model(groups), targets.observed, store=store, seed=seed, **options)
        return score_run(run, targets) | {"plan": run.plan}

    return measured(work)


def first_answer(store: str, repeats: int, **_: Any) -> Json:
    """The manual's queue model in a new process, on Ray and inline, beside a Ray that does nothing."""
    example = _QUEUE_PAGE.read_text(encoding="utf-8").split("```python\n")[1].split("```")[0]
    session = "import lfgibbs_ray as lf\nwith lf.ray_session(address={!r}):\n    {}"
    programs = {
        "empty_session": session.format("local", "pass"),
        "on_ray": example,
        "inline": session.format("inline", f"exec({example!r})"),
    }

    def seconds(name: str, turn: int) -> float:
        (folder := Path(store, f"{name}-{turn}")).mkdir(parents=True)
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", programs[name]], cwd=folder, check=True, capture_output=True)
        return time.perf_counter() - began

    return {name: np.median([seconds(name, turn) for turn in range(repeats)]) for name in programs}


def _per_sweep(run: lf.Run) -> float:
    settings = run.info["settings"]
    sweeps = settings["chains"] * (settings["warmup"] + settings["draws"] * settings["thin"])
    return 1000 * run.info["seconds"]["sampling"] / sweeps


def state_space_samplers(store: str, file: str | None, **options: Any) -> Json:
    """Seattle's prices: the block sampler with its defaults, and 3,000 sweeps of the paper's.

    With no FILE, the calendar is downloaded from Kaggle.
    """
    calendar, results = file or prices.download(), {}
    for sampler, sizes in (("block", {}), ("paper", {"warmup": 500, "draws": 500, "thin": 5})):

        def work(sampler: str = sampler, sizes: Json = sizes) -> Json:
            fit = lf.state_space(
                calendar,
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
                "ms_per_sweep": _per_sweep(fit.run),
                "ess_per_second": rate,
                "log_level_variance": level,
            }

        results[sampler] = measured(work)
    return results | {"ratio": results["block"]["ess_per_second"] / results["paper"]["ess_per_second"]}


def synthetic_years(store: str, years: int, seed: int, **options: Any) -> Json:
    """Coverage of the true daily parameters, and the cost of a sweep of one year and of ten."""

    def fitted(name: str, **flags: Any) -> Json:
        place = f"{store}/{name}.zarr"
        words = ("-m", "lfgibbs_ray", "state-space", "--synthetic")
        results = measured_command(*words, store=place, chains=2, thin=1, **flags, **options)
        return results | {"ms_per_sweep": _per_sweep(lf.open_run(place))}

    fits = [
        fitted(f"year-{year}", seed=seed + year, days=365, warmup=150, draws=400) for year in range(years)
    ]
    decade = fitted("decade", seed=seed, days=3650, warmup=20, draws=40)
    return {
        "coverage": [fit["coverage"] for fit in fits],
        "ms_per_sweep": {"one year": fits[-1]["ms_per_sweep"], "ten years": decade["ms_per_sweep"]},
    }


def _odd_year(kind: str, seed: int) -> pd.DataFrame:
    rng, day = np.random.default_rng(seed), np.repeat(np.arange(365), 1000)
    weekend = day % 7 > 4
    if kind == "spike":  # an event, for which most prices rise
        rise = np.interp(day, [120, 121, 122, 123, 124, 125], [0, 0.3, 1, 1, 0.4, 0])
        value = rng.normal(4.6 + 0.1 * np.sin(day / 60) + 0.05 * weekend, 0.5)
        value += rise * rng.exponential(1, len(day)) * (rng.random(len(day)) < 0.6)
    else:
        value = 5 + (1 + 0.2 * np.sin(day / 50)) * rng.standard_t(2.5, len(day)) + 0.3 * weekend
        value += 0.1 * rng.standard_t(3, 365)[day]
        value += np.isin(day, rng.choice(365, 5)) * rng.lognormal(2, 1, len(day))
    return pd.DataFrame({"date": np.datetime64("2016-01-04") + day.astype("timedelta64[D]"), "value": value})


def odd_years(store: str, seed: int, **options: Any) -> Json:
    """The state space tool on a year with one spike, and on one with heavy tails and extreme days."""
    fits = {
        kind: lf.state_space(
            _odd_year(kind, seed), date="date", value="value", store=f"{store}/{kind}", seed=seed, **options
        )
        for kind in ("spike", "heavy")
    }
    return {kind: fit.results for kind, fit in fits.items()}


def table_sizes(store: str, seed: int, **options: Any) -> Json:
    """A table and one ten times its size, in shards of one size, for a linear fit."""
    results, observed = {}, draw_data(seed, 0)[0]
    with lf.ray_session(cpus=options.get("cpus"), address=options.get("address")):
        for size in (200_000, 2_000_000):

            def work(size: int = size) -> Json:
                sizes: Json = {
                    "updates": global_updates(flexible=False),
                    "simulations": size,
                    "shard_size": 2000,
                }
                run = lf.sample(
                    hierarchical_model(),
                    observed,
                    store=f"{store}/{size}.zarr",
                    serving="actors",
                    seed=seed,
                    **sizes,
                    **options,
                )
                return {"seconds": run.info["seconds"], "shards": size // 2000}

            results[str(size)] = measured(work)
    return results
