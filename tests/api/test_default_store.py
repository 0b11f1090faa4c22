"""Calls that name no store."""

import shutil
from pathlib import Path

import pytest
from internals.store import lease
from scipy import stats
from toys import NORMAL, QUICK, contents, noisy, normal_model

import lfgibbs_ray as lf
from lfgibbs_ray.store.backend import Address, Backend

pytestmark = pytest.mark.usefixtures("inline", "in_a_new_folder")
OTHER = lf.Model({"theta": stats.norm(0, 2)}, noisy)


@pytest.fixture
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def place(model, x=1.0, **options):
    return Path(lf.sample(model, {"x": x}, updates=NORMAL, **QUICK | options).store).name


def test_each_run_gets_its_own_store_and_the_same_call_finds_it_again(caplog):
    calls = [(normal_model(), 1.0), (OTHER, 1.0), (OTHER, 2.0)]
    names = ["lfgibbs.zarr", "lfgibbs-2.zarr", "lfgibbs-3.zarr"]
    assert [place(*call) for call in calls] == names and "starts in lfgibbs-3.zarr" in caplog.text
    before = contents("lfgibbs-2.zarr/simulations")
    assert [place(*call, draws=70) for call in calls] == names
    assert contents("lfgibbs-2.zarr/simulations") == before
    shutil.rmtree("lfgibbs.zarr")
    assert place(OTHER, draws=70) == "lfgibbs-2.zarr"


def test_a_named_store_is_still_refused():
    place(normal_model())
    with pytest.raises(lf.Error, match="holds a different run"):
        place(OTHER, store="lfgibbs.zarr")


def test_another_model_need_not_wait_for_a_running_one():
    with lease.lease(Backend(Address.of(place(normal_model())))):
        assert place(OTHER) == "lfgibbs-2.zarr"


def test_the_default_store_can_lend_its_simulations():
    assert place(normal_model(), 2.0, simulations=place(normal_model())) == "lfgibbs-2.zarr"


def test_importance_abc_follows_the_same_rule():
    for model in (normal_model(), OTHER, OTHER):
        lf.importance_abc(model, {"x": 1.0}, simulations=2000, progress=False)
    assert sorted(path.name for path in Path().iterdir()) == ["lfgibbs-abc-2.zarr", "lfgibbs-abc.zarr"]
