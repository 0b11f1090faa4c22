"""A release's store opens whole, keeps all that it holds, and resumes to valid draws.

Only a store that today's code wrote must resume to the same bits. docs/releases.md has the promise.
"""

import json
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
from internals.store import (
    Records,
    checkpoint_every_sweep,
    skip_a_random_number_on_restoring,
    skip_a_random_number_on_starting,
)
from promises import views
from promises.posteriors import EXACT, of_release
from promises.programs import PROGRAMS, begin
from promises.stopping import ALL_DRAWS, FIRST_DRAWS, STORE

import lfgibbs_ray as lf

RELEASES = Path(__file__).parent / "releases"
ARCHIVES = sorted(RELEASES.glob("*/*.zip"))
# In standard errors. Some 300 means and sds are compared, and chance takes one this far in 1 of 500 releases.
LIMIT = 4.5
_PAID_FOR = ("inputs", "simulations", "boxes", "plans", "routes", "scores", "fits", "surveys")
pytestmark = pytest.mark.usefixtures("inline")


@pytest.fixture
def unpack(tmp_path, monkeypatch):
    def into_the_current_folder(archive):
        shutil.unpack_archive(RELEASES / archive, tmp_path)
        return json.loads((tmp_path / "expected.json").read_text())

    monkeypatch.chdir(tmp_path)
    return into_the_current_folder


def committed(groups=_PAID_FOR):
    """The files of these groups' records. Their times show one that was made again to the same bytes."""
    marks = [mark for group in groups for mark in Path(STORE, group).glob("*/zarr.json")]
    return {
        path: (path.stat().st_mtime_ns, path.read_bytes()) for mark in marks for path in mark.parent.iterdir()
    }


def stored_draws():
    """How many draws each chain has made, counting those that still wait in its checkpoint."""
    settings = lf.open_run(STORE).info["settings"]
    grid = json.loads(Path(STORE, "zarr.json").read_text())["attributes"]["lfgibbs_ray"]["manifest"]["grid"]
    if lf.open_run(STORE).finished:
        return np.full(settings["chains"], settings["draws"])
    sweeps = np.zeros(settings["chains"], int)
    for mark in Path(STORE).glob(f"checkpoints/{settings['rounds'] - 1}-*/*/zarr.json"):
        block = int(mark.parents[1].name.partition("-")[2])
        sweeps[np.arange(settings["chains"]) // grid["block_chains"] == block] = int(mark.parent.name)
    return np.maximum(sweeps - settings["warmup"], 0) // settings["thin"]


def kept_by(resumed, draws):
    """The part of a resumed view that no release may change, where each chain had made so many `draws`."""
    kept = {key: resumed[key] for key in ("finished", "info", "returned") if key in resumed}
    for group in {"posterior", "log_likelihood"} & set(resumed):
        kept[group] = {
            name: array
            | {"values": [chain[:count] for chain, count in zip(array["values"], draws, strict=True)]}
            if array["dims"][:2] == ["chain", "draw"]
            else array
            for name, array in resumed[group].items()
            if name != "draw"
        }
    if "summary" in resumed:
        kept["summary"] = resumed["summary"] | {"columns": dict.fromkeys(resumed["summary"]["columns"])}
    return kept


def resume(name, expected):
    """Resume the store in the current folder. Returns what it lost, its summary, and the references."""
    records, draws = committed(), stored_draws()
    references = [EXACT[name]] if name in EXACT else []
    if Path(STORE, "posterior").exists():  # sampling had begun, so the last fits are stored
        references.append(of_release(expected["resumed"]["summary"]))
    resumed = views.resumed(PROGRAMS[name])
    lost = views.losses(kept_by(expected["resumed"], draws), kept_by(resumed, draws))
    after = committed()
    lost += [str(path) for path in records if after.get(path) != records[path]]
    return lost, resumed.get("summary"), references


def error(summary, references, shift=0):
    """`shift` moves the references' means, in posterior sds."""
    return max(known._replace(mean=known.mean + shift * known.sd).error(summary) for known in references)


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_releases_store_opens_whole_is_kept_and_resumes_to_valid_draws(archive, unpack):
    expected = unpack(archive)
    assert views.losses(expected["opened"], views.opened()) == []
    lost, summary, references = resume(archive.stem, expected)
    assert lost == [] and committed(["simulations", "fits"])
    if archive.stem != "importance_abc":  # its whole sample is stored, and so was compared
        assert lf.open_run(STORE).posterior.sizes["draw"] == ALL_DRAWS
        assert error(summary, references) < LIMIT < error(summary, references, shift=1.5)


@pytest.mark.parametrize("name", ["rows_nested", "adaptive"])
def test_a_releases_store_takes_a_larger_budget_and_keeps_its_simulations(name, unpack):
    unpack(f"af7b58d/{name}.zip")
    shards, before = committed(["simulations"]), lf.open_run(STORE).info
    PROGRAMS[name](ALL_DRAWS, simulations=2 * before["settings"]["simulations"])
    assert shards.items() < committed(["simulations"]).items()
    summary = views.opened()["summary"]
    assert error(summary, [EXACT[name]]) < LIMIT < error(summary, [EXACT[name]], shift=1)


def test_every_program_has_a_store():
    assert {archive.stem for archive in ARCHIVES} == set(PROGRAMS)


def test_a_later_release_may_go_on_to_other_draws(unpack, monkeypatch):
    skip_a_random_number_on_restoring(monkeypatch)
    expected = unpack("af7b58d/adaptive_stopped_sampling.zip")
    assert 0 < stored_draws().min() < FIRST_DRAWS
    lost, summary, references = resume("adaptive_stopped_sampling", expected)
    assert lost == [] and error(summary, references) < LIMIT
    assert views.losses(expected["resumed"]["summary"]["columns"]["mean"], summary["columns"]["mean"])


@pytest.mark.parametrize(
    ("name", "part", "loss"),
    [("adaptive", "centre", []), ("rows_lagged", "0/inputs/spreads", ["/log_likelihood/y/values"])],
)
def test_a_fit_that_is_read_wrongly_is_noticed(name, part, loss, unpack, monkeypatch):
    def misread(records, key, read=Records.read_bundle):
        arrays, notes = read(records, key)
        return arrays | ({part: 1.5 * arrays[part]} if key.startswith("fits/") else {}), notes

    expected = unpack(f"af7b58d/{name}.zip")
    monkeypatch.setattr(Records, "read_bundle", misread)
    lost, summary, references = resume(name, expected)
    assert lost == loss and error(summary, references) > LIMIT


def test_draws_or_shards_that_are_made_anew_are_noticed(unpack, monkeypatch):
    def forgetful(draws, program=PROGRAMS["adaptive_stopped_sampling"]):
        for lost in ("checkpoints", "simulations/0-1"):
            shutil.rmtree(Path(STORE, lost))
        program(draws)

    monkeypatch.setitem(PROGRAMS, "adaptive_stopped_sampling", forgetful)
    skip_a_random_number_on_starting(monkeypatch)
    lost, _, _ = resume("adaptive_stopped_sampling", unpack("af7b58d/adaptive_stopped_sampling.zip"))
    assert {"/posterior/theta/values", f"{STORE}/simulations/0-1/zarr.json"} <= set(lost)


def test_a_lost_column_key_or_simulation_is_noticed(unpack, monkeypatch):
    expected = unpack("af7b58d/rounds.zip")["opened"]
    summary, info, simulations = lf.Run.summary, lf.Run.info.fget, lf.Run.simulations
    monkeypatch.setattr(lf.Run, "summary", lambda run: summary(run).rename(columns={"ess": "ess_bulk"}))
    monkeypatch.setattr(lf.Run, "info", property(lambda run: info(run) | {"simulations": {"run": 300}}))
    monkeypatch.setattr(lf.Run, "simulations", lambda run, dataset: simulations(run, 299, dataset))
    lost = views.losses(expected, views.opened())
    assert sorted(lost) == ["/info/simulations/failed", "/simulations/theta", "/summary/columns/ess"]


@pytest.mark.parametrize(
    "name",
    ["stopped_sampling", "rows_stopped_in_pilot", "adaptive_stopped_in_pilot", "raw_values_stopped_sampling"],
)
def test_within_a_release_a_stopped_run_resumes_to_the_same_bits(name, tmp_path, monkeypatch):
    def posterior(store_folder):
        store_folder.mkdir(exist_ok=True)
        with chdir(store_folder):
            PROGRAMS[name](FIRST_DRAWS + 1)  # only a call for FIRST_DRAWS stops
            return lf.open_run(STORE).posterior.compute()

    (stopped := tmp_path / "stopped").mkdir()
    with chdir(stopped), monkeypatch.context() as patch:
        # The programs pause until a checkpoint falls due. Here one is due after every sweep.
        checkpoint_every_sweep(patch)
        patch.setattr("time.sleep", lambda seconds: None)
        begin(PROGRAMS[name])
    control = shutil.copytree(stopped, tmp_path / "control")
    unbroken = posterior(tmp_path / "unbroken")
    assert posterior(stopped).equals(unbroken)
    if name == "stopped_sampling":
        skip_a_random_number_on_restoring(monkeypatch)
        assert not posterior(control).equals(unbroken)
