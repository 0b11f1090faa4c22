"""Faulty simulators are refused before any work."""

import numpy as np
import pytest
from toys import NORMAL, QUICK, normal_model

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
GENERATOR = np.random.default_rng(0)


def sample(simulator, store, **options):
    return lf.sample(normal_model(simulator), {"x": 1.0}, store=store, updates=NORMAL, **QUICK | options)


@pytest.mark.parametrize(
    ("simulate", "options"),
    [
        (lambda rng, theta: {"x": rng.normal(theta) * np.nan}, {}),
        (lambda rng, theta: 1 / 0, {"on_error": "skip"}),
    ],
)
def test_all_rows_failing_is_an_error(tmp_path, simulate, options):
    with pytest.raises(lf.Error, match=r"All (of 300 trial|1,000) simulations failed"):
        sample(simulate, tmp_path, **options)


def closed_over():
    generator = np.random.default_rng(3)
    return lambda rng, theta: {"x": generator.normal(theta)}


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda rng, theta: rng.normal(theta), "must return a dict"),
        (lambda rng, theta: {"x": rng.normal()}, r"shape \(\), but \(5,\) was expected.*one_at_a_time"),
        (lambda rng, theta: {"x": rng.normal(size=5)}, r"shape \(5,\), but \(7,\) was expected"),
        (lambda rng, theta: {"x": rng.normal(size=(3, len(theta)))}, "batch axis first"),
        (lambda rng, theta: {f"x{len(theta)}": rng.normal(theta)}, "keys vary: expected 'x5'"),
        (lf.one_at_a_time(lambda rng, theta: {"x" if theta > 0 else "y": rng.normal()}), "keys vary"),
        (lambda rng, theta: {"x": rng.normal(float(theta))}, "one_at_a_time"),
        (lambda rng, theta: {"y": rng.normal(theta)}, "unknown key 'x' and lacks 'y'"),
        (closed_over(), "repeat their noise"),
        (lambda rng, theta: {"x": GENERATOR.normal(theta) + rng.normal()}, "repeat their noise"),
        (lambda rng, theta: {"x": np.random.default_rng(1).normal(theta)}, "repeat its noise"),
        (lambda rng, theta: {"x": np.random.default_rng().normal(theta)}, "reproducible=False"),
    ],
)
def test_a_faulty_simulator_is_refused_before_any_work(tmp_path, simulate, message):
    with pytest.raises(lf.Error, match=message):
        sample(simulate, tmp_path / "store")
    assert not (tmp_path / "store").exists()
