"""Each day's g-and-k parameters are estimated from its L-moments."""

import io
import json

import numpy as np
import pandas as pd
from click.testing import CliRunner
from hypothesis import assume, given
from hypothesis import strategies as st
from internals.statespace import (
    gandk,
)
from scipy import special, stats

from lfgibbs_ray.cli.main import lfgibbs


@given(st.floats(-2, 2), st.floats(-0.05, 1), st.floats(-1e3, 1e3), st.floats(0.01, 100))
def test_the_estimator_inverts_exact_l_moments(g, k, a, b):
    assume(gandk.is_valid(parameters := np.array([a, b, g, k])))
    z = np.linspace(-12, 12, 20_001)
    weights = stats.norm.pdf(z) * (z[1] - z[0])
    moments = [
        gandk.quantile(z, parameters) * special.eval_sh_legendre(r, special.ndtr(z)) @ weights
        for r in range(4)
    ]
    np.testing.assert_allclose(gandk.estimate(np.array([moments]))[0], parameters, rtol=1e-5, atol=1e-5)


def test_sample_l_moments_are_scipys_and_a_turning_quantile_function_is_invalid():
    values = np.random.default_rng(0).gamma(2, size=50)
    np.testing.assert_allclose(gandk.l_moments(values), stats.lmoment(values, standardize=False))
    assert not gandk.is_valid(np.array([0, 1, -0.4, -0.36]))


def test_seattles_daily_estimates_match_the_reference(shared, tmp_path):
    file = str(shared / "data/seattle/calendar.csv.gz")
    flags = [
        "--date",
        "date",
        "--value",
        "price",
        "--log",
        "--describe",
        "--json",
        str(tmp_path / "out.json"),
    ]
    printed = CliRunner().invoke(lfgibbs, ["state-space", file, *flags], catch_exceptions=False).stdout
    estimates = pd.read_csv(io.StringIO(printed), index_col="date")
    reference = pd.read_csv(shared / "reference/seattle_daily_estimates.csv", index_col="date")
    assert list(estimates.index) == list(reference.index)
    left_out = json.loads((tmp_path / "out.json").read_text())["left_out"]
    assert left_out == ["Left out rows with no value: 459,028."]
    np.testing.assert_allclose(estimates, reference, rtol=0, atol=1e-6)
