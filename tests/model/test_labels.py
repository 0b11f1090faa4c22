"""Labels are matched or refused, wherever a value comes in."""

import datetime
import runpy
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from toys import grouped

import lfgibbs_ray as lf
from lfgibbs_ray.api.inputs import read_initial, read_table
from lfgibbs_ray.model.observed import match_summaries, read_observed
from lfgibbs_ray.pipeline.trial import build_schema
from lfgibbs_ray.simulation.features import FeatureMap
from lfgibbs_ray.simulation.simulator import Simulator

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


def graph_of(size=3, covariates=None, simulator=grouped, prior=None, members=("level", "y")):
    plate = lf.Plate("g", size, members, covariates)
    return lf.Model({"level": prior or stats.norm()}, simulator, [plate])._graph


def matched(graph, observed):
    shapes = Simulator(graph).shapes(lambda: RNG, partial(graph.draw, RNG), isolate=False)
    return match_summaries(read_observed(observed, graph), build_schema(graph, shapes)).values["y"].tolist()


def simulated(graph):
    return Simulator(graph).run(lambda: RNG, graph.draw(RNG, 5), None).summaries["y"]


@labelled
def test_what_a_user_brings_follows_the_plate(labels, order, as_xarray):
    value = series(labels, order, as_xarray)
    graph = graph_of(labels, {"x": value}, prior=stats.norm(value, 1e-6))
    assert graph.covariates["x"].tolist() == VALUES
    np.testing.assert_allclose(graph.draw(RNG, 1)["level"][0], VALUES, atol=1e-4)
    assert matched(graph, [{"y": value}, {"y": VALUES}]) == [VALUES] * 2
    assert read_initial({"level": value}, graph, 3)["level"].tolist() == [VALUES] * 3
    wide = pd.DataFrame([series(labels, order)] * 4).reset_index(drop=True)
    wide = xr.DataArray(wide.T, dims=["g", "row"]) if as_xarray else wide
    table = read_table({"level": wide, "y": wide}, graph, {}, read_observed({"y": VALUES}, graph))[0]
    assert table["level"].tolist() == table["y"].tolist() == [VALUES] * 4


@labelled
def test_what_a_function_returns_follows_the_plate(labels, order, as_xarray):
    def wide(level):
        frame = pd.DataFrame([series(labels, order)] * len(level)).reset_index(drop=True)
        return xr.DataArray(frame.T, dims=["g", "row"]) if as_xarray else frame

    one = lf.one_at_a_time(lambda rng, level: {"y": series(labels, order, as_xarray)})
    for simulator in (lambda rng, level: {"y": wide(level)}, one):
        graph = graph_of(labels, simulator=simulator)
        assert simulated(graph).tolist() == [VALUES] * 5
    values = graph.draw(RNG, 2)
    assert FeatureMap(graph, wide, "f", ["level"], graph.plates["g"])(values)[..., 0].tolist() == [VALUES] * 2
    schema = build_schema(graph, Simulator(graph).run(lambda: RNG, values, None).shapes)
    exact = lf.Exact("level", lambda rng, level: wide(level)).build(graph, schema, values)
    assert exact.step(RNG, values, None)["level"].tolist() == [VALUES] * 2


def test_outside_a_plate_the_simulator_or_a_covariate_gives_the_order():
    def framed(rng, a):
        return {"y": pd.DataFrame(rng.normal(size=(len(a), 3)), columns=list("abc"))}

    def plain(rng, a):
        return {"y": rng.normal(size=(len(a), 3))}

    def cube(rng, a):
        return {"y": xr.DataArray(np.zeros((len(a), 2, 2)), dims=["n", "u", "v"], coords={"v": ["p", "q"]})}

    def graph(simulator, **covariates):
        return lf.Model({"a": stats.norm()}, simulator, covariates=covariates)._graph

    mixed = series(list("abc"), [2, 0, 1])
    assert matched(graph(framed), [{"y": mixed}, {"y": mixed[::-1]}]) == [VALUES] * 2
    assert matched(graph(plain, x=mixed.sort_index()), {"y": mixed}) == [VALUES]
    assert matched(graph(plain), {"y": pd.Series(VALUES, [4, 7, 9])}) == [VALUES]
    square = xr.DataArray([[2, 4], [1, 3]], dims=["v", "u"], coords={"v": ["q", "p"]})
    assert matched(graph(cube), {"y": square}) == [[[1, 2], [3, 4]]]
    with pytest.raises(lf.Error, match="'c', 'd'"):
        matched(graph(framed), {"y": mixed.rename({"c": "d"})})
    with pytest.raises(lf.Error, match="sort_index"):
        matched(graph(plain), {"y": series([0, 1, 2], [2, 0, 1])})
    with pytest.raises(lf.Error, match="labels that vary"):
        simulated(graph(lf.one_at_a_time(lambda rng, a: {"y": mixed.sample(3, random_state=rng)})))


def test_columns_follow_another_plate():
    plates = [lf.Plate("g", ["a", "b"], ["y"]), lf.Plate("h", ["p", "q"], ["level"])]
    model = lf.Model({"level": stats.norm()}, lambda rng, level: {"y": np.stack([level] * 2, 1)}, plates)
    frame = pd.DataFrame([[4, 3], [2, 1]], ["b", "a"], ["q", "p"])
    assert matched(model._graph, {"y": frame}) == matched(model._graph, {"y": frame.T}) == [[[1, 2], [3, 4]]]


@pytest.mark.parametrize("index", [[0, 1, 2], [4, 7, 9], [9, 4, 7], [2, 0, 1], [0, 0, 1]])
def test_the_columns_of_one_table_stay_together(index):
    table = pd.DataFrame({"name": list("cab"), "x": VALUES, "y": VALUES}, index)
    by_size = graph_of(3, {"x": table.x}, lambda rng, level: {"y": np.c_[level, level, level]}, members=["y"])
    for graph in (graph_of(table.name, {"x": table.x}), by_size):
        assert graph.covariates["x"].tolist() == VALUES
        assert matched(graph, {"y": table.y}) == [VALUES]
        if len(set(index)) == 3 and (index != [0, 1, 2] or graph is not by_size):
            assert matched(graph, {"y": table.y.iloc[[1, 0, 2]]}) == [VALUES]


def test_lags_of_one_series_pair_by_position():
    y = pd.Series([8.0, 9.0, *VALUES])
    assert matched(graph_of(3, {"lag2": y[:-2], "lag1": y[1:-1]}), {"y": y[2:]}) == [VALUES]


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
        matched(graph_of(size, {"x": covariate}), {"y": observed})


def test_a_masked_summary_is_a_failure_and_a_series_names_summaries():
    masked = lf.one_at_a_time(lambda rng, level: {"y": np.ma.array(level, mask=[0, 1, 0])})
    assert np.isnan(simulated(graph_of(simulator=masked))).tolist() == [[False, True, False]] * 5
    named = lf.one_at_a_time(lambda rng, a: pd.Series({"z": 0, "y": a}))
    assert named(RNG, a=VALUES)["y"].tolist() == VALUES


def test_the_columns_of_a_table_of_simulations_share_their_rows():
    graph = lf.Model({"a": stats.norm()}, None)._graph
    columns = {"a": pd.Series(VALUES), "y": SHUFFLED}
    assert read_table(columns, graph, {}, read_observed({"y": 1}, graph))[0]["y"].tolist() == VALUES


def test_models_of_real_tables_are_read_in_their_order(shared):
    cases = runpy.run_path(str(shared / "cases" / "whole_data_models.py"))
    for name, build in cases.items():
        if callable(build) and name[0].islower() and name != "read":
            model, observed = build()
            for key, value in read_observed(observed, model._graph).values.items():
                assert np.array_equal(value[0], observed[key])
