"""Long benchmarks, one case at a time. Each result is kept in a folder, and a second call skips it."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lfgibbs_ray as lf
from benchmarks.aliases import Json
from benchmarks.measuring import measured


def once(file: Path, work: Callable[[], Any]) -> Any:
    if not file.exists():
        result = json.dumps(work(), default=lambda array: array.tolist())
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(result, encoding="utf-8")
        print(f"{file.stem}: {result[:600]}", file=sys.stderr, flush=True)
    return json.loads(file.read_text(encoding="utf-8"))


def table_once(file: Path, work: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    return pd.DataFrame(**once(file, lambda: work().to_dict("split")))


def timed_run(model: lf.Model, observed: Any, **options: Any) -> tuple[lf.Run, Json]:
    """With `lf.sample`'s defaults, from before Ray starts until it has stopped."""
    costs = measured(lambda: {"run": lf.sample(model, observed, progress=False, **options)})
    run, summary = costs["run"], costs.pop("run").summary()
    mixing = {"r_hat": summary["r_hat"].max(), "ess": summary["ess"].min()}
    return run, costs | mixing | {"warnings": run.warnings, "seconds": run.info["seconds"]}


def accuracy(summary: pd.DataFrame, reference: pd.DataFrame) -> Json:
    """Both have `mean` and `sd`. Members are the scalars of any variable that has more than five."""
    ours = summary.loc[reference.index]
    squares, ratios = (
        np.square((ours["mean"] - reference["mean"]) / reference["sd"]),
        ours["sd"] / reference["sd"],
    )
    members = squares.groupby(reference.index.str.partition("[").get_level_values(0)).transform("size") > 5
    return {
        "error": np.sqrt(squares.mean()),
        "members_error": np.sqrt(squares[members].mean()),
        "others_error": np.sqrt(squares[~members].mean()),
        "estimated_error": np.sqrt(np.square(ours["approx_error"]).mean(skipna=False)),
        "sd_ratios": [ratios.min(), ratios.max()],
    }
