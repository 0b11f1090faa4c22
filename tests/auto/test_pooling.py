"""Learned pooled features."""

import numpy as np
import pytest
from bench import Bench
from scipy import stats
from toys import errors, grid_moments

import lfgibbs_ray as lf


@pytest.mark.slow
def test_a_parameter_that_no_moment_reveals_is_learned_from_its_plate():
    x = np.linspace(0, 3, 60)
    model = lf.Model(
        {"pitch": stats.uniform(1, 1.5)},
        lambda rng, pitch, x: {
            "y": np.sin(pitch[:, None] * x) + 0.5 * rng.standard_t(2, (len(pitch), len(x)))
        },
        [lf.Plate("point", len(x), ["y"], {"x": x})],
    )
    y = model.simulator(np.random.default_rng(0), np.array([1.7]), x)["y"][0]
    grid = np.linspace(1, 2.5, 2000)
    exact = grid_moments(stats.t.logpdf(y, 2, np.sin(grid[:, None] * x), 0.5).sum(axis=1), grid)
    bench = Bench(model, {"y": y}, simulations=10_000).run(warmup=0)
    assert "learned estimate(pitch)" in bench.fits["pitch"].features and not bench.warnings
    # The final fit's coefficients, and those of the member's network, which each simulation informs 60 times.
    terms = 12 + 1300 / 60
    assert errors(bench.summary, *exact, 10_000, terms) < 4
    moments = [lf.Regression("pitch", lambda y, x: [y.mean(axis=1), y @ x], lf.families.Neural(steps=1000))]
    assert errors(Bench(model, {"y": y}, moments).run(warmup=0).summary, *exact, 10_000, terms) > 4
