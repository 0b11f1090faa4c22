import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from internals.studies import exact_posterior

import lfgibbs_ray as lf
from benchmarks.hierarchical import make_targets
from benchmarks.plain_loop import run_replicate

ROOT = Path(__file__).parents[2]


def test_quadrature_matches_the_radon_reference(shared):
    counties = pd.read_csv(shared / "data/radon/radon_mn.csv").groupby("county_idx")["log_radon"]
    exact = exact_posterior(
        counties.mean().to_numpy(), (counties.var(ddof=0) * counties.size()).sum(), counties.size().to_numpy()
    )
    reference = pd.read_csv(shared / "reference/radon_posterior.csv")
    np.testing.assert_allclose(np.hstack(list(exact.mean.values())), reference["mean"], atol=2e-5)
    np.testing.assert_allclose(np.hstack(list(exact.sd.values())), reference["sd"], atol=2e-5)


@pytest.mark.usefixtures("inline")
@pytest.mark.slow
def test_the_radon_example_meets_its_targets(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["radon.py", str(shared / "data/radon/radon_mn.csv")])
    runpy.run_path(str(ROOT / "examples/radon.py"), run_name="__main__")
    summary = lf.open_run("radon.zarr").summary()
    reference = pd.read_csv(shared / "reference/radon_posterior.csv")
    error = (summary["mean"].to_numpy() - reference["mean"]) / reference["sd"]
    assert np.abs(error[:3]).max() <= 0.25 and np.sqrt(np.square(error[3:]).mean()) <= 0.10
    assert 0.9 <= (summary["sd"].to_numpy() / reference["sd"]).mean() <= 1.1


@pytest.mark.usefixtures("inline")
@pytest.mark.slow
def test_the_replicate_study_scores_its_samplers(tmp_path, monkeypatch, capsys):
    flags = (
        f"--n 6 --sweeps 500 --samplers exact,simple-global,simple-local,abc-pass --store {tmp_path}/study "
        f"--json {tmp_path}/out.json"
    )
    monkeypatch.setattr(sys, "argv", ["replicates.py", *flags.split()])
    runpy.run_path(str(ROOT / "scripts/replicates.py"), run_name="__main__")
    scores = json.loads((tmp_path / "out.json").read_text())["samplers"]
    # 60 means, each from 500 nearly independent draws.
    assert scores["exact"]["mu_u"]["error"] == pytest.approx(500**-0.5, rel=4 / np.sqrt(2 * 60))
    assert scores["simple-local"]["mu_u"]["error"] < scores["simple-global"]["mu_u"]["error"]
    assert {"relative_mse", "coverage", "error", "sd_ratio", "coverage_se"} <= set(
        scores["abc-pass"]["tau_x"]
    )
    assert "the paper: 20%" in capsys.readouterr().out
    assert (tmp_path / "study/figures/replicates.png").exists()


def test_the_plain_loop_does_the_work_that_it_is_timed_on():
    targets, results = make_targets(1, 10, 0), run_replicate(0, 0, 500, 10_000)
    for sampler in ("exact", "simple-local", "flexible-global"):
        error = (np.array(results[sampler]["means"][1:]) - targets.mean["mu_u"]) / targets.sd["mu_u"]
        # The bound is the study's target plus the chain's noise.
        assert np.sqrt(np.square(error).mean()) < 0.08 + 2 * 500**-0.5
