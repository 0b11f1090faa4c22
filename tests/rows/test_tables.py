"""Tables as they come, and the errors for those that cannot be used."""

import datetime

import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import given
from hypothesis import strategies as st
from internals.tables_of_rows import earlier, read_observed
from scipy import stats

import lfgibbs_ray as lf

DAYS = [datetime.date(2024, 1, day) for day in (1, 2, 2, 9)]
COLUMNS = {
    "site": ["b", "a", "b", "c"],
    "wet": [True, False, True, True],
    "day": DAYS,
    "x": [1, 2, 3, 4],
    "y": [0.5, None, 1.5, 2.0],
}
TABLE = pd.DataFrame(COLUMNS)
LEVELS = {"level": np.array([[10.0, 20, 30]]), "slope": np.array([2.0])}


def simulate(rng, mean):
    return {"y": rng.normal(mean)}


def mean(level, slope, x, wet, day):
    return level + slope * x * wet + (day - np.datetime64("2024-01-01")) / np.timedelta64(1, "D")


def model_of(table=TABLE, derived=None, function=simulate, plates=None, **rows):
    priors = {"slope": stats.norm(), "level": stats.norm()}
    plates = plates or [lf.Plate("site", ["a", "b", "c"], ["level"])]
    return lf.Model(
        priors, lf.Rows(function, table, ["y"], **rows), plates, derived=derived or {"mean": mean}
    )


@pytest.mark.parametrize(
    "table",
    [
        COLUMNS,
        TABLE,
        TABLE.assign(day=pd.to_datetime(DAYS), unused=[None, object(), "", 1]).convert_dtypes(),
        TABLE.astype({"site": "category", "x": "category"}),
        TABLE.set_index("site"),
        polars.DataFrame(COLUMNS),
        polars.DataFrame(COLUMNS).cast({"site": polars.Categorical}).lazy(),
        {name: TABLE[name] if name == "site" else TABLE[name][::-1] for name in TABLE},
        COLUMNS | {"y": np.ma.array([0.5, 7, 1.5, 2], mask=[0, 1, 0, 0])},
    ],
)
def test_every_form_of_a_table_gives_the_same_rows(table):
    graph = model_of(table)._graph
    assert graph.scope.row_values(["mean"], LEVELS)["mean"].tolist() == [[22, 11, 27, 46]]
    np.testing.assert_array_equal(read_observed(table, graph).values["y"], [[0.5, np.nan, 1.5, 2]])


def test_observed_rows_are_matched_by_their_index_or_refused():
    graph = model_of()._graph
    for observed in (TABLE.iloc[[2, 0, 3, 1]], {"y": TABLE["y"][::-1]}):
        np.testing.assert_array_equal(read_observed(observed, graph).values["y"], [[0.5, np.nan, 1.5, 2]])
    for observed, message in (
        (TABLE[::-1].reset_index(drop=True), "differs from the model's in the column 'site', at row 0"),
        (TABLE[:3], "has 3 rows"),
        ({"z": [1, 2, 3, 4]}, "lacks the outputs 'y'"),
        ({"y": [1, np.inf, 3, 4]}, "infinite in row 1"),
        ({"y": [np.nan] * 4}, "no row whose outputs"),
    ):
        with pytest.raises(lf.Error, match=message):
            read_observed(observed, graph)


def nested(**within):
    return [
        lf.Plate("land", ["north", "south"], []),
        lf.Plate("site", ["a", "b", "c"], ["level"], within=within),
    ]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: model_of(TABLE.assign(x=[1, 2, None, 4])), "column 'x' is missing or infinite in row 2"),
        (
            lambda: model_of(TABLE.assign(site=["a", "b", None, "c"]).set_axis(list("pqrs"))),
            r"'site' is missing .* row 2 \(index r\)",
        ),
        (lambda: model_of(TABLE.assign(site=list("abbz"))), "column 'site' has the label 'z' in row 3"),
        (lambda: model_of(TABLE.drop(columns="site")), "no row says which member"),
        (lambda: model_of(TABLE.assign(slope=1)), "'slope', which is both a column"),
        (lambda: model_of(COLUMNS | {"x": [1]}), "columns of one length"),
        (lambda: model_of(function=lambda rng, maen: {}), "asks for 'maen'"),
        (
            lambda: model_of(derived={"mean": lambda level: level - level.mean(axis=1, keepdims=True)}),
            "mixes members",
        ),
        (lambda: model_of(derived={"mean": lambda level, x: (level * x).cumsum(axis=1)}), "mixes members"),
        (lambda: model_of(derived={"mean": lambda slope, x: slope * x - slope.mean()}), "mixes the draws"),
        (lambda: model_of(derived={"mean": lambda a: a, "a": lambda mean: mean}), "cycle"),
        (lambda: model_of(derived={"mean": lambda slope: 3.0}), "batch axis first"),
        (lambda: model_of(plates=nested(land=["north", "south", "west"])), "label 'west' in the member 'c'"),
        (lambda: model_of(plates=nested(country=["x", "y", "z"])), "names 'country'"),
        (lambda: model_of(plates=nested(land=["north"])), "one label for each"),
        (
            lambda: model_of(TABLE.assign(land="north"), plates=nested(land=["north", "north", "south"])),
            "row 3 in another 'land'",
        ),
        (lambda: model_of(previous={"last": "nothing"}), "from 'last' to 'nothing'"),
        (lambda: model_of(series="who"), "series names 'who'"),
        (
            lambda: model_of(
                plates=[lf.Plate("site", list("abc"), ["level"], first={"level": stats.norm()})]
            ),
            "takes no name from",
        ),
    ],
)
def test_a_faulty_table_or_model_is_named(make, message):
    with pytest.raises(lf.Error, match=message):
        make()


@pytest.mark.parametrize(
    "lands",
    [
        ["south", "north", "south"],
        {"c": "south", "a": "south", "b": "north"},
        pd.Series(["north", "south", "south"], list("bca")),
    ],
)
def test_outer_plates_are_lined_up_at_any_depth(lands):
    plates = [
        lf.Plate("site", list("abc"), ["level"], within={"land": lands}),
        lf.Plate("land", ["north", "south"], [], {"size": [1, 2]}, within={"world": [1, 0]}),
        lf.Plate("world", 2, ["top"]),
    ]
    priors = {"level": lambda top, size: stats.norm(top + size, 1e-9), "top": stats.norm([100, 200], 1e-9)}
    graph = lf.Model(
        priors, lf.Rows(simulate, TABLE, ["y"]), plates, derived={"mean": lambda level, top: level - top}
    )._graph
    values = graph.draw(np.random.default_rng(0), 1)
    np.testing.assert_allclose(values["level"], [[102, 201, 102]])
    np.testing.assert_allclose(graph.scope.row_values(["mean"], values)["mean"], [[1, 2, 1, 2]], atol=1e-6)


@given(st.lists(st.integers(0, 3), min_size=1, max_size=30), st.integers(1, 4))
def test_earlier_rows_are_those_of_a_grouped_shift(groups, steps):
    expected = pd.Series(range(len(groups))).groupby(groups).shift(steps, fill_value=-1)
    assert earlier(np.array(groups), steps).tolist() == expected.tolist()


def test_previous_values_count_within_a_series_and_a_gap_is_named():
    table = {
        "who": list("ababaa"),
        "site": list("abcabc"),
        "t": [0, 0, 1, 5, 3, 4],
        "y": [1, 2, None, 4, 5, 6],
    }
    previous = {"last": "y", "then": "t", "old": "level"}
    derived = {"mean": lambda last, t, then, old: 100 * last + (t - then) + old / 100}
    graph = model_of(table, derived, previous=previous, series="who")._graph
    observed = read_observed(table, graph).values
    assert graph.table.scored(observed)[1].tolist() == [[False, False, False, True, False, True]]
    np.testing.assert_allclose(
        graph.scope.row_values(["mean"], LEVELS | observed)["mean"][0, [3, 5]], [205.2, 501.2]
    )
    (gap,) = graph.table.gaps(observed)
    assert "1 rows follow a gap, where a previous output is missing: row 4" in gap.cause
    assert gap.code == "series-gaps" and gap.rows[0].startswith("row 4") and "hidden state" in gap.remedy


@pytest.mark.usefixtures("inline")
def test_a_derived_value_can_take_a_covariate_that_is_one_number():
    rows = lf.Rows(lambda rng, mean: {"y": mean}, {"x": [1.0, 2.0], "y": [0.0, 0.0]}, ["y"])
    model = lf.Model(
        {"a": stats.norm()}, rows, covariates={"k": 3.0}, derived={"mean": lambda a, k, x: a + k * x}
    )
    made = lf.simulate(model, 5)
    np.testing.assert_allclose(made["y"] - made["a"], np.tile([3, 6], (5, 1)))
