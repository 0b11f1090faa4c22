"""Doses, origins and skipped rows, in replays whose states are known exactly."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
SIZES = {"chains": 2, "draws": 10, "warmup": 5, "progress": False}
TABLE = pd.DataFrame({"who": "a", "t": [1, 2, 3, 5], "dose": [0, 0, 10, 0], "born": 0, "y": [1.0, 2, 13, 15]})


def model_on(table, step=lambda x, dose, dt: {"x": x + dose + dt}, **options):
    def observe(x, theta):
        return {"y": stats.norm(x + theta)}

    process = lf.Process(lambda: {"x": 0}, step, observe, table, ["y"], series="who", **options)
    return lf.Model({"theta": stats.norm()}, process, [lf.Plate("who", ["a"], ["theta"])])


MODEL = model_on(TABLE, time="t", origin="born")


@pytest.fixture(scope="module")
def run(inline, tmp_path_factory):
    return lf.sample(MODEL, TABLE, store=tmp_path_factory.mktemp("doses"), **SIZES)


def path(model, run, table=None):
    predicted = lf.predict(model, run, table)
    return predicted["x"][0, 0].values.tolist(), predicted.attrs.get("warnings", "")


def test_a_dose_at_the_origin_is_not_lost_in_silence(caplog):
    table = pd.DataFrame({"who": "a", "t": [0, 0.7, 1.1, 4], "dose": [5, 0, 3, 0], "y": [0, 1, 1, 1.0]})
    lf.simulate(model_on(table, time="t"), 1)
    assert "'dose' has no effect in row 0 (who a, t 0)" in caplog.text
    caplog.clear()
    options = {"time": "t", "dt": 0.3, "previous": {"given": "dose", "then": "t"}}
    dates = table.assign(t=pd.Timestamp("2024-05-01 08:07") + pd.to_timedelta([0, 1001, 1583, 5761], "min"))
    for each in (table, dates):
        model = model_on(each, lambda x, given, then, t: {"x": x + given * (t == then)}, **options)
        assert lf.simulate(model, 1)["x"][0].values.tolist() == [0, 5, 5, 8] and not caplog.text


def test_a_new_origin_counts_where_a_series_begins_anew(run):
    assert path(MODEL, run, TABLE.assign(born=-5)) == ([6, 7, 18, 20], "")
    assert path(MODEL, run, TABLE.drop(columns="born")) == ([1, 2, 13, 15], "")
    states, warnings = path(MODEL, run, TABLE[1:].assign(born=-5))
    assert states == [2, 13, 15] and "origin is ignored" in warnings


def test_passing_over_a_fitted_dose_warns(run):
    assert path(MODEL, run, TABLE.iloc[[3]]) == ([15], "")
    states, warnings = path(MODEL, run, TABLE.iloc[[1, 3]])
    assert states == [2, 5] and "passes over row 2 (who a, t 3), so its 'dose' has no effect" in warnings


def test_another_dt_than_the_runs_warns(run):
    assert "may not apply" in path(model_on(TABLE, time="t", origin="born", dt=0.5), run)[1]


def test_without_times_the_fitted_table_is_a_forecast_and_says_so(tmp_path):
    table = TABLE.drop(columns="t")
    run = lf.sample(model_on(table), table, store=tmp_path, **SIZES)
    states, warnings = path(model_on(table), run, table)
    assert states == [14, 15, 26, 27] and "come after the fitted ones" in warnings


def test_results_name_each_rows_series_and_time(run):
    assert lf.predict(MODEL, run)["row_who"].values.tolist() == ["a"] * 4
    assert np.array_equal(run.to_arviz(log_likelihood=True)["log_likelihood"]["t"], TABLE["t"])
