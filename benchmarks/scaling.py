"""How busy a cluster is while it simulates. Its CPUs are only logical, since the simulator sleeps."""

import io
import json
import re
import shlex
import sys
import tempfile
import time
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import lfgibbs_ray as lf
from benchmarks.aliases import Array, Arrays, Json, Rng
from benchmarks.hosts import hosts

_HOSTS, _SECONDS_EACH = 4, {"whole": 0.25, "rows": 0.003}
KEEP_WORKERS = "RAY_idle_worker_killing_time_threshold_ms=600000"  # as in cluster/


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


def measure(folder: str, cpus: int, seed: int) -> None:
    """On the head, since a driver must share a machine with a node."""
    results = {}
    with lf.ray_session(address="auto"):
        # Real machines import side by side, but these share the cores of one. So they are warmed first.
        warming: Json = {
            "updates": [lf.Regression("centre", ["y"])],
            "shard_size": 1,
            "simulations": 30 * cpus,
        }
        lf.sample(*_case("whole", 2.0), store=f"{folder}/warming", draws=10, **warming)
        for kind, seconds in _SECONDS_EACH.items():
            with redirect_stderr(watch := _Stopwatch()):
                run = lf.sample(*_case(kind, seconds), store=f"{folder}/{kind}", seed=seed)
            results[kind] = {
                "busy": seconds * sum(run.info["rounds"]) / (cpus * watch.seconds),
                "seconds": watch.seconds,
                "rounds": run.info["rounds"],
                "tasks": watch.tasks,
                "driver_ms_per_task": 1000 * watch.driver_seconds / max(watch.tasks, 1),
            }
    Path(folder, "results.json").write_text(json.dumps(results), encoding="utf-8")


def busy_cluster(cpus: int | None, seed: int, **_: Any) -> Json:
    """On hosts in network namespaces, with 16 CPUs by default. Run it as root, in scripts/without-network."""
    cpus = cpus or 16
    # These hosts have no route out, so they need no token.
    programs = f"PYTHONPATH={Path(__file__).parents[1]} RAY_AUTH_MODE=disabled {Path(sys.executable).parent}"
    start = f"{KEEP_WORKERS} {programs}/ray start --disable-usage-stats --object-store-memory=200000000"
    with (
        tempfile.TemporaryDirectory(dir="/var/tmp") as folder,  # each host has a /tmp of its own
        hosts(Path(folder), 1 + _HOSTS) as ((head, *workers), _key),
    ):
        head.run(f"{start} --head --port=6379 --num-cpus=0 --include-dashboard=false")
        for worker in workers:
            worker.run(f"{start} --address={head.address}:6379 --num-cpus={cpus // _HOSTS}")
        code, log = (
            f"from {__name__} import measure; measure({folder!r}, {cpus}, {seed})",
            Path(folder, "log"),
        )
        try:
            head.run(f"{programs}/python -c {shlex.quote(code)} > {log} 2>&1")
        finally:
            print(log.read_text(encoding="utf-8"), file=sys.stderr)
        results: Json = json.loads(Path(folder, "results.json").read_text(encoding="utf-8"))
    return results
