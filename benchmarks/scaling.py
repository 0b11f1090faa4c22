"""How busy a cluster is while it simulates. Its CPUs are only logical, since the simulator sleeps."""

import io
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import lfgibbs_ray as lf
from benchmarks.aliases import Array, Arrays, Json, Rng
from benchmarks.hosts import hosts, sh

_HOSTS, _SECONDS_EACH = 4, {"whole": 0.25, "rows": 0.003}


class _Stopwatch(io.StringIO):
    """Reads the progress lines. A stage lasts until another begins, so its commits count."""

    def __init__(self) -> None:
        super().__init__()
        self.seconds = self.driver_seconds = 0.0
        self.tasks, self.since = 0, (0.0, 0.0)
        self.simulating = False

    def write(self, text: str) -> int:
        if text.strip():
            now = time.monotonic(), time.process_time()
            if self.simulating:
                self.seconds += now[0] - self.since[0]
                self.driver_seconds += now[1] - self.since[1]
            self.since, self.simulating = now, text.startswith("simulating")
            if begun := re.match(r"simulating in batches.*: 0 of ([\d,]+) \(0 s", text):
                self.tasks += int(begun[1].replace(",", ""))
            print(text, file=sys.__stderr__)
        return len(text)


def _case(kind: str, seconds: float) -> tuple[lf.Model, Arrays]:
    def simulate(rng: Rng, centre: Array) -> Arrays:
        time.sleep(seconds * len(centre))
        return {"y": rng.normal(centre)}

    priors = {"centre": stats.norm(0, 100)}
    if kind == "whole":
        return lf.Model(priors, simulate), {"y": np.array(1.0)}
    table = {"y": np.random.default_rng(0).normal(1, 1, 200)}
    return lf.Model(priors, lf.Rows(simulate, table, ["y"])), table


@contextmanager
def _cluster(folder: Path, cpus: int) -> Iterator[str]:
    """A head that offers no CPUs, and its workers."""
    with hosts(folder, 1 + _HOSTS) as (machines, _):
        sh("ip", "route", "add", "default", "dev", "cluster0")  # to nowhere; Ray looks one up
        address = f"{machines[0].address}:6379"
        start = (
            f"PYTHONPATH={Path(__file__).parents[1]} RAY_AUTH_MODE=disabled "
            f"{Path(sys.executable).parent}/ray start --disable-usage-stats --object-store-memory=200000000"
        )
        os.environ["RAY_AUTH_MODE"] = "disabled"  # these hosts have no route out
        machines[0].run(f"{start} --head --port=6379 --num-cpus=0 --include-dashboard=false")
        for machine in machines[1:]:
            machine.run(f"{start} --address={address} --num-cpus={cpus // _HOSTS}")
        yield address


def busy_cluster(store: str, cpus: int | None, address: str | None, **options: Any) -> Json:
    """On hosts in network namespaces, with 64 CPUs by default. Run it as root, in scripts/without-network."""
    cpus, results = cpus or 64, {}
    with (
        tempfile.TemporaryDirectory(dir="/var/tmp") as folder,  # each host has a /tmp of its own
        _cluster(Path(folder), cpus) as head,
        lf.ray_session(address=head),
    ):
        # Real machines import side by side, but these share the cores of one. So they are warmed first.
        warming: Json = {
            "updates": [lf.Regression("centre", ["y"])],
            "shard_size": 1,
            "simulations": 30 * cpus,
        }
        lf.sample(*_case("whole", 2.0), store=f"{folder}/warming", draws=10, **warming)
        for kind, seconds in _SECONDS_EACH.items():
            with redirect_stderr(watch := _Stopwatch()):
                run = lf.sample(*_case(kind, seconds), store=f"{folder}/{kind}", **options)
            results[kind] = {
                "busy": seconds * sum(run.info["rounds"]) / (cpus * watch.seconds),
                "seconds": watch.seconds,
                "rounds": run.info["rounds"],
                "driver_ms_per_task": 1000 * watch.driver_seconds / max(watch.tasks, 1),
            }
    return results
