"""Outputs that a row's function returns as SciPy distributions, against exact posteriors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lfgibbs_ray as lf

SIZES = {"chains": 4, "block_size": 4, "draws": 250, "warmup": 50, "progress": False, "address": "inline"}
TINY = SIZES | {"chains": 2, "draws": 10, "warmup": 5}
LIMIT = 4  # A right answer lies within so many standard errors.
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"hours": RNG.uniform(1, 3, 20)})
TABLE["y"] = np.where(np.arange(20) % 7, RNG.poisson(2 * TABLE["hours"]), np.nan)
TABLE["z"] = np.where(np.arange(20) % 6, RNG.exponential(1 / 2, 20), np.nan)


def poisson(rng, rate, hours):
    return {"y": stats.poisson(rate * hours)}


def mixed(rng, rate, hours):
    return {"y": stats.poisson(rate * hours), "z": rng.exponential(1 / rate)}


def counts(function=poisson, outputs=("y",), table=TABLE):
    return lf.Model({"rate": stats.gamma(3)}, lf.Rows(function, table, outputs))


def posterior(table=TABLE, outputs=("y",)):
    """The gamma prior is conjugate to both outputs."""
    shape, rate = 3 + table["y"].sum(), 1 + table["hours"][table["y"].notna()].sum()
    if "z" in outputs:
        shape, rate = shape + table["z"].count(), rate + table["z"].sum()
    return stats.gamma(shape, scale=1 / rate)


def misfit(row, exact, learning=0.0):
    """Return the larger error of the mean and the sd, in standard errors. `learning` adds a variance."""
    error = np.sqrt(1 / row["ess"] + learning)
    return max(abs(row["mean"] - exact.mean()), abs(row["sd"] - exact.std())) / exact.std() / error


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return lf.sample(counts(), TABLE, store=tmp_path_factory.mktemp("exact") / "run", **SIZES)


def test_exact_rows_give_the_exact_posterior_and_learn_nothing(run):
    row = run.summary().loc["rate"]
    assert misfit(row, posterior()) < LIMIT < misfit(row, posterior(TABLE.fillna(0)))
    assert run.verdict.startswith("checked: the likelihood is exact, so only Monte Carlo error is left")
    assert row["approx_error"] == pytest.approx(row["ess"] ** -0.5)
    assert "y: exact density (poisson)" in run.plan and "learned" not in run.plan
    assert run.info["rounds"] == [0] and not len(run.simulations()["rate"])
