"""Run every case in a new process, and score it."""

import itertools
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import lfgibbs_ray as lf
from benchmarks.aliases import Json
from benchmarks.cases import once
from benchmarks.measuring import measured_command
from benchmarks.processes.models import MODELS
from benchmarks.processes.scoring import scores

_ONE_SEED = ("gompertz-1000", "gompertz-long", "london", "twenty-towns")
_PEER_CASES = ("flu", "london")


def hidden_processes(
    names: Sequence[str], data: Path | None, results: Path, seeds: int, store: str, seed: int, **options: Any
) -> Json:
    """`lf.Process` with its defaults, on real data and a Gompertz panel. The longest cases get one seed.

    Run it in the repository's folder.
    """

    def one(name: str, seed: int) -> Json:
        MODELS[name](data)  # Any download then happens before the clock starts.
        place = f"{store}/{name}-{seed}"
        costs = measured_command(
            "-m", "benchmarks.processes.our_run", name, data=data, store=place, seed=seed, **options
        )
        return {"case": name, "seed": seed} | scores(name, lf.open_run(place), data, results) | costs

    runs = [
        once(results / f"process-{name}-{each}.json", partial(one, name, each))
        for each, name in itertools.product(range(seed, seed + seeds), names or MODELS)
        if each == seed or name not in _ONE_SEED
    ]
    return {"runs": runs}


def pypomp_times(data: Path | None, results: Path, patience: int, seed: int, **unused: Any) -> Json:
    """The time that pypomp needs for a posterior on `flu`, and for the published fit on London."""
    program = "-m", "benchmarks.processes.pypomp_run"
    return {
        name: once(
            results / f"pypomp-{name}-{seed}.json",
            partial(measured_command, *program, name, data=data, seed=seed, patience=patience),
        )
        for name in _PEER_CASES
    }
