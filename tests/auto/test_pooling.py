"""Learned pooled features."""

import numpy as np
import pytest
from bench import Bench
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from toys import errors, grid_moments

import lfgibbs_ray as lf
from lfgibbs_ray.auto.pooling import set_loss
from lfgibbs_ray.conditionals.perceptron import Rows, forward, gradients, new_network


@given(st.integers(0, 2**32 - 1), st.integers(1, 5), st.integers(1, 3))
def test_the_gradient_over_sets_is_the_losss(seed, members, targets):
    rng = np.random.default_rng(seed)
    network = {
        k: rng.normal(0, 0.3, v.shape) for k, v in new_network(3, 4, np.zeros(2 * targets), rng).items()
    }
    batch = Rows(rng.normal(size=(6, members, 3)), rng.normal(size=(6, targets)), rng.random(6))
    direction = rng.normal(size=network["w1"].shape)
    up, down = (
        set_loss(forward(network | {"w1": network["w1"] + step * direction}, batch.x), batch.y)[0]
        @ batch.weights
        / 6
        for step in (1e-5, -1e-5)
    )
    own = (gradients(network, batch, set_loss)[0] * direction).sum()
    np.testing.assert_allclose(own, (up - down) / 2e-5, rtol=1e-4, atol=1e-6)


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
