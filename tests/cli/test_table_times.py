"""Dates and times keep their hours, their zones and their order."""

import pandas as pd
import pytest
from cli.table_models import PRIORS, grouped, taking, with_x
from scipy import stats

import lfgibbs_ray as lf


@pytest.mark.parametrize(
    ("cell", "meant"),
    [
        ("15jan2024", "2024-01-15"),
        ("15-Jan-2024", "2024-01-15"),
        ("15-JAN-24", "2024-01-15"),
        ("January 15, 2024", "2024-01-15"),
        ("Mon Jan 15 08:30:00 2024", "2024-01-15 08:30"),
        ("15.01.24", "2024-01-15"),
        ("2024m10", "2024-10-01"),
        ("2024q3", "2024-07-01"),
        ("3 Q 2024", "2024-07-01"),
        ("2024w2", "2024-01-08"),
        ("15jan2024 08:30:05", "2024-01-15 08:30:05"),
        ("15JAN2024:08:30:05", "2024-01-15 08:30:05"),
        ("15-Jan-2024 08:30:05.25", "2024-01-15 08:30:05.25"),
        ("1/15/2024 8:30 PM", "2024-01-15 20:30"),
        ("1/15/2024 12:05 AM", "2024-01-15 00:05"),
        ("Jan 15, 2024 3pm", "2024-01-15 15:00"),
        ("15.01.2024 08.30", "2024-01-15 08:30"),
        ("2024-01-15 08", "2024-01-15 08:00"),
        ("2024-01-15 24:00", "2024-01-16"),
        ("2024-01-15 08:30:00 CET", "2024-01-15 08:30"),
        ("2024-01-15T23:30:00-08:00", "2024-01-15 23:30-08:00"),
        ("2024-01-15 08:30+0530", "2024-01-15 08:30+05:30"),
        ("2024-01-15T08:30:00Z", "2024-01-15 08:30+00:00"),
    ],
)
def test_a_time_keeps_its_hour_and_zone(read, cell, meant):
    assert read(with_x(cell))["x"].iloc[0].isoformat() == pd.Timestamp(meant).isoformat()


def test_times_across_a_change_of_the_clocks(read, capsys):
    times = pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Berlin")
    assert read(with_x(*times))["x"].dt.hour.tolist() == [1, 2, 2, 3]
    assert "differ in their offsets" in capsys.readouterr().err
    for written in (times, times.tz_convert("UTC")):
        found = read(with_x(*written), taking(times))["x"]
        assert found.tolist() == list(times) and found.dt.hour.tolist() == [1, 2, 2, 3]


def test_periods_as_text_keep_the_order_of_time(read):
    def model(table):
        rows = lf.Rows(lambda rng, mean: {"y": rng.normal(mean)}, table, ["y"])
        plate = lf.Plate("x", table["x"].unique(), ["level"], previous={"last": "level"}, first=PRIORS)
        derived = {"mean": lambda level, x: level + (x == "2016m9")}
        return lf.Model({"level": lambda last: stats.norm(last)}, rows, [plate], derived=derived)

    cells = ["2016m10", "2017m1", "2016m9"]
    found = read(with_x(*cells), model)
    assert found["x"].tolist() == cells
    months = lf.simulate(model(found), 1, address="inline")["level"]["x"].values
    assert months.tolist() == ["2016m9", "2016m10", "2016m11", "2016m12", "2017m1"]
    joined = read(with_x(*cells), lambda table: grouped(table.assign(x=table["x"] + " A")))
    assert joined["x"].tolist() == read(with_x(*cells), grouped)["x"].tolist() == cells


def test_a_guessed_century_is_named(read, capsys):
    assert read(with_x("13/01/68", "14/01/70"))["x"].dt.year.tolist() == [2068, 1970]
    assert "'13/01/68' is in 2068" in capsys.readouterr().err
    assert read(with_x("20160104"))["x"].tolist() == [20160104]
