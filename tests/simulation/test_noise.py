"""Noise that repeats is named, and sound noise of any kind passes."""

import random
import re

import numpy as np
import pytest
from internals.model import noise_complaints, treat_simulators_as
from scipy import stats
from toys import quick_run

import lfgibbs_ray as lf


@pytest.fixture(params=["quick", "slow"])
def speed(request, monkeypatch):
    """A quick simulator is tried at length, and a slow one only briefly."""
    treat_simulators_as(monkeypatch, request.param)


def model_of(simulator):
    return lf.Model({"a": stats.uniform(0.3, 0.7)}, simulator)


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
def test_repeated_noise_is_refused(speed, simulator, message):
    with pytest.raises(lf.Error, match=re.escape(message)):
        quick_run(model_of(simulator), {"x": 0.0})


@pytest.mark.parametrize(
    "shared",
    [lambda rng, a: rng.normal(a + 0.4 * rng.normal()), lambda rng, a: rng.normal(a, rng.lognormal())],
)
def test_a_quick_simulator_is_caught_sharing_a_small_part_or_a_scale(monkeypatch, shared):
    treat_simulators_as(monkeypatch, "quick")
    with pytest.raises(lf.Error, match="share noise"):
        quick_run(model_of(lambda rng, a: {"x": shared(rng, a)}), {"x": 0.0})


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
def test_sound_noise_passes(speed, simulator):
    assert noise_complaints(model_of(simulator), {"a": np.linspace(0.3, 1, 5)}) == []
