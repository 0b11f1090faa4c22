"""The simulators that people really bring."""

import os
import random
import subprocess
import sys
import textwrap
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from numpy.random import normal
from scipy import stats
from scipy.stats import norm
from toys import NORMAL, QUICK, errors, mentions, noisy, normal_model

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("ray")


def sample(simulator, store, **options):
    return lf.sample(normal_model(simulator), {"x": 1.0}, store=store, updates=NORMAL, **QUICK | options)


def noise_of(simulator, store, **model):
    """Return the simulator's noise, through importance ABC, which needs no chains."""
    lf.importance_abc(
        normal_model(simulator, **model), {"x": 1.0}, store=store, simulations=400, progress=False
    )
    simulations = lf.open_run(store).simulations()
    return simulations["x"] - simulations["theta"]


def crash():
    os.kill(os.getpid(), 11)


@pytest.mark.parametrize(
    ("failure", "options", "message"),
    [
        (lambda: 1 / 0, {}, r"(?s)parameters theta=2\.\d+.*ZeroDivisionError.*Traceback.*in simulate"),
        (
            crash,
            {"shard_size": 1000},
            r"(?s)parameters theta=2\.\d+.*crashed its process \(Segmentation fault",
        ),
        (lambda: time.sleep(600), {"timeout": 1}, r"(?s)parameters theta=2\.\d+.*time limit of 1 s"),
    ],
    ids=["raises", "crashes", "hangs"],
)
def test_a_failure_is_an_error_with_its_parameters(tmp_path, failure, options, message):
    def simulate(rng, theta):
        if ((theta > 2.4) & (theta < 3)).any():
            failure()
        return noisy(rng, theta)

    with pytest.raises(lf.Error, match=message):
        sample(simulate, tmp_path, **options)


def test_failures_can_be_counted_instead(tmp_path):
    def simulate(rng, theta):
        if theta < -2.9:
            time.sleep(600)
        if theta < -2.6:
            crash()
        if theta < -2.3:
            raise ValueError("too low")
        return {"x": rng.normal(theta, 1) if theta > -2 else np.nan}

    run = sample(
        lf.one_at_a_time(simulate), tmp_path, on_error="skip", timeout=1.5, simulations=2000, draws=300
    )
    simulations = run.simulations()
    assert simulations["theta"].min() < -2.9 and np.array_equal(
        np.isnan(simulations["x"]), simulations["theta"] < -2
    )
    assert mentions(run, f"{(simulations['theta'] < -2).sum()} of 2,000 simulations")
    assert errors(run.summary(), 0.5, np.sqrt(0.5), 2000) < 4


def locked():
    guard = threading.Lock()
    return lambda rng, theta: guard and noisy(rng, theta)


def closed_over():
    generator = np.random.default_rng(3)
    return lambda rng, theta: {"x": generator.normal(theta)}


def test_a_simulator_that_cannot_be_sent_is_refused_before_any_work(tmp_path):
    with pytest.raises(lf.Error, match="`guard` in .*lock.* cannot be pickled"):
        sample(locked(), tmp_path / "store")
    assert not (tmp_path / "store").exists()


def test_global_random_state_is_reproducible_and_differs_in_every_shard(tmp_path):
    def simulate(rng, theta):
        count = len(theta)
        parts = [
            np.random.normal(size=count),
            normal(size=count),
            norm.rvs(size=count),
            stats.norm().rvs(count),
        ]
        return {"x": theta + sum(parts) + [random.gauss(0, 1) for _ in theta]}

    first, second = (noise_of(simulate, tmp_path / name) for name in "ab")
    assert np.array_equal(first, second) and len(np.unique(first.round(9))) == 400
    assert stats.kstest(first / np.sqrt(5), "norm").pvalue > 1e-4


def test_noise_that_cannot_be_seeded_is_admitted_on_request_but_never_a_copied_generator(tmp_path):
    noise = noise_of(
        lambda rng, theta: {"x": np.random.default_rng().normal(theta)}, tmp_path / "a", reproducible=False
    )
    assert len(set(noise)) == 400 and mentions(lf.open_run(tmp_path / "a"), "not reproducible")
    with pytest.raises(lf.Error, match="repeat its noise"):
        noise_of(closed_over(), tmp_path / "b", reproducible=False)


def test_a_script_and_the_modules_beside_it_reach_workers_that_lack_them(tmp_path):
    """The script deletes its folder once packed, as if the workers were on other machines."""
    (folder := tmp_path / "project").mkdir()
    (folder / "early.py").write_text("SHIFT = 0\ndef shift(): return SHIFT\n")
    (folder / "late.py").write_text("SHIFT = 20\n")
    (folder / "main.py").write_text(
        textwrap.dedent("""
        import os, shutil, sys
        from scipy import stats
        import early
        import lfgibbs_ray as lf
        sys.path.append(sys.argv[1])
        from internals.pipeline import pack_sources_now

        def simulate(rng, theta):
            import late
            return {"x": rng.normal(theta) + early.shift() + late.SHIFT}

        pack_sources_now(simulate)
        shutil.rmtree(os.path.dirname(__file__))
        early.SHIFT = 100
        model = lf.Model({"theta": stats.norm()}, simulate)
        lf.importance_abc(model, {"x": 120}, store="store", simulations=400, cpus=1)
        """)
    )
    subprocess.run([sys.executable, folder / "main.py", Path(__file__).parents[1]], cwd=tmp_path, check=True)
    assert abs(lf.open_run(tmp_path / "store").simulations()["x"].mean() - 120) < 4 * np.sqrt(2 / 400)
