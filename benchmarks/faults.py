"""Seeded faults. Only processes that descend from the runs started here are ever killed."""

import functools
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import psutil
from scipy import stats

import lfgibbs_ray as lf
from benchmarks.aliases import Arrays, Json, Rng
from benchmarks.hierarchical import draw_data, hierarchical_model, simulate
from benchmarks.paper import global_updates

_TITLES = {
    "simulation task": "ray::simulate",
    "fit": "ray::fit",
    "serving actor": "ray::ConditionalActor",
    "chain actor": "ray::ChainActor.advance",
}
_MODELS = ("spelled-out", "automatic", "rows", "hidden-state")
_TYPICAL_DELAYS = {"driver": 1.0, "chain actor": 0.2, "serving actor": 0.2}
_LONGEST_RUN_SECONDS, _SIMULATING_SECONDS, _STARTING_SECONDS = 1800, 0.02, 6


def _slowly(simulate: Callable[..., Arrays]) -> Callable[..., Arrays]:
    """So that there is time to hit it."""

    @functools.wraps(simulate)
    def slow(*arguments: Any, **named: Any) -> Arrays:
        time.sleep(_SIMULATING_SECONDS)
        return simulate(*arguments, **named)

    return slow


def _case(name: str, draws: int) -> tuple[lf.Model, Any, Json]:
    if name in ("spelled-out", "automatic"):
        model = replace(hierarchical_model(), simulator=_slowly(simulate))
        if name == "automatic":
            return model, draw_data(0, 0)[0], {"simulations": 2000, "draws": draws // 5, "warmup": 50}
        options = {
            "updates": global_updates(flexible=True),
            "simulations": 2000,
            "separate_simulations": True,
        }
        sizes = {"chains": 1, "draws": draws, "shard_size": 50, "block_size": 2}
        return model, [draw_data(0, index)[0] for index in range(4)], options | sizes
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(20), 3)
    table = {"unit": unit, "y": rng.normal(rng.normal(size=20).cumsum()[unit])}
    priors: Json = {"step": stats.halfnorm(scale=3), "level": lambda step: stats.norm(0, step)}
    plate = lf.Plate("unit", 20, ["level"])
    if name == "hidden-state":
        priors["level"] = lambda last, step: stats.norm(last, step)
        plate = lf.Plate("unit", 20, ["level"], previous={"last": "level"}, first={"level": stats.norm(0, 3)})
    rows = lf.Rows(_slowly(lambda rng, level: {"y": rng.normal(level)}), table, ["y"])
    return (
        lf.Model(priors, rows, [plate]),
        table,
        {"simulations": 100_000, "draws": draws // 10, "warmup": 50},
    )


def sample_into(store: str, name: str, draws: int) -> None:
    """Every learned draw goes through an actor."""
    model, observed, options = _case(name, draws)
    lf.sample(
        model, observed, store=store, cpus=2, address="local", serving="actors", progress=False, **options
    )


def _start(store: Path, name: str, draws: int) -> psutil.Popen:
    code = (
        f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r}); "
        f"from {__name__} import sample_into; sample_into({str(store)!r}, {name!r}, {draws})"
    )
    with open(store.with_suffix(".log"), "w") as log:
        return psutil.Popen([sys.executable, "-c", code], stdout=log, stderr=subprocess.STDOUT)


def _victims(driver: psutil.Popen) -> dict[str, list[psutil.Process]]:
    found: dict[str, list[psutil.Process]] = {}
    with suppress(psutil.Error):
        for process in driver.children(recursive=True):
            with suppress(psutil.Error):
                title = " ".join(process.cmdline())
                for kind in (kind for kind, start in _TITLES.items() if title.startswith(start)):
                    found.setdefault(kind, []).append(process)
    return found


def _disturbed_run(store: Path, name: str, draws: int, due: Counter[str], rng: Rng) -> Counter[str]:
    """Kill each kind as often as is `due`, if its stage lasts, and see the run to its end."""
    driver, deadline = _start(store, name, draws), time.monotonic() + _LONGEST_RUN_SECONDS
    done, since_restart = Counter[str](), 0
    try:
        while (left := due - done) and driver.poll() is None and time.monotonic() < deadline:
            time.sleep(0.03)
            # A run gives up on work that is lost six times over, so the driver's turn comes before that.
            kinds = [kind for kind in _victims(driver) if left[kind] and since_restart < len(_TITLES)]
            if not kinds and not (since_restart >= len(_TITLES) or set(left) == {"driver"}):
                continue
            kind = str(rng.choice(kinds or ["driver"]))
            time.sleep(
                rng.exponential(_TYPICAL_DELAYS.get(kind, 0.05))
                + _STARTING_SECONDS * (kind == "driver" and not since_restart)
            )
            if (
                not (victims := {"driver": [driver], **_victims(driver)}.get(kind))
                or driver.poll() is not None
            ):
                continue
            with suppress(psutil.NoSuchProcess):
                victims[rng.integers(len(victims))].kill()
                done[kind], since_restart = done[kind] + 1, since_restart + 1
            if kind == "driver":
                driver.wait()
                driver, since_restart = _start(store, name, draws), 0
        if driver.wait(max(deadline - time.monotonic(), 1)):
            raise lf.Error(f"A run failed:\n{store.with_suffix('.log').read_text()}")
    finally:
        if driver.poll() is None:
            driver.kill()
    return done


@click.command()
@click.option("--kills", type=click.IntRange(min=1), default=50, show_default=True, help="In all.")
@click.option("--per-run", type=click.IntRange(min=1), default=13, show_default=True)
@click.option("--draws", type=click.IntRange(min=1), default=1500, show_default=True)
@click.option("--seed", default=0, show_default=True, help="Of the faults' moments and victims.")
@click.option("--model", "models", type=click.Choice(_MODELS), multiple=True, help="[default: each]")
def faults(kills: int, per_run: int, draws: int, seed: int, models: tuple[str, ...]) -> None:
    """Every disturbed run must end with the draws of an undisturbed one."""
    rng, models, kinds, total = np.random.default_rng(seed), models or _MODELS, (*_TITLES, "driver"), 0
    with tempfile.TemporaryDirectory() as folder:
        for at, name in enumerate(models):
            due = Counter(kinds[kill % len(kinds)] for kill in range(len(range(at, kills, len(models)))))
            tally, calm = Counter[str](), Path(folder, f"{name}.zarr")
            _disturbed_run(calm, name, draws, Counter(), rng)
            while left := due - tally:
                store = Path(folder, f"{name}-{tally.total()}.zarr")
                some = left & Counter(dict.fromkeys(kinds, -(-per_run // len(kinds))))
                tally += _disturbed_run(store, name, draws, some, rng)
                if not lf.open_run(store).posterior.equals(lf.open_run(calm).posterior):
                    raise lf.Error(f"A {name} run ended with other draws, after the kills {dict(tally)}.")
                shutil.rmtree(store)
                click.echo(f"{name}: the same draws. Kills so far: {dict(tally)}")
            total += tally.total()
    click.echo(f"{total} kills, and every run ended with the same draws.")
