"""Results select by the labels that were given, and can be saved as netCDF."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from toys import QUICK, Y, group_model

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
EXACT = [lf.Exact("level", lambda rng, mu, y: rng.normal((mu + y) / 2, 0.5**0.5))]
BRIEF = QUICK | {"updates": EXACT, "draws": 8, "warmup": 0}


@pytest.mark.parametrize(
    "labels",
    [
        [0.5, 1, 10.0],
        pd.date_range("2020-01-01", periods=3),
        pd.date_range("2020-03-28", periods=3, tz="Europe/Paris"),
        [datetime.date(2020, month, 1) for month in (3, 1, 2)],
        pd.to_timedelta([1, 2, 3], "D"),
    ],
)
def test_labels_select_as_they_were_given(tmp_path, labels):
    lf.sample(group_model(labels), Y, store=tmp_path / "run", **BRIEF)
    posterior = lf.open_run(tmp_path / "run").posterior
    assert np.array_equal(posterior["level"].sel(group=labels[1]), posterior["level"][..., 1])
    posterior.to_netcdf(tmp_path / "saved.nc", engine="scipy")


@pytest.mark.parametrize(("engine", "module"), [("scipy",) * 2, ("h5netcdf",) * 2, ("netcdf4", "netCDF4")])
def test_results_are_saved_as_netcdf(tmp_path, engine, module):
    pytest.importorskip(module)
    model = group_model(["north", "süd", "w"])
    run = lf.sample(model, Y, store=tmp_path / "run", **BRIEF)
    weighted = lf.importance_abc(model, Y, store=tmp_path / "abc", simulations=500, progress=False)
    assert isinstance(weighted.attrs["warnings"], list) and weighted.attrs["warnings"]
    for name, result in (("abc.nc", weighted), ("posterior.nc", run.posterior)):
        result.to_netcdf(tmp_path / name, engine=engine)
        xr.testing.assert_equal(
            saved := xr.load_dataset(tmp_path / name, engine=engine), xr.Dataset(result.data_vars)
        )
    assert json.loads(saved.attrs["settings"]) == run.info["settings"]
    if engine != "scipy":  # netCDF-3 has no groups
        run.to_arviz().to_netcdf(tmp_path / "tree.nc", engine=engine)
        xr.testing.assert_equal(
            xr.load_dataset(tmp_path / "tree.nc", group="posterior", engine=engine), saved
        )
