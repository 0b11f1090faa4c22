"""Seeded faults. Only processes that descend from the runs started here are ever killed."""

import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import click
import numpy as np
import psutil

import lfgibbs_ray as lf
from benchmarks.aliases import Rng
from benchmarks.hierarchical import draw_data, hierarchical_model
from benchmarks.paper import global_updates

_TITLES = {
    "task": "ray::task",
    "conditional actor": "ray::ConditionalActor",
    "chain actor": "ray::ChainActor",
}
_KINDS = (*_TITLES, "driver")
_LONGEST_RUN_SECONDS = 1800


def sample_into(store: str, draws: int) -> None:
    """Every stage has several pieces of work, and every learned draw goes through an actor."""
    observed = [draw_data(0, index)[0] for index in range(4)]
    lf.sample(
        hierarchical_model(),
        observed,
        store=store,
        chains=1,
        draws=draws,
        cpus=2,
        address="local",
        progress=False,
        updates=global_updates(flexible=True),
        simulations=4000,
        separate_simulations=True,
        serving="actors",
        shard_size=50,
        block_size=2,
    )


def _start(store: Path, draws: int) -> psutil.Popen:
    code = (
        f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r}); "
        f"from {__name__} import sample_into; sample_into({str(store)!r}, {draws})"
    )
    with open(store.with_suffix(".log"), "w") as log:
        return psutil.Popen([sys.executable, "-c", code], stdout=log, stderr=subprocess.STDOUT)


def _victims(driver: psutil.Popen) -> dict[str, list[psutil.Process]]:
    found: dict[str, list[psutil.Process]] = {}
    with suppress(psutil.Error):
        for process in driver.children(recursive=True):
            title = " ".join(process.cmdline())
            for kind in (kind for kind, start in _TITLES.items() if title.startswith(start)):
                found.setdefault(kind, []).append(process)
    return found


def _disturbed_run(store: Path, draws: int, kills: int, rng: Rng, tally: Counter[str]) -> None:
    """Kill up to `kills` times, restarting the driver where needed, and see the run to its end."""
    driver, deadline = _start(store, draws), time.monotonic() + _LONGEST_RUN_SECONDS
    turn = 0
    try:
        while kills and driver.poll() is None and time.monotonic() < deadline:
            time.sleep(0.1)
            # In turn, as the stages come. A kind whose stage has passed gives way to a later one.
            due, present = _KINDS[turn % len(_KINDS) :], _victims(driver)
            if not (kind := next((k for k in due if k in present or due == ("driver",)), "")):
                continue
            time.sleep(rng.exponential(0.2 if kind == "task" else 1.0))
            victims = {"driver": [driver], **_victims(driver)}.get(kind)
            if not victims:
                continue
            turn = _KINDS.index(kind) + 1
            with suppress(psutil.NoSuchProcess):
                victims[rng.integers(len(victims))].kill()
                tally[kind], kills = tally[kind] + 1, kills - 1
            if kind == "driver":
                driver.wait()
                driver = _start(store, draws)
        if driver.wait(max(deadline - time.monotonic(), 1)):
            raise lf.Error(f"A run failed:\n{store.with_suffix('.log').read_text()}")
    finally:
        if driver.poll() is None:
            driver.kill()


@click.command()
@click.option("--kills", type=click.IntRange(min=1), default=50, show_default=True, help="In all.")
@click.option("--per-run", type=click.IntRange(min=1), default=13, show_default=True)
@click.option("--draws", type=click.IntRange(min=1), default=1500, show_default=True)
@click.option("--seed", default=0, show_default=True, help="Of the faults' moments and victims.")
def faults(kills: int, per_run: int, draws: int, seed: int) -> None:
    """Every disturbed run must end with the draws of an undisturbed one."""
    rng, tally, runs = np.random.default_rng(seed), Counter[str](), 0
    with tempfile.TemporaryDirectory() as folder:
        _disturbed_run(calm := Path(folder, "calm.zarr"), draws, 0, rng, tally)
        while tally.total() < kills:
            runs += 1
            _disturbed_run(
                store := Path(folder, f"{runs}.zarr"), draws, min(per_run, kills - tally.total()), rng, tally
            )
            if not lf.open_run(store).posterior.equals(lf.open_run(calm).posterior):
                raise lf.Error(f"Run {runs} ended with other draws, after the kills {dict(tally)}.")
            click.echo(f"Run {runs}: the same draws. Kills so far: {dict(tally)}")
    click.echo(f"{tally.total()} kills in {runs} runs, and every run ended with the same draws.")
