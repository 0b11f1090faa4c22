"""Each example runs from top to bottom, at a small size, and draws its plot."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import lfgibbs_ray as lf

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("[a-z]*.py"))
RNG = np.random.default_rng(0)
# These examples would otherwise download their data, or need a large package for them.
TABLES = {
    "decisions": {
        "subj_idx": np.repeat([0, 1], 30),
        "stim": ["LL", "WL"] * 30,
        "response": RNG.integers(2, size=60),
        "rt": 0.4 + RNG.gamma(2, 0.3, 60),
    },
    "measles": {  # This serves as the reports and as the demography.
        "town": np.repeat(["Hastings", "Hull"], 5),
        "time": 1950 + np.tile(np.arange(1, 6), 2) * 7 / 365.25,
        "cases": RNG.poisson(3, 10),
        "year": np.tile(np.arange(1944, 1953, 2), 2),
        "pop": 60_000,
        "births": 900,
    },
    "prices": {
        "date": np.repeat(pd.date_range("2016-01-04", periods=7), 100),
        "price": [f"${price:,.2f}" for price in RNG.lognormal(5, 0.5, 700)],
    },
}


@pytest.mark.usefixtures("inline")
@pytest.mark.parametrize("file", EXAMPLES, ids=lambda file: file.stem)
def test_an_example_runs(file, tmp_path, monkeypatch):
    sample = lf.sample

    def small(model, observed, **options):
        budget = {lf.Rows: 6000, lf.Process: 10_000}.get(type(model.simulator), 300)
        return sample(
            model, observed, **options | {"simulations": budget, "chains": 2, "draws": 20, "warmup": 5}
        )

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lf, "sample", small)
    monkeypatch.setattr(
        sys, "argv", [file.name, *["table.csv"] * ((file.stem in TABLES) + (file.stem == "measles"))]
    )
    pd.DataFrame(TABLES.get(file.stem)).to_csv("table.csv")
    run = runpy.run_path(str(file), run_name="__main__")["run"]
    plt.close("all")
    assert run.finished and np.isfinite(run.summary()["mean"]).all()
    assert plt.imread(f"{file.stem}.png").std() > 0
