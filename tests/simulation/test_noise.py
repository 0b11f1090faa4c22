"""Noise that repeats is named, and sound noise of any kind passes."""

import random

import numpy as np
import pytest
from scipy import stats

import lfgibbs_ray as lf
from lfgibbs_ray.simulation import noise


@pytest.fixture(params=[1e9, 0], ids=["quick", "slow"])
def findings(request, monkeypatch):
    """Tried at length, and as briefly as a slow simulator is."""
    monkeypatch.setattr(noise, "_QUICK_SECONDS", request.param)

    def check(simulator):
        graph = lf.Model({"a": stats.norm()}, simulator)._graph
        return noise.check_noise(lambda: graph, {"a": np.linspace(0.3, 1, 5)}, True)

    return check


def reseeding(rng, a):
    np.random.seed(0)
    return {"x": np.random.normal(a), "fine": rng.normal(a)}


def reseeding_python(rng, a):
    random.seed(0)
    return {"x": random.gauss(a, 1)}


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda rng, a: {"x": a + rng.normal()}, "share noise in 'x',"),
        (lambda rng, a: {"x": a + rng.normal(), "fine": rng.normal(a)}, "share noise in 'x',"),
        (lambda rng, a: {"x": a[:, None] + rng.normal(size=300)}, "one_at_a_time"),
        (lambda rng, a: {"x": a + rng.poisson(3)}, "one_at_a_time"),
        (lambda rng, a: {"x": rng.normal(a + 3 * rng.normal())}, "one_at_a_time"),
        (lambda rng, a: {"x": np.random.default_rng(1).normal(a), "fine": rng.normal(a)}, "in 'x'. Draw all"),
        (reseeding, "in 'x'. Do not call np.random.seed"),
        (lf.one_at_a_time(reseeding_python), "random.seed"),
    ],
)
def test_repeated_noise_is_refused(findings, simulator, message):
    assert message in findings(simulator).refusal


@pytest.mark.parametrize(
    "shared",
    [lambda rng, a: rng.normal(a + 0.4 * rng.normal()), lambda rng, a: rng.normal(a, rng.lognormal())],
)
def test_a_quick_simulator_is_caught_sharing_a_small_part_or_a_scale(monkeypatch, shared):
    monkeypatch.setattr(noise, "_QUICK_SECONDS", 1e9)
    graph = lf.Model({"a": stats.norm()}, lambda rng, a: {"x": shared(rng, a)})._graph
    assert "share noise" in noise.check_noise(lambda: graph, {"a": np.ones(5)}, True).refusal


def seeded_from_rng(rng, a):
    np.random.seed(rng.integers(2**31))
    return {"x": np.random.normal(a)}


@pytest.mark.parametrize(
    "simulator",
    [
        lambda rng, a: {"x": rng.normal(a), "constant": 0 * a + 7, "derived": a**2},
        lambda rng, a: {"x": rng.random((len(a), 200)) < np.logspace(-4, 0, 200)},
        lambda rng, a: {"x": rng.poisson(1e-9 * a)},
        lambda rng, a: {"x": rng.standard_cauchy((len(a), 500))},
        lambda rng, a: {"x": np.where(rng.random(len(a)) < 0.5, np.nan, rng.normal(a))},
        seeded_from_rng,
    ],
)
def test_sound_noise_passes(findings, simulator):
    assert findings(simulator) == noise.Findings()
