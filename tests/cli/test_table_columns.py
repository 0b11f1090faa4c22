"""A file's labels stay distinct, and its numbers stay equal."""

import numpy as np
import pandas as pd
import pytest
from cli.table_models import LABELS, PRIORS, deriving, grouped, ignoring, simulating, taking, with_x

import lfgibbs_ray as lf


@pytest.mark.parametrize("labels", LABELS, ids=" ".join)
def test_labels_stay_as_they_are_written(read, labels):
    assert read(with_x(*labels), grouped)["x"].tolist() == labels
    model = grouped(pd.DataFrame({"x": labels, "y": 0.5}))
    assert read(with_x(*labels), model)["x"].tolist() == labels


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1", "2", "10"], [1, 2, 10]),
        (["1.50", "2.25", "1e-3"], [1.5, 2.25, 0.001]),
        (["EUR 85", "EUR 1,250.50"], [85, 1250.5]),
        (["$5", "$7.50"], [5, 7.5]),
        (["1", "NA", "none", "-", ".", ".a", ""], [1] + [np.nan] * 6),
    ],
)
def test_plain_numbers_arrive_as_numbers(read, cells, values):
    np.testing.assert_array_equal(read(with_x(*cells))["x"].to_numpy(), np.array(values), strict=True)


def summer(table):
    table["summer"] = table["x"].isin([6, 7])
    return deriving(lambda level, summer: level * summer)(table)


@pytest.mark.parametrize(
    ("model", "cells", "values"),
    [
        (deriving(lambda level, x: level * x), ["01", "06"], [1, 6]),
        (deriving(lambda level, x: level * x), ["0.5", "0.50", "2"], [0.5, 0.5, 2]),
        (deriving(lambda level, x: level * x), ["1E5", "2E3"], [100_000, 2000]),
        (deriving(lambda level, x: level * (x == 6)), ["01", "06"], [1, 6]),
        (deriving(lambda level, x: level * (x == "06")), ["01", "06"], ["01", "06"]),
        (deriving(lambda level, x: level * (x == "1.10")), ["1.1", "1.10"], ["1.1", "1.10"]),
        (simulating(lambda rng, level, x: {"y": rng.normal(level * x)}), ["01", "06"], [1, 6]),
        (simulating(lambda rng, level, x: {"y": rng.normal(level * x)}), ["1.5", "1.50"], [1.5, 1.5]),
        (
            simulating(lambda rng, level, x: {"y": rng.normal(level + (x == "1.1"))}),
            ["1.1", "1.10"],
            ["1.1", "1.10"],
        ),
        (summer, ["01", "06"], [1, 6]),
        (lambda table: ignoring(table.sort_values("x")), ["10", "2", "2.0"], [10, 2, 2]),
    ],
)
def test_a_doubtful_column_is_numbers_only_if_the_model_needs_them(read, model, cells, values):
    assert read(with_x(*cells), model)["x"].tolist() == values


def test_each_doubtful_column_is_settled_apart(read, capsys):
    def model(table):
        rows = lf.Rows(lambda rng, mean: {"y": rng.normal(mean)}, table, ["y"])
        plate = lf.Plate("x", table["x"].unique(), ["level"])
        return lf.Model(PRIORS, rows, [plate], derived={"mean": lambda level, hour: level * hour})

    table = read("x,hour,y\n01,08,1.5\n1,09,1.50\n", model)
    assert table.to_dict("list") == {"x": ["01", "1"], "hour": [8, 9], "y": [1.5, 1.5]}
    assert "'1.5' and '1.50' are the same" in capsys.readouterr().err


def test_flags_settle_a_column(read):
    assert read(with_x("1.10", "1.2"), grouped, labels=["X"])["x"].tolist() == ["1.10", "1.2"]
    assert read(with_x("01", "02"), grouped, numbers=["x"])["x"].tolist() == [1, 2]
    with pytest.raises(lf.Error, match="names 'z', but the columns"):
        read(with_x("1"), labels=["z"])


@pytest.mark.parametrize(
    ("content", "model", "message"),
    [
        ("y\n1\n2\n3x\n", ignoring, "'3x' in line 4"),
        (with_x(1, 2, "3x"), deriving(lambda level, x: level * x), "'3x' in line 4"),
        (with_x(1, 2, "3x"), simulating(lambda rng, level, x: {"y": level * x}), "'3x' in line 4"),
        (with_x(1.5, 2.5, "2.2.5"), ignoring, "'2.2.5' in line 4"),
        (with_x("CTL01", "TRT01"), taking([1, 2]), "'TRT01' in line 3 .* same kind as 'CTL01'"),
        (with_x("2024-01-13 25:00"), taking(pd.to_datetime(["2024-01-01"])), "not a date with a time"),
        ("x,y\na,1\ny,x\n2,b\n", ignoring, "Line 3 .* header in another order"),
        ("x,y\n1,2,5\n2,3,5\n3,1,5\n", ignoring, "Line 2 .* has 3 cells"),
        ('"x" "y"\n"1" "a" 1\n"2" "b" 2\n"3" 3\n', ignoring, "Line 4 .* has 2 cells"),
        ("x z y\nFiat X 1 2 3\nValiant 4 5 6\n", ignoring, "Line 2 .* has 5 cells"),
        ("RDX3\nX\n\0\0\0\3\0\4", ignoring, "is not text"),
    ],
)
def test_a_slip_is_named(read, content, model, message):
    with pytest.raises(lf.Error, match=message):
        read(content, model)


def test_a_models_numbers_are_exact_and_merged_groups_are_named(read, capsys):
    ids = [900000000000000001, 900000000000000002]
    assert read(with_x(*ids), grouped(pd.DataFrame({"x": ids, "y": 0.5})))["x"].tolist() == ids
    read(with_x("1.1", "1.10"), grouped(pd.DataFrame({"x": [1.1], "y": 0.5})))
    assert "'1.1' and '1.10' are one group" in capsys.readouterr().err


def test_a_models_categories_keep_their_order(read):
    model = taking(pd.Categorical(["low"], ["none", "low", "high"], ordered=True))
    assert (read(with_x("high", "none"), model)["x"] > "low").tolist() == [True, False]


def test_na_among_labels(read, capsys):
    """It is missing where R's quotes show it, and in an output unless that holds countries."""
    written_by_r = read('"","x","y"\n"1","NA",1\n"2",NA,NA\n"3","a, NA, b",3\n')
    assert written_by_r["x"].fillna("gap").tolist() == ["NA", "gap", "a, NA, b"]
    assert read("y\nill\nNA\nnone\n")["y"].isna().tolist() == [False, True, False]
    assert read("y\nill\nNA\n", labels=["y"])["y"].tolist() == ["ill", "NA"]
    assert read("y\nUS\nNA\n")["y"].tolist() == ["US", "NA"]
    assert read("y\nill\n-\n")["y"].tolist() == ["ill", "-"] and "'-' is a label" in capsys.readouterr().err


@pytest.mark.parametrize(
    "cells",
    [
        ("2016q1", "2016q2"),
        ("2016m1", "2016m2"),
        ("false", "true"),
        ("$5", "$10"),
        ("2020-01-01", "2020-02-01"),
    ],
)
def test_a_column_that_is_compared_with_text_stays_text(read, capsys, cells):
    for model in (
        deriving(lambda level, x: level * (x == cells[1])),
        simulating(lambda rng, level, x: {"y": rng.normal(level * (x == cells[1]))}),
    ):
        assert read(with_x(*cells), model)["x"].tolist() == list(cells)
    assert not capsys.readouterr().err


def test_a_column_that_is_used_by_its_value_is_converted(read, capsys):
    chosen = simulating(lambda rng, level, x: {"y": rng.normal(np.where(x, level, 0))})
    assert read(with_x("true", "false"), chosen)["x"].tolist() == [True, False]
    assert read(with_x("$5", "$10"), deriving(lambda level, x: level * (x == 10)))["x"].tolist() == [5, 10]
    later = deriving(lambda level, x: level * (x == np.datetime64("2016-04-01")))
    assert read(with_x("2016q1", "2016q2"), later)["x"].dt.month.tolist() == [1, 4]
    assert not capsys.readouterr().err
