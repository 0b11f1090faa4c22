"""Labels are matched or refused, wherever a value comes in."""

import datetime
import runpy

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from internals.model import (
    features_as_read,
    graph_of,
    initial_as_read,
    observed_as_matched,
    observed_as_read,
    schema_of,
    simulations_as_read,
)
from scipy import stats
from toys import grouped, quick_run

import lfgibbs_ray as lf

RNG = np.random.default_rng(0)
VALUES = [1.0, 2.0, 3.0]
LABELS = [
    ["north", "east", "south"],
    [0, 1, 2],
    [30, 10, 20],
    [0.5, 1.0, 10.0],
    list(pd.date_range("2020-01-01", periods=3)),
    [datetime.date(2020, 1, day) for day in (3, 1, 2)],
]
labelled = given(st.sampled_from(LABELS), st.permutations(range(3)), st.booleans())


def series(labels, order, as_xarray=False):
    value = pd.Series(VALUES, labels).iloc[list(order)]
    return xr.DataArray(value, dims="g") if as_xarray else value


def model_of(size=3, covariates=None, simulator=grouped, prior=None, members=("level", "y")):
    plate = lf.Plate("g", size, members, covariates)
    return lf.Model({"level": prior or stats.norm()}, simulator, [plate])


def matched(model, observed):
    return observed_as_matched(model, observed)["y"].tolist()


def simulated(model):
    return lf.simulate(model, 5, address="inline")["y"].values


def echo(rng, level, x):
    """Return the covariate, to show the order in which a simulator gets it."""
    return {"y": np.tile(x, (len(level), 1))}


@labelled
def test_what_a_user_brings_follows_the_plate(labels, order, as_xarray):
    value = series(labels, order, as_xarray)
    model = model_of(labels, {"x": value}, echo, stats.norm(value, 1e-6))
    drawn = lf.simulate(model, 1, address="inline")
    assert drawn["y"].values.tolist() == [VALUES]
    np.testing.assert_allclose(drawn["level"][0], VALUES, atol=1e-4)
    assert matched(model, [{"y": value}, {"y": VALUES}]) == [VALUES] * 2
    assert initial_as_read(model, {"level": value}, 3)["level"].tolist() == [VALUES] * 3
    wide = pd.DataFrame([series(labels, order)] * 4).reset_index(drop=True)
    wide = xr.DataArray(wide.T, dims=["g", "row"]) if as_xarray else wide
    simulations = simulations_as_read(model, {"level": wide, "y": wide}, {"y": VALUES})
    assert simulations["level"].tolist() == simulations["y"].tolist() == [VALUES] * 4


@labelled
def test_what_a_function_returns_follows_the_plate(labels, order, as_xarray):
    def wide(level):
        frame = pd.DataFrame([series(labels, order)] * len(level)).reset_index(drop=True)
        return xr.DataArray(frame.T, dims=["g", "row"]) if as_xarray else frame

    one = lf.one_at_a_time(lambda rng, level: {"y": series(labels, order, as_xarray)})
    for simulator in (lambda rng, level: {"y": wide(level)}, one):
        model = model_of(labels, simulator=simulator)
        assert simulated(model).tolist() == [VALUES] * 5
    values = {"level": RNG.normal(size=(2, 3))}
    assert features_as_read(model, wide, "g", values)[..., 0].tolist() == [VALUES] * 2
    exact = lf.Exact("level", lambda rng, level: wide(level)).build(graph_of(model), schema_of(model), values)
    assert exact.step(RNG, values, None)["level"].tolist() == [VALUES] * 2


def test_outside_a_plate_the_simulator_or_a_covariate_gives_the_order():
    def framed(rng, a):
        return {"y": pd.DataFrame(rng.normal(size=(len(a), 3)), columns=list("abc"))}

    def plain(rng, a):
        return {"y": rng.normal(size=(len(a), 3))}

    def cube(rng, a):
        return {"y": xr.DataArray(np.zeros((len(a), 2, 2)), dims=["n", "u", "v"], coords={"v": ["p", "q"]})}

    def model(simulator, **covariates):
        return lf.Model({"a": stats.norm()}, simulator, covariates=covariates)

    mixed = series(list("abc"), [2, 0, 1])
    assert matched(model(framed), [{"y": mixed}, {"y": mixed[::-1]}]) == [VALUES] * 2
    assert matched(model(plain, x=mixed.sort_index()), {"y": mixed}) == [VALUES]
    assert matched(model(plain), {"y": pd.Series(VALUES, [4, 7, 9])}) == [VALUES]
    square = xr.DataArray([[2, 4], [1, 3]], dims=["v", "u"], coords={"v": ["q", "p"]})
    assert matched(model(cube), {"y": square}) == [[[1, 2], [3, 4]]]
    with pytest.raises(lf.Error, match="'c', 'd'"):
        quick_run(model(framed), {"y": mixed.rename({"c": "d"})})
    with pytest.raises(lf.Error, match="sort_index"):
        quick_run(model(plain), {"y": series([0, 1, 2], [2, 0, 1])})
    with pytest.raises(lf.Error, match="labels that vary"):
        simulated(model(lf.one_at_a_time(lambda rng, a: {"y": mixed.sample(3, random_state=rng)})))


def test_columns_follow_another_plate():
    plates = [lf.Plate("g", ["a", "b"], ["y"]), lf.Plate("h", ["p", "q"], ["level"])]
    model = lf.Model({"level": stats.norm()}, lambda rng, level: {"y": np.stack([level] * 2, 1)}, plates)
    frame = pd.DataFrame([[4, 3], [2, 1]], ["b", "a"], ["q", "p"])
    assert matched(model, {"y": frame}) == matched(model, {"y": frame.T}) == [[[1, 2], [3, 4]]]


@pytest.mark.parametrize("index", [[0, 1, 2], [4, 7, 9], [9, 4, 7], [2, 0, 1], [0, 0, 1]])
def test_the_columns_of_one_table_stay_together(index):
    table = pd.DataFrame({"name": list("cab"), "x": VALUES, "y": VALUES}, index)
    by_size = model_of(3, {"x": table.x}, echo, members=["y"])
    for model in (model_of(table.name, {"x": table.x}, echo), by_size):
        assert simulated(model).tolist() == [VALUES] * 5
        assert matched(model, {"y": table.y}) == [VALUES]
        if len(set(index)) == 3 and (index != [0, 1, 2] or model is not by_size):
            assert matched(model, {"y": table.y.iloc[[1, 0, 2]]}) == [VALUES]


def test_lags_of_one_series_pair_by_position():
    y = pd.Series([8.0, 9.0, *VALUES])
    assert matched(model_of(3, {"lag2": y[:-2], "lag1": y[1:-1]}), {"y": y[2:]}) == [VALUES]


SHUFFLED = series([0, 1, 2], [2, 0, 1])


@pytest.mark.parametrize(
    ("size", "covariate", "observed", "message"),
    [
        (3, VALUES, SHUFFLED, "sort_index"),
        (3, SHUFFLED, VALUES, "sort_index"),
        (3, pd.Series(VALUES, [4, 7, 9]), pd.Series(VALUES, [4, 8, 9]), "'7', '8'"),
        ([2, 0, 1], VALUES, pd.Series(VALUES), "may be row numbers"),
        (list("abc"), pd.Series(VALUES, list("abd")), VALUES, "'c', 'd'"),
        (list("abc"), SHUFFLED, VALUES, "differs from the labels"),
        (3, np.ma.array(VALUES, mask=[0, 1, 0]), VALUES, "masked"),
        (3, pd.Series([1, None, 3], dtype="Int64"), VALUES, "missing"),
        (3, VALUES, [1, np.ma.masked, 3], "masked"),
    ],
)
def test_what_cannot_be_matched_is_refused(size, covariate, observed, message):
    with pytest.raises(lf.Error, match=message):
        quick_run(model_of(size, {"x": covariate}), {"y": observed})


def test_a_masked_summary_is_a_failure_and_a_series_names_summaries():
    masked = lf.one_at_a_time(lambda rng, level: {"y": np.ma.array(level, mask=[0, 1, 0])})
    assert np.isnan(simulated(model_of(simulator=masked))).tolist() == [[False, True, False]] * 5
    named = lf.one_at_a_time(lambda rng, a: pd.Series({"z": 0, "y": a}))
    assert named(RNG, a=VALUES)["y"].tolist() == VALUES


def test_the_columns_of_stored_simulations_share_their_rows():
    model = lf.Model({"a": stats.norm()}, None)
    columns = {"a": pd.Series(VALUES), "y": SHUFFLED}
    assert simulations_as_read(model, columns, {"y": 1})["y"].tolist() == VALUES


def test_models_of_real_tables_are_read_in_their_order(shared):
    cases = runpy.run_path(str(shared / "cases" / "whole_data_models.py"))
    for name, build in cases.items():
        if callable(build) and name[0].islower() and name != "read":
            model, observed = build()
            for key, value in observed_as_read(model, observed).items():
                assert np.array_equal(value[0], observed[key])
