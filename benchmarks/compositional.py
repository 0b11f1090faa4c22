"""BayesFlow's compositional score matching, on the short series of `series.py`."""

import itertools
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.aliases import Arrays, Json
from benchmarks.cases import accuracy, once
from benchmarks.series import short_series

_NAMES, _STEPS_PER_SERIES = ["alpha", "beta", "log_sigma"], 4
_DRAWS, _SOLVER_STEPS, _BATCH = 100, 100, 256


def _series(count: int, seed: int) -> Arrays:
    rng = np.random.default_rng(seed)
    theta, y = rng.standard_normal((count, 3)), rng.normal(0, 0.1, (count, 5))
    memory = np.tanh((theta[:, 1] + np.exp(theta[:, 2]) * rng.standard_normal(count)) / 2)
    for t in range(1, 5):
        y[:, t] += theta[:, 0] + memory * y[:, t - 1]
    return {"theta": theta.astype("f"), "y": y.astype("f")}


def against_bayesflow(results: Path, rows: int, epochs: int, seed: int, **_: Any) -> Json:
    """Trained once, on as many simulated steps as our default run has, and asked about 16 and 256 groups."""
    os.environ.setdefault("KERAS_BACKEND", "jax")
    import bayesflow
    import keras

    keras.utils.set_random_seed(seed)
    began = time.perf_counter()
    workflow = bayesflow.CompositionalWorkflow(
        inference_variables="theta", inference_conditions="y", standardize="all"
    )
    workflow.fit_offline(
        _series(rows // _STEPS_PER_SERIES, seed), epochs=epochs, batch_size=_BATCH, verbose=2
    )
    found: Json = {"training_seconds": time.perf_counter() - began}
    for groups, damped in itertools.product((16, 256), (False, True)):
        (table, exact), began = short_series(groups)[1:], time.perf_counter()
        draws = workflow.compositional_sample(
            num_samples=_DRAWS,
            conditions={"y": table["y"].to_numpy("f").reshape(1, groups, 5)},
            compute_prior_score=lambda values: {"theta": -values["theta"]},
            steps=_SOLVER_STEPS,
            compositional_bridge_d1=1 / groups if damped else 1.0,
        )["theta"][0]
        seconds = time.perf_counter() - began
        summary = pd.DataFrame(
            {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "approx_error": np.nan}, _NAMES
        )
        reference = pd.DataFrame(once(results / f"short-{groups}-reference.json", exact)).set_index(
            "parameter"
        )
        found[f"short-{groups}" + "-damped" * damped] = accuracy(summary, reference) | {
            "sampling_seconds": seconds
        }
    return found
