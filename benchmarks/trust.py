"""How often a run is wrong with no warning, and how well it knows its own error."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.aliases import Json
from benchmarks.cases import accuracy, once, timed_run
from benchmarks.held_back import HELD_BACK
from benchmarks.trust_cases import DEVELOPED

PAIRS = DEVELOPED | HELD_BACK
_MOST_ERROR, _WIDEST, _RIGHT = 0.25, 4 / 3, 0.1


def _one(name: str, data: Path | None, results: Path, **options: Any) -> Json:
    pair = PAIRS[name](data)
    run, costs = timed_run(pair.model, pair.observed, **pair.options | options)
    summary, exact = run.summary(), once(results / f"{name}-reference.json", pair.exact)
    if isinstance(exact, dict):
        reference = pd.DataFrame(exact).set_index("parameter")
    else:
        reference = pd.DataFrame({"mean": exact[0], "sd": exact[1]}, summary.index)
    route = "rows" if "density" in run.plan else "regressions"
    return accuracy(summary, reference) | costs | {"route": route, "rounds": run.info["rounds"]}


def tally(runs: Sequence[Json]) -> Json:
    table = pd.DataFrame(runs)
    ratios, warned = np.array(table["sd_ratios"].tolist()), table["warnings"].map(bool)
    wrong = (table["error"] > _MOST_ERROR) | (ratios[:, 0] < 1 / _WIDEST) | (ratios[:, 1] > _WIDEST)
    estimated = table.dropna(subset="estimated_error")
    return {
        "runs": len(table),
        "wrong": wrong.sum(),
        "wrong_with_no_warning": (wrong & ~warned).sum(),
        "right": (table["error"] < _RIGHT).sum(),
        "right_with_a_warning": (warned & (table["error"] < _RIGHT)).sum(),
        "estimated": len(estimated),
        "within_the_estimate": (estimated["error"] < 2 * estimated["estimated_error"] + 0.05).sum(),
    }


def trust_suite(
    names: Sequence[str],
    data: Path | None,
    results: Path,
    seeds: int,
    simulations: int | None,
    store: str,
    seed: int,
    **options: Any,
) -> Json:
    """Runs with known posteriors. Each must be right, or say that it is not."""
    budget = {} if simulations is None else {"simulations": simulations}
    runs = {
        (name, each): once(
            results / f"{name}-{simulations or 'default'}-{each}.json",
            partial(
                _one, name, data, results, store=f"{store}/{name}-{each}", seed=each, **options, **budget
            ),
        )
        for each in range(seed, seed + seeds)
        for name in names or PAIRS
    }
    parts = {"developed": DEVELOPED, "held_back": HELD_BACK}
    among = {part: [run for (name, _), run in runs.items() if name in pairs] for part, pairs in parts.items()}
    return {part: tally(its_runs) for part, its_runs in among.items() if its_runs} | {
        f"{name}-{each}": run for (name, each), run in runs.items()
    }
