"""More simulations or more draws: a finished result stands, whole, until its successor is complete."""

import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import xarray
from internals.pipeline import Folder, aiming
from scipy import stats
from toys import NORMAL, errors, gaussian_posterior, noisy, normal_model

import lfgibbs_ray as lf
from lfgibbs_ray.cli.main import lfgibbs
from lfgibbs_ray.store.backend import Backend

pytestmark = pytest.mark.usefixtures("inline")
SIZES = {"chains": 2, "block_size": 2, "draws": 100, "warmup": 30, "shard_size": 500, "progress": False}
Y = np.random.default_rng(0).normal(1, 1, 30)
PRIOR = {"theta": stats.norm(0, 30)}
ROUTES = {  # each with its data and its first budget
    "rows": (lf.Model(PRIOR, lf.Rows(noisy, {"x": Y}, ["x"])), {"x": Y}, 3000),
    "rounds": (lf.Model(PRIOR, noisy), {"x": 1.0}, 2000),
    "raw values": (lf.Model(PRIOR, lambda rng, theta: noisy(rng, theta[:, None] + 0 * Y)), {"x": Y}, 2000),
}


def sample(route, store, more=0, **options):
    model, observed, budget = ROUTES[route]
    return lf.sample(model, observed, store=store, simulations=budget + more, **SIZES | options)


def error(route, run):
    """Return the error in standard errors, of which the fit's are those of half the first budget."""
    y = np.atleast_1d(ROUTES[route][1]["x"])
    exact = gaussian_posterior(np.array([[900.0]]), np.ones((len(y), 1)), 1, y)
    return errors(run.summary(), *exact, ROUTES[route][2] / 2 / (len(y) if route == "rows" else 1))


@pytest.fixture(scope="module")
def finished(inline, tmp_path_factory):
    """It copies a route's finished store to a new place."""
    folder = tmp_path_factory.mktemp("finished")

    def copy(route, place):
        if not (folder / route).exists():
            sample(route, folder / route).add_warnings("A doubt of my own.")
        return Path(shutil.copytree(folder / route, place))

    return copy


def seen(store):
    run = lf.open_run(store)
    assert run.finished
    info = {name: run.info[name] for name in ("settings", "rounds", "simulations", "calibration")}
    fits = [array.tobytes() for name in info["calibration"] for array in run.fit(name).values()]
    arrays = run.posterior.to_dict(), run.summary().to_csv(), run.simulations()["x"].tobytes()
    return info, fits, arrays, run.verdict, run.warnings


def report_on(store):
    lfgibbs(
        ["report", str(store), "--output", str(page := store.with_name("page.html"))], standalone_mode=False
    )
    return page.read_bytes()


def in_xarray(store):
    return xarray.open_zarr(f"{store}/posterior", chunks=None)["theta"].values.tolist()


@contextmanager
def failing_at(prefix):
    def put(backend, key, data, put=Backend.put):
        if key.startswith(prefix):
            raise lf.Error("A planned failure.")
        put(backend, key, data)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(lf.Error, match="planned"):
        patch.setattr(Backend, "put", put)
        yield


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_a_few_more_simulations_add_to_those_that_the_result_rests_on(finished, tmp_path, route):
    first = lf.open_run(store := finished(route, tmp_path / "store"))
    paid, precision = first.simulations()["x"], first.summary()["approx_error"].item()
    for more in (1, 21):
        run = sample(route, store, more)
        now = run.simulations()["x"]
        assert len(now) == len(paid) + more and (now[: len(paid)] == paid).all()
        assert error(route, run) < 4 and run.summary()["approx_error"].item() < 2 * precision
        assert ("density" in run.plan) == (route != "rounds")
        assert in_xarray(store) == run.posterior["theta"].values.tolist()
    with pytest.raises(lf.Error, match="no longer holds this result"):
        first.summary()


@pytest.mark.parametrize(
    ("route", "change"), [("rounds", {"more": 20}), ("rounds", {"draws": 1100}), ("rows", {"more": 20})]
)
def test_a_kill_at_any_point_leaves_one_whole_result(finished, tmp_path, monkeypatch, route, change):
    """Writes are atomic, so a copy of the store before each is what a kill there leaves."""
    store, states = finished(route, tmp_path / "store"), []
    before, opened_before = seen(store), lf.open_run(store)

    passing = shutil.ignore_patterns("writers", "*.partial")

    def copying(method):
        async def wrapped(folder, key, *arguments, **options):
            if not key.startswith("writers"):
                state = tmp_path / str(len(states))
                states.append(shutil.copytree(store, state, ignore=passing))
            await method(folder, key, *arguments, **options)

        return wrapped

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "put", copying(Folder.put))
        patch.setattr(Folder, "delete", copying(Folder.delete))
        sample(route, store, **change)
    after = seen(store)
    assert after[2][0] != before[2][0] == opened_before.posterior.to_dict()
    # Only the manifest's second copy is written after the switch.
    assert [seen(state) for state in states] == [before] * (len(states) - 1) + [after]
    assert all(in_xarray(state) in (in_xarray(states[0]), in_xarray(store)) for state in states)
    for state in (states[len(states) // 2], states[-2]):
        sample(route, state)
        assert seen(state) == before and in_xarray(state) == in_xarray(states[0])
        sample(route, state, **change)
        assert seen(state) == after and lf.open_run(state).info["successor"] is None


@pytest.mark.parametrize("route", ["rows", "raw values"])
def test_after_a_failed_growth_the_old_call_returns_and_the_new_goes_on(finished, tmp_path, route):
    store = finished(route, tmp_path / "store")
    before, page = seen(store), report_on(store)
    with failing_at("generation-1/results/100"):
        sample(route, store, 2000)
    marks = {path: path.stat().st_mtime_ns for path in store.glob("[fs]i*/*/zarr.json")}
    assert seen(store) == before and report_on(store) == page
    waiting = sample(route, store).info["successor"]["settings"]
    assert seen(store) == before and waiting["simulations"] == ROUTES[route][2] + 2000
    assert sample(route, store, draws=120).info["simulations"] == before[0]["simulations"]
    assert error(route, sample(route, store, 2000, draws=120)) < 4
    assert marks == {path: path.stat().st_mtime_ns for path in marks}


@pytest.mark.parametrize(
    ("stopped_at", "more", "keeps"),
    [("boxes/5", 5000, True), ("boxes/5", 3000, True), ("generation-1/results/100", 300, False)],
)
def test_a_failed_growth_gives_way_to_another(finished, tmp_path, caplog, stopped_at, more, keeps):
    store = finished("rounds", tmp_path / "store")
    rounds = lf.open_run(store).info["settings"]["rounds"]
    with pytest.MonkeyPatch.context() as patch, failing_at(stopped_at):
        patch.setattr(aiming, "_LEAST_INSIDE", 2)  # No round is then skipped.
        sample("rounds", store, 4000)
    marks = {path: path.stat().st_mtime_ns for path in store.glob("simulations/*/zarr.json")}
    run = sample("rounds", store, more)
    assert error("rounds", run) < 4 and 0.98 * (2000 + more) <= len(run.simulations()["x"]) <= 2000 + more
    assert all(path.exists() and path.stat().st_mtime_ns == marks[path] for path in marks) == keeps
    assert ("gives up its unfinished growth" in caplog.text) != keeps and len(run.info["rounds"]) > rounds


def test_the_call_that_grew_rows_in_one_round_resumes(tmp_path):
    sample("rows", tmp_path, rounds=1)
    grown = sample("rows", tmp_path, 150, rounds=1)
    assert sample("rows", tmp_path, 150, rounds=1).posterior.identical(grown.posterior)


def test_a_failed_extension_can_be_followed_by_a_shorter_one(tmp_path):
    def draw(store, draws):
        options = SIZES | {"draws": draws, "simulations": 500}
        return lf.sample(normal_model(), {"x": 1.0}, updates=NORMAL, store=tmp_path / store, **options)

    verdict = draw("a", 300).verdict
    with failing_at("results/2100"):
        draw("a", 2100)
    assert lf.open_run(tmp_path / "a").verdict == verdict and np.shape(in_xarray(tmp_path / "a")) == (2, 300)
    assert draw("a", 1500).posterior.identical(draw("b", 1500).posterior)


@pytest.mark.parametrize("change", [{"more": 2000}, {"draws": 3000}], ids=["simulations", "draws"])
def test_a_full_disk_leaves_the_finished_result(finished, tmp_path, change):
    (disk := tmp_path / "disk").mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", disk], capture_output=True
    ).returncode:
        pytest.skip("mounting a small disk needs root")
    try:
        before = seen(store := finished("rounds", disk / "store"))
        (disk / "ballast").write_bytes(bytes(shutil.disk_usage(disk).free - 100_000))
        with pytest.raises(lf.Error, match="is full"):
            sample("rounds", store, **change)
        (disk / "the rest").write_bytes(bytes(shutil.disk_usage(disk).free))
        assert sample("rounds", store).finished and seen(store) == before
        (disk / "ballast").unlink()
        assert error("rounds", sample("rounds", store, **change)) < 4 and seen(store) != before
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.parametrize("route", ["rows", "rounds"])
@pytest.mark.parametrize("more", [0, 20, 1000])
def test_a_store_that_a_small_growth_broke_in_release_af7b58d_resumes(tmp_path, route, more):
    shutil.unpack_archive(Path(__file__).with_name("broken-by-growth.zip"), tmp_path)
    assert not lf.open_run(tmp_path / route).finished
    run = sample(route, tmp_path / route, more)
    assert run.finished and error(route, run) < 4
    assert in_xarray(tmp_path / route) == run.posterior["theta"].values.tolist()
