"""Same seed, same draws: however the work is served, stopped, damaged or resumed."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from internals.pipeline import as_on_the_users_own_ray, lease
from scipy import stats
from toys import GROUPS, QUICK, Y, contents, group_model, grouped

import lfgibbs_ray as lf
from lfgibbs_ray.store.backend import Address, Backend

pytestmark = pytest.mark.usefixtures("ray")
SETTINGS = QUICK | {"draws": 1100, "updates": GROUPS}  # a chunk holds 1,000


def sample(store, model=None, observed=Y, **options):
    return lf.sample(model or group_model(), observed, store=store, **SETTINGS | options)


@pytest.fixture(scope="module")
def reference(ray, tmp_path_factory):
    return sample(tmp_path_factory.mktemp("reference") / "store")


@pytest.fixture
def copy(reference, tmp_path):
    return Path(shutil.copytree(reference.store, tmp_path / "store"))


@pytest.mark.parametrize(("serving", "cpus"), [("actors", 2), ("copies", 1)])
def test_serving_and_cpus_do_not_change_the_draws(reference, tmp_path, serving, cpus):
    run = sample(tmp_path, serving=serving, cpus=cpus)
    assert run.posterior.equals(reference.posterior)
    assert (run.info["seconds"]["round_trips"] > 0) == (serving == "actors")


@pytest.mark.slow
def test_on_the_users_own_ray_chain_actors_reserve_cpus_and_give_them_back(reference, tmp_path, monkeypatch):
    import ray

    as_on_the_users_own_ray(monkeypatch)
    assert sample(tmp_path).posterior.equals(reference.posterior)
    assert ray.get(ray.remote(num_cpus=2)(lambda: "free").remote(), timeout=60) == "free"


def test_a_longer_run_continues_a_shorter_one_and_redoes_nothing(reference, tmp_path):
    short = sample(tmp_path, draws=130)
    assert short.posterior.equals(reference.posterior.isel(draw=slice(130)))
    stamps = {
        path: path.stat().st_mtime_ns
        for group in ("simulations", "fits")
        for path in (tmp_path / group).rglob("c.*")
    }
    assert sample(tmp_path).posterior.equals(reference.posterior)
    assert stamps == {path: path.stat().st_mtime_ns for path in stamps}
    assert len({float(draw) for draw in reference.posterior["mu"][:, -1]}) == 4


def with_priors(**priors):
    return lf.Model(group_model().priors | priors, grouped, group_model().plates)


def rarely_changed(rng, level):
    return {"y": rng.normal(level, 1) + (np.arange(len(level)) == 20)[:, None]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, r"seed \(0 in the store, 1 now\)"),
        ({"draws": 10}, "it can only grow"),
        ({"simulations": 2000, "thin": 2}, "simulations .*thin"),
        ({"observed": {"y": [0.5, -1.0, 2.1]}}, "the observed 'y'"),
        ({"model": with_priors(mu=stats.norm(0, 1.001))}, "the prior of 'mu'"),
        ({"model": with_priors(level=lambda mu: stats.norm(mu, 2))}, "the prior of 'level'"),
        (
            {
                "model": lf.Model(
                    group_model().priors,
                    lambda rng, level: {"y": rng.normal(level, 1.001)},
                    group_model().plates,
                )
            },
            "the simulator",
        ),
        ({"model": lf.Model(group_model().priors, rarely_changed, group_model().plates)}, "the simulator"),
        ({"model": group_model(["a", "b", "c"])}, "the plate 'group'"),
        (
            {"updates": [lf.Regression("level", ["mu", "y"], lf.families.Boosted())]},
            "family of the update of level",
        ),
        ({"updates": []}, "the list of updates"),
    ],
)
def test_a_changed_run_is_refused_and_the_store_is_left_as_it_was(reference, change, message):
    before = contents(reference.store)
    with pytest.raises(lf.Error, match=f"What differs: .*{message}"):
        sample(reference.store, **change)
    assert contents(reference.store) == before


def test_a_changed_function_in_an_update_is_refused(tmp_path):
    def updates(power):
        return [lf.Regression("level", lambda mu, y: [mu, y**power])]

    sample(tmp_path, updates=updates(1), draws=10)
    with pytest.raises(lf.Error, match="What differs: the update of level"):
        sample(tmp_path, updates=updates(3), draws=10)


def test_what_is_not_our_store_is_never_touched(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    for place in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(lf.Error, match="not (an lfgibbs_ray|a) store"):
            sample(place)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["years of work"]


def test_a_second_writer_is_refused(copy):
    with (
        lease(Backend(Address.of(copy))),
        pytest.raises(lf.Error, match=f"Another writer .process {os.getpid()}"),
    ):
        sample(copy)


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def cut(path):
    path.write_bytes(path.read_bytes()[:-9])


@pytest.mark.parametrize("damage", [Path.unlink, cut, flip])
def test_damaged_draws_are_reported_and_never_read(copy, damage):
    damage(copy / "posterior/level/c.1.0.0")
    damage(copy / "simulations/0-3/c.0.0")
    run = lf.open_run(copy)
    for read in (
        lambda: run.posterior["level"].values,
        run.to_arviz,
        run.simulations,
        lambda: run.summary(0.5),
    ):
        with pytest.raises(lf.Error, match="missing or damaged"):
            read()


def test_a_resume_recomputes_whatever_is_damaged(reference, copy):
    for name, damage in {
        "zarr.json": cut,
        "simulations/0-0/c.0.0": flip,
        "simulations/0-7/c.0.0": Path.unlink,
        "simulations/0-9/zarr.json": cut,
        "fits/*/c.0": cut,
        "surveys/*/c.0": flip,
        "summaries/*-0/c.0": flip,
        "posterior/mu/c.0.1": Path.unlink,
        "posterior/level/c.1.0.0": flip,
        "posterior/group/c.0": cut,
        "posterior/mu/zarr.json": cut,
    }.items():
        damage(next(copy.glob(name)))
    run = sample(copy)
    assert run.posterior.equals(reference.posterior) and run.summary().equals(reference.summary())
    assert np.array_equal(run.simulations()["y"], reference.simulations()["y"])


# The driver of a run in which the first commit under a prefix kills every process of the run. The data
# of that record, or the draws before that checkpoint, are then written, and its commit mark is not.
VICTIM = """
import os, signal, sys, time
sys.path.insert(0, {tests!r})
import lfgibbs_ray as lf
from lfgibbs_ray.store.backend import Backend
from toys import GROUPS, QUICK, Y, group_model

def arm(driver=os.getpid(), put=Backend.put):
    def deadly(self, key, data):
        if key.startswith({prefix!r}) and key.endswith({suffix!r}):
            os.kill(driver, {signal})
            time.sleep(600)
        put(self, key, data)
    Backend.put = deadly

class Armed(lf.Exact):
    def __reduce__(self):
        return arm, ()

model = group_model()
vars(model._graph)["armed"] = Armed("", None)
QUICK.update(draws=1100, serving="actors", cpus={cpus})
lf.sample(model, Y, store={store!r}, updates=GROUPS, **QUICK)
"""


@pytest.mark.parametrize(
    ("prefix", "suffix", "number", "cpus"),
    [
        ("simulations/0-20", "zarr.json", signal.SIGKILL, 2),
        pytest.param("fits/0-", "zarr.json", signal.SIGKILL, 2, marks=pytest.mark.slow),
        ("checkpoints/0-0/1010", "zarr.json", signal.SIGKILL, 2),
        pytest.param("checkpoints/0-1/1110", "c.0", signal.SIGINT, 1, marks=pytest.mark.slow),
    ],
    ids=["simulation", "fitting", "checkpoint write", "Ctrl-C while sampling on one CPU"],
)
def test_the_same_call_finishes_a_run_that_was_killed(reference, tmp_path, prefix, suffix, number, cpus):
    store = tmp_path / "store"
    code = VICTIM.format(
        tests=str(Path(__file__).parents[1]),
        prefix=prefix,
        suffix=suffix,
        signal=int(number),
        store=str(store),
        cpus=cpus,
    )
    restore = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    assert subprocess.run([sys.executable, "-c", code], preexec_fn=restore, timeout=300).returncode == -number
    stopped = lf.open_run(store)
    assert not stopped.finished and not stopped.info["running"] and "unfinished" in stopped.warnings[0]
    marks = {
        path: path.stat().st_mtime_ns
        for group in ("simulations", "fits")
        for path in (store / group).glob("*/zarr.json")
    }
    assert sample(store).posterior.equals(reference.posterior)
    assert marks and marks == {path: path.stat().st_mtime_ns for path in marks}


@pytest.mark.slow
def test_lost_actors_are_replaced_and_a_failure_that_repeats_ends_the_run(reference, tmp_path):
    def deadly(once):
        def features(mu, y):
            if y[0, 0] == Y["y"][0]:  # a block of chains, and not the trial or the fit
                deadly.calls = getattr(deadly, "calls", 0) + 1
                if deadly.calls == (1050 if once else 1) and not (once and os.path.exists(tmp_path / "died")):
                    (tmp_path / "died").touch()
                    os.kill(os.getpid(), 9)
            return [mu, y]

        return [lf.Regression("level", features)]

    assert sample(tmp_path / "once", updates=deadly(True)).posterior.equals(reference.posterior)
    assert (tmp_path / "died").exists()
    with pytest.raises(lf.Error, match="(?s)A block of chains failed 6 times in a row.*died"):
        sample(tmp_path / "always", updates=deadly(False), block_size=2, chains=2)


@pytest.mark.slow
def test_random_faults_change_no_draw():
    script = Path(__file__).parents[2] / "scripts/faults.py"
    output = subprocess.run(
        [sys.executable, script, "--kills", "4", "--draws", "300"], check=True, capture_output=True, text=True
    ).stdout
    assert "4 kills" in output and "every run ended with the same draws" in output


@pytest.mark.slow
def test_a_full_disk_gives_a_clear_error_and_a_store_that_resumes(reference, tmp_path):
    """It fills once the first simulations are in, so the estimate beforehand cannot see it coming."""
    (disk := tmp_path / "disk").mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", disk], capture_output=True
    ).returncode:
        pytest.skip("mounting a small disk needs root")

    def filling(rng, level):
        if (disk / "store/simulations/0-5").exists() and not (tmp_path / "freed").exists():
            subprocess.run(
                ["dd", "if=/dev/zero", f"of={disk}/ballast{os.getpid()}", "bs=4k"], capture_output=True
            )
        return grouped(rng, level)

    try:
        model = lf.Model(group_model().priors, filling, group_model().plates)
        with pytest.raises(lf.Error, match="is full. Nothing committed is lost"):
            sample(disk / "store", model)
        (tmp_path / "freed").touch()
        time.sleep(1)
        subprocess.run(["mount", "-o", "remount,size=20m", disk], check=True)
        assert sample(disk / "store", model).posterior.equals(reference.posterior)
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_store_from_a_newer_release_is_refused(copy):
    document = json.loads((copy / "zarr.json").read_text())
    document["attributes"]["lfgibbs_ray"]["format"] = 2
    (copy / "zarr.json").write_text(json.dumps(document))
    for attempt in (lf.open_run, sample):
        with pytest.raises(lf.Error, match="format version 2.*Upgrade"):
            attempt(copy)
