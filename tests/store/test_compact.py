"""A compact store keeps less, and makes again what it needs."""

import shutil

import pytest
from toys import NORMAL, QUICK, normal_model

import lfgibbs_ray as lf

SMALL = QUICK | {"draws": 10, "warmup": 2, "chains": 2}


def test_a_compact_store_has_the_same_draws_to_seven_digits(tmp_path):
    options = SMALL | {"updates": NORMAL, "separate_simulations": True, "address": "inline"}
    full, compact = (
        lf.sample(normal_model(), [{"x": 1.0}, {"x": 2.0}], store=tmp_path / str(on), compact=on, **options)
        for on in (False, True)
    )
    assert compact.posterior["theta"].equals(full.posterior["theta"].astype("f"))
    sizes = [sum(f.stat().st_size for f in tmp_path.glob(f"{on}/simulations/1-*/c*")) for on in (False, True)]
    assert sizes[0] > 0 == sizes[1]
    longer = lf.sample(
        normal_model(), [{"x": 1.0}, {"x": 2.0}], store=compact.store, compact=True, **options | {"draws": 20}
    )
    assert longer.posterior.isel(draw=slice(10)).equals(compact.posterior)
    with pytest.raises(lf.Error, match="compact"):
        compact.simulations(dataset=1)


@pytest.mark.parametrize("lost", ["fits/0-*-1", "surveys/*"])
def test_separate_simulations_make_again_only_what_was_lost(tmp_path, lost):
    options = SMALL | {"updates": NORMAL, "separate_simulations": True, "address": "inline", "compact": True}
    observed, store = [{"x": x} for x in (1.0, 2.0, 3.0)], tmp_path / "run"
    lf.sample(normal_model(), observed, store=store, **options)
    records = [*store.glob("fits/0-*"), *store.glob("surveys/0-*")]
    before = {record: (record / "zarr.json").stat().st_mtime_ns for record in records}
    gone = {record for record in store.glob(lost) if record.is_dir()}
    for record in gone:
        shutil.rmtree(record)
    resumed, whole = (
        lf.sample(normal_model(), observed, store=path, **options | {"draws": 20})
        for path in (store, tmp_path / "whole")
    )
    assert resumed.posterior.equals(whole.posterior)
    assert (
        gone == {path for path in records if (path / "zarr.json").stat().st_mtime_ns != before[path]} != set()
    )
