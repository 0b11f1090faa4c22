import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

from lfgibbs_ray.cli.main import lfgibbs
from lfgibbs_ray.studies.mixture.model import SD, TRUE_WEIGHTS, mixture_model, simulate, true_probability
from lfgibbs_ray.studies.mixture.study import FEATURES, LOGISTIC


@pytest.mark.usefixtures("ray")
def test_the_mixture_study_recovers_the_conditional_and_the_modes(tmp_path):
    flags = (
        f"mixture --simulations 100000 --sweeps 2500 --chains 200 --store {tmp_path}/study --json "
        f"{tmp_path}/out.json"
    )
    CliRunner().invoke(lfgibbs, flags, catch_exceptions=False)
    results = json.loads((tmp_path / "out.json").read_text())
    assert results["largest_coefficient_error"] < 0.05 and results["sd"] == pytest.approx(SD, rel=0.01)
    assert results["naive"]["sd"] == pytest.approx(16.2, rel=0.01)
    assert any("theta1 is miscalibrated" in warning for warning in results["naive"]["warnings"])
    # Only the simulations near θ = 0, about 3,000 of them, inform the switching probabilities.
    for variant in (results, results["block"]):
        noise = np.hypot(variant["mode_weights_se"], 0.5 / np.sqrt(3000))
        assert (np.abs(np.subtract(variant["mode_weights"], TRUE_WEIGHTS)) < 4 * noise).all()
    assert len(list((tmp_path / "study/figures").glob("*.png"))) == 2


def test_logistic_regression_reaches_the_true_coefficients_where_classes_nearly_separate():
    rng = np.random.default_rng(0)
    values = mixture_model()._graph.draw(rng, 50_000)
    values |= simulate(rng, **values)
    x, y = np.column_stack([values[name] for name in FEATURES["b1"]]), values["b1"]
    fitted = LOGISTIC.predict(LOGISTIC.fit(x, y[:, None], np.ones(len(y)), rng), x).probabilities()[:, 1]
    gain = 2 * (stats.bernoulli.logpmf(y, fitted) - stats.bernoulli.logpmf(y, true_probability(*x.T))).sum()
    assert 0 < gain < stats.chi2.isf(1e-4, 32)  # Wilks: a maximum beats the truth, and only by chance
