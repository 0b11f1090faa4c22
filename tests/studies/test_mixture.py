import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from internals.studies import FEATURES, LOGISTIC, SD, TRUE_WEIGHTS, mixture_model, true_probability
from scipy import stats

import lfgibbs_ray as lf
from lfgibbs_ray.cli.main import lfgibbs


@pytest.mark.usefixtures("inline")
@pytest.mark.slow
def test_the_mixture_study_recovers_the_conditional_and_the_modes(tmp_path):
    flags = f"mixture --sweeps 4000 --chains 200 --store {tmp_path}/study --json {tmp_path}/out.json"
    CliRunner().invoke(lfgibbs, flags, catch_exceptions=False)
    results = json.loads((tmp_path / "out.json").read_text())
    assert results["largest_coefficient_error"] < 0.05 and results["sd"] == pytest.approx(SD, rel=0.01)
    assert results["naive"]["sd"] == pytest.approx(16.2, rel=0.01)
    assert any("theta1 is miscalibrated" in warning for warning in results["naive"]["warnings"])
    # At a million rows, a fitted mean is off by about 0.005, a log odds by 0.035 and a weight by 0.007.
    for variant, right in ((results, True), (results["block"], True), (results["naive"], False)):
        noise = np.hypot(variant["mode_weights_se"], 0.007)
        assert (np.abs(np.subtract(variant["mode_weights"], TRUE_WEIGHTS)) < 4 * noise).all() == right
    assert len(list((tmp_path / "study/figures").glob("*.png"))) == 2


def test_logistic_regression_reaches_the_true_coefficients_where_classes_nearly_separate():
    rng = np.random.default_rng(0)
    values = lf.simulate(mixture_model(), 50_000, address="inline")
    x, y = np.column_stack([values[name] for name in FEATURES["b1"]]), values["b1"].values
    truth, terms = stats.bernoulli.logpmf(y, true_probability(*x.T)).sum(), {}
    for prune in (False, True):
        family = replace(LOGISTIC, prune=prune)
        fit = family.fit(x, y[:, None], np.ones(len(y)), rng)
        gain = 2 * (stats.bernoulli.logpmf(y, family.predict(fit, x).probabilities()[:, 1]).sum() - truth)
        terms[prune] = np.count_nonzero(fit["coefficients"])
        assert 0 < gain < stats.chi2.isf(1e-4, terms[prune])  # Wilks: it beats the truth, but only by chance
    assert terms == {False: 32, True: 5}
