"""A run harms nothing that is not its own, and a store harms no one who opens it."""

import json
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from internals.store import (
    RECORD_GROUPS,
    Records,
    choose_folders,
    existing_folder,
    forged_manifest,
    record_checksum,
    store_arrays_under_their_names,
)
from scipy import stats
from toys import GROUPS, QUICK, Y, contents, group_model

import lfgibbs_ray as lf
from lfgibbs_ray.store.backend import Address, Backend, Damaged

pytestmark = pytest.mark.usefixtures("inline")


def resume(store, **options):
    sizes = QUICK | {"simulations": 200, "shard_size": 100, "draws": 30}
    return lf.sample(group_model(["a", "b", "c"]), Y, store=store, updates=GROUPS, **sizes | options)


@pytest.fixture
def store(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), tmp_path / "store")
    return tmp_path / "store"


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_a_resume_leaves_what_the_format_does_not_name(store, tmp_path):
    (outside := tmp_path / "outside").mkdir()
    (outside / "zarr.json").write_text("mine")
    folders = [*RECORD_GROUPS, "checkpoints", "checkpoints/0-0", "writers", "posterior", "simulations/0-1"]
    mine = [store / f / name for f in folders for name in (".DS_Store", "my_plots/zarr.json", "²", "007")]
    mine += [store / "results/2024/plot.png", store / "results/7"]
    for path in mine:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    links = [store / folder / name for folder in folders for name in ("link", "99", "9-9")]
    for link in links:
        link.symlink_to(outside)
    (store / "simulations/0-1/c.0.0").write_bytes(b"damaged")
    (tmp_path / "alias").symlink_to(store)
    run = resume(tmp_path / "alias")
    assert run.posterior.sizes["draw"] == 30 and len(run.simulations()["y"]) == 200
    assert all(path.read_text() == "mine" for path in [*mine, *(link / "zarr.json" for link in links)])


@pytest.mark.parametrize(
    "key",
    [
        "results",
        "writers",
        "simulations/0-1",
        "simulations/0-1/c.0.0",
        "checkpoints/0-0",
        "posterior/mu",
        "posterior/mu/c.0.0",
        "inputs/manifest.json",
        "check-order",
    ],
)
def test_a_link_in_the_place_of_our_own_name_is_not_followed(store, tmp_path, key):
    (outside := tmp_path / "outside").mkdir()
    (store / key).rename(outside / "it") if (store / key).exists() else (outside / "it").mkdir()
    (store / key).symlink_to(outside / "it")
    before = contents(outside)
    with pytest.raises(lf.Error, match=f"{key} is a link"):
        resume(store, checks=["order"])
    assert contents(outside) == before


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("key", ["results/20", "simulations/0-0", "posterior/mu", "posterior/group"])
@pytest.mark.parametrize("how", ["format 2", "files of format 2", "codec"])
def test_a_foreign_codec_never_runs(store, tmp_path, key, how):
    shape = json.loads((store / key / "zarr.json").read_text())["shape"]
    old = {"zarr_format": 2, "shape": shape, "chunks": [max(n, 1) for n in shape], "dtype": "<f8"}
    old |= {"compressor": {"id": "pickle"}, "filters": None, "order": "C", "fill_value": 0}
    for chunk in (".".join("0" * len(shape)), "c" + ".0" * len(shape)):
        (store / key / chunk).write_bytes(pickle.dumps(Trap(tmp_path / "ran")))
    if how == "files of format 2":
        (store / key / ".zarray").write_text(json.dumps(old))
    elif how == "format 2":
        edit(store / key / "zarr.json", **old)
    else:
        codecs = json.loads((store / key / "zarr.json").read_text())["codecs"]
        edit(store / key / "zarr.json", codecs=[*codecs, {"name": "numcodecs.pickle", "configuration": {}}])
    if (key, how) != ("results/20", "files of format 2"):  # it is empty, and nothing of it has changed
        with pytest.raises(Damaged):
            run = lf.open_run(store)
            run.simulations(), run.summary(0.5), run.to_arviz()
    assert resume(store).to_arviz() and not (tmp_path / "ran").exists()


def test_consolidated_metadata_is_not_read(store):
    before = lf.open_run(store).posterior.compute()
    edit(store / "posterior/zarr.json", consolidated_metadata={"kind": "inline", "metadata": {"mu": 1}})
    assert pickle.loads(pickle.dumps(lf.open_run(store).posterior)).identical(before)


@pytest.mark.parametrize("entry", [["a", "|O", [1]], ["a", [["f", "O"]], [1]], ["a", "<f8", [10**12]], 3])
def test_a_bundle_holds_only_plain_arrays(tmp_path, entry):
    records = Records(Backend(Address.of(tmp_path)))
    records.write("plans/0", np.zeros(8, np.uint8), {"arrays": [entry]})
    with pytest.raises(Damaged):
        records.read_bundle("plans/0")


def test_no_stored_name_leads_out_of_the_store(store, tmp_path):
    shutil.copytree(store / "posterior/mu", tmp_path / "private")
    with forged_manifest(store) as manifest:
        manifest["outputs"][0]["name"] = "../../private"
    with pytest.raises(Damaged):
        lf.open_run(store).summary(0.5)
    with pytest.raises(lf.Error, match="not inside it"):
        Backend(Address.of(store)).get("posterior/../../private/zarr.json")


def test_stored_warnings_cannot_command_the_terminal(store):
    notes = json.loads((mark := store / "results/20/zarr.json").read_text())["attributes"]["notes"]
    notes["warnings"] = ["\x1b]0;title\x07\x9b2J μ"]
    edit(mark, attributes={"notes": notes, "checksum": record_checksum(np.zeros(0, np.uint8), notes)})
    assert lf.open_run(store).warnings == [r"\x1b]0;title\x07\x9b2J μ"]


NAMES = ["r", "R", "aux", "a:b?", "end.", "Draw", "Zarr.json", "x.partial"]


def awkward(store, draws):
    priors = {name: stats.norm(10 * index) for index, name in enumerate(NAMES)} | {"g": stats.norm()}
    model = lf.Model(
        priors, lambda rng, **v: {"y": rng.normal(v["g"])}, [lf.Plate("G", ["u", "v"], ["g", "y"])]
    )
    updates = [lf.Exact("g", lambda rng, y: rng.normal(y / 2, 0.5**0.5))]
    updates += [
        lf.Exact(name, lambda rng, y, mean=10 * index: rng.normal(mean, 1, len(y)))
        for index, name in enumerate(NAMES)
    ]
    return lf.sample(model, {"y": [0, 1]}, store=store, updates=updates, **QUICK | {"draws": draws})


def test_names_that_a_disk_would_confuse_or_forbid_work(tmp_path, monkeypatch):
    run = awkward(tmp_path / "new", 50)
    folders = os.listdir(tmp_path / "new/posterior")
    assert len({name.lower() for name in folders}) == len(folders)
    assert not {"aux", "a:b?", "end."} & set(folders)
    assert list(run.posterior) == [*NAMES, "g"] and run.posterior["g"].sel(G="v").dims == ("chain", "draw")
    means = [run.posterior[name].mean() for name in NAMES]
    np.testing.assert_allclose(means, 10 * np.arange(len(NAMES)), atol=4 / np.sqrt(200))
    plain = xarray.open_zarr(tmp_path / "new/posterior", chunks=None)
    assert plain["r"].equals(run.posterior["r"]) and plain["R_8c257489"].attrs == {"long_name": "R"}

    with monkeypatch.context() as patch:
        store_arrays_under_their_names(patch)
        awkward(tmp_path / "old", 20)
    assert awkward(tmp_path / "old", 50).posterior.identical(run.posterior)
    assert set(NAMES) < set(os.listdir(tmp_path / "old/posterior"))


@given(st.sets(st.text("rRßẞsSé:. ", min_size=1, max_size=2), max_size=12), st.data())
def test_every_name_has_a_folder_of_its_own_and_is_found_there(names, data):
    present = data.draw(st.sets(st.sampled_from(sorted(names) or ["x"]), max_size=1))
    folders = choose_folders(names, present)
    assert len({folder.casefold() for folder in folders.values()}) == len(names)
    assert all(existing_folder(name, set(folders.values())) == folders[name] for name in names)


def test_a_store_in_a_ray_jobs_temporary_folder_gets_a_warning(tmp_path, monkeypatch, caplog):
    (folder := tmp_path / "session_1/runtime_resources/working_dir_files/_ray_pkg_1").mkdir(parents=True)
    monkeypatch.chdir(folder)
    resume(tmp_path / "kept")
    assert "temporary" not in caplog.text
    resume("lfgibbs.zarr")
    assert caplog.text.count("temporary working folder") == 1
