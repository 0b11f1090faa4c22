"""Start either sampler in a new process, and return the summary of its draws and its costs."""

import os
import tempfile
from contextlib import chdir
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.aliases import Json
from benchmarks.measuring import measured_command

_ROOT = Path(__file__).resolve().parents[2]


def _run(module: str, name: str, data: Path | None, **flags: Any) -> Json:
    folder = data.resolve() if data else None
    # The chains already take all cores. BLAS threads within each would make NUTS several times slower.
    with chdir(_ROOT), patch.dict(os.environ, OPENBLAS_NUM_THREADS="1"):
        return measured_command("-m", f"benchmarks.mixing.{module}", name, data=folder, **flags)


def run_ours(name: str, data: Path | None, store: str, **flags: Any) -> tuple[pd.DataFrame, Json]:
    results = _run("our_run", name, data, store=store if "://" in store else Path(store).resolve(), **flags)
    return pd.DataFrame(results.pop("summary")), results


def run_nuts(name: str, data: Path | None, **flags: Any) -> tuple[pd.DataFrame, Json]:
    """R-hat and bulk ESS are ArviZ's, which equal those of `lf.Run.summary`. Computing them is not timed."""
    from arviz_stats.base import array_stats

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "draws.npy")
        results = _run("nuts_run", name, data, npy=file, **flags)
        draws = np.load(file)
    ess = array_stats.ess(draws, chain_axis=0, draw_axis=1, method="bulk")
    columns = {
        "mean": draws.mean(axis=(0, 1)),
        "sd": draws.std(axis=(0, 1), ddof=1),
        "r_hat": array_stats.rhat(draws, chain_axis=0, draw_axis=1, method="rank"),
        "ess": ess,
        "approx_error": 1 / np.sqrt(ess),
    }
    return pd.DataFrame(columns, results.pop("parameter")), results
