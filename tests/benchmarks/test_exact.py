"""The references that the benchmarks compute agree with known answers, and with independent runs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lfgibbs_ray as lf
from benchmarks import rows, sources
from benchmarks.exact.metropolis import normal, sample, summary
from benchmarks.exact.tables import POSTERIORS
from benchmarks.processes import scoring
from benchmarks.trust import PAIRS


def assert_agree(found, known):
    """Each has a Monte Carlo error of up to about 0.02 sds."""
    errors = (found["mean"].loc[known.index] - known["mean"]) / known["sd"]
    ratios = found["sd"].loc[known.index] / known["sd"]
    rms = np.sqrt(np.square(errors).mean())
    assert rms < 0.04 and errors.abs().max() < 0.1
    assert ratios.between(0.9, 1.1).all()


@pytest.fixture
def only_tables(shared, tmp_path):
    """This folder has no references, so they are computed."""
    (tmp_path / "data").symlink_to(shared / "data")
    return tmp_path


def test_the_sampler_finds_a_gaussian_hierarchy_and_a_skewed_rate():
    y, count = np.array([-1.0, 0.5, 3.0]), 2
    terms = [
        lambda level, mu: normal(level, mu, 1),
        lambda level: normal(y, level, 0.5),
        lambda rate: count * np.log(rate) - rate,
    ]
    priors = {"mu": stats.norm(0, 2), "rate": stats.expon(), "level": lambda mu: stats.norm(mu)}
    draws = sample(priors, terms, {"mu": 5, "rate": 5}, {"level": np.zeros(3)}, warmup=150, sweeps=200)
    prior = 4 + np.diag([0, 1, 1, 1])
    gain = prior[:, 1:] @ np.linalg.inv(prior[1:, 1:] + 0.25 * np.eye(3))
    known = pd.DataFrame(
        {"mean": gain @ y, "sd": np.sqrt(np.diag(prior - gain @ prior[1:]))},
        ["mu", "level[a]", "level[b]", "level[c]"],
    )
    rate = stats.gamma(1 + count, scale=1 / 2)
    known.loc["rate"] = rate.mean(), rate.std()
    assert_agree(summary(draws, level="abc"), known)


def test_chains_that_still_drift_are_refused():
    noise = np.random.default_rng(0).standard_normal((2, 100, 50, 1))
    with pytest.raises(lf.Error, match="late is still moving"):
        summary({"settled": noise[0], "late": noise[1] + np.linspace(0, 1, 100)[:, None, None]})


def test_a_computed_reference_is_kept(tmp_path, monkeypatch):
    known = pd.DataFrame({"mean": [1.0, 2.0], "sd": [0.5, 0.25]}, ["mu", "level[1]"])
    monkeypatch.setitem(POSTERIORS, "cbpp", lambda table: known)
    pd.testing.assert_frame_equal(rows.reference("cbpp", None, tmp_path), known)
    monkeypatch.delitem(POSTERIORS, "cbpp")
    pd.testing.assert_frame_equal(rows.reference("cbpp-underived", None, tmp_path), known)


def test_a_trust_pair_needs_no_folder(monkeypatch):
    """The whole table's model numbers the samples, so its reference must too."""
    known = pd.DataFrame({"mean": [1.0], "sd": [0.5]}, ["sample_effect[B]"])
    monkeypatch.setitem(POSTERIORS, "penicillin", lambda table: known)
    pair = PAIRS["whole-penicillin__vector"](None)
    assert pair.observed["diameter"].shape == (24, 6)
    assert pair.exact() == {"parameter": ["sample_effect[1]"], "mean": [1.0], "sd": [0.5]}


@pytest.mark.slow
@pytest.mark.parametrize("name", POSTERIORS)
def test_a_tables_reference(name, shared, only_tables):
    found, known = (rows.reference(name, data, only_tables) for data in (only_tables, shared))
    assert set(found.index) == set(known.index)
    assert_agree(found, known)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flu", "chicks", "learning"])
def test_a_process_reference(name, shared, only_tables):
    found = scoring.reference(name, only_tables, only_tables)
    assert_agree(found, sources.given_reference(f"process/{name}", shared))


@pytest.mark.slow
def test_the_forecast_of_flu(shared, only_tables):
    found, known = (scoring.reference("flu-forecast", data, only_tables) for data in (only_tables, shared))
    assert list(found.index) == list(known.index)
    # A day's 90 % interval is about 3.3 sds wide, so this allows a tenth of an sd.
    gaps = (found - known).abs().div(known["q95"] - known["q05"], axis=0)
    assert (gaps < 0.03).all(axis=None)
