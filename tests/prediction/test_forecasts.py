"""Forecasts go on from the data that the run saw, by as many steps as their times say.

Each step adds 1, with hardly any noise, so a forecast counts its own steps.
"""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from toys import quick_run

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
MONTHS = pd.date_range("2021-01-01", periods=18, freq="MS")


def observed_series(table, noise=1e-9, **options):
    rows = lf.Rows(
        lambda rng, mean: {"y": rng.normal(mean, noise)}, table, ["y"], previous={"last": "y"}, **options
    )
    return lf.Model({"a": stats.norm()}, rows, derived={"mean": lambda a, last: last + 1 + noise * a})


def forecast(table, new, observed=None, **options):
    predicting = {name: options.pop(name) for name in ("one_step",) if name in options}
    run = quick_run(observed_series(table, 50, **options), table if observed is None else observed)
    made = lf.predict(observed_series(table, **options), run, new, **predicting)
    return made["y"].values[0, 0].round(4).tolist(), made.attrs.get("warnings", "")


SERIES = pd.DataFrame({"day": np.arange(6), "y": [10.0, 20, 30, 40, 50, 60]})
NAN = np.nan


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ({"day": [6, 7]}, [61, 62]),
        ({"day": [9, 6]}, [64, 61]),
        ({"ahead": [1, 2]}, [61, 62]),
        ({"day": [6, 7], "y": ["?", "?"]}, [61, 62]),
        ({"day": np.arange(8)}, [10, 11, 21, 31, 41, 51, 61, 62]),
        ({"day": np.arange(8), "y": [*SERIES["y"], NAN, NAN]}, [10, 11, 21, 31, 41, 51, 61, 62]),
        ({"y": [*SERIES["y"], NAN, NAN]}, [10, 11, 21, 31, 41, 51, 61, 62]),
        ({"day": [0, 1, 2], "y": [500, NAN, NAN]}, [500, 501, 502]),
        ({"day": [2, 3, 4], "y": [30, NAN, NAN]}, [21, 31, 32]),
    ],
)
def test_an_observed_series_goes_on_from_the_right_row(new, expected):
    assert forecast(SERIES, new) == (expected, "")


def test_a_test_tables_outputs_are_used_only_on_request():
    test = {"day": [6, 7, 8], "y": [100.0, 200, 300]}
    values, warning = forecast(SERIES, test)
    assert values == [61, 62, 63] and "'y' is not used" in warning and "one_step=True" in warning
    assert forecast(SERIES, test, one_step=True) == ([61, 101, 201], "")
    values, warning = forecast(SERIES, test | {"y": [100, 200, NAN]})
    assert values == [61, 101, 201] and "'y' is looked back on" in warning
    assert forecast(SERIES, None, one_step=True)[0] == [10, 11, 21, 31, 41, 51]


def test_each_data_set_goes_on_from_its_own_end_even_if_that_is_missing():
    other = SERIES.assign(y=[NAN, 2, 3, 4, 5, NAN])
    assert forecast(SERIES, {"day": [6]}, other)[0] == [7]
    assert forecast(SERIES, {"day": [6]}, [SERIES, other, SERIES + [0, 100]])[0] == [[61], [7], [161]]
    np.testing.assert_array_equal(
        forecast(SERIES, None, [SERIES, other])[0], [10 + np.arange(6), [NAN, 2, 3, 4, 5, 6]]
    )


def test_each_series_goes_on_from_its_own_end():
    table = pd.DataFrame({"who": list("abaab"), "month": MONTHS[[2, 1, 0, 1, 0]], "y": [3.0, 20, 1, 2, 10]})
    new = {"who": list("bacc"), "month": MONTHS[[12, 3, 5, 7]], "y": [NAN, NAN, 100, NAN]}
    assert forecast(table, new, series="who") == ([31, 4, 100, 102], "")
    with pytest.raises(lf.Error, match="Row 0 of the new table starts a series"):
        forecast(table, {"who": ["c"], "month": MONTHS[:1]}, series="who")
    with pytest.raises(lf.Error, match="twice in one series"):
        forecast(table, {"who": ["a", "a"], "month": MONTHS[[4, 4]]}, series="who")


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        ({"year": 2020, "month": range(1, 7)}, {"year": [2021] * 2, "month": [1, 2]}),
        ({"block": "a", "trial": range(6)}, {"block": ["b"] * 2, "trial": [0, 1]}),
        ({"hour": range(17, 23)}, {"hour": [23, 0]}),
        ({"t": range(6)}, {"t": [0, 1], "y": [7, 8]}),
    ],
)
def test_a_counter_that_begins_again_does_not_turn_a_forecast_into_the_past(fitted, new):
    values, warning = forecast(pd.DataFrame(fitted).assign(y=SERIES["y"]), new)
    assert values == [61, 62] and "go on from the fitted ones" in warning


@pytest.mark.parametrize("start", ["2021-03-27 18:00", "2021-10-30 18:00"])
def test_hours_go_on_through_a_change_of_the_clocks(start):
    times = pd.date_range(start, periods=11, freq="h", tz="Europe/London")
    assert forecast(SERIES.assign(day=times[:6]), {"day": times[6:]}) == ([61, 62, 63, 64, 65], "")


def test_an_index_of_dates_counts_as_the_time():
    table = pd.DataFrame({"y": np.arange(18.0)}, MONTHS)
    assert forecast(table, pd.DataFrame(index=pd.DatetimeIndex(["2023-06-01"])))[0] == [29]


def test_text_is_carried_on_as_text():
    def flip(rng, a, last):
        return {"y": np.where((last == "wet") ^ (rng.normal(a) > 99), "dry", "wet")}

    table = {"y": ["wet", "dry"] * 5}
    model = lf.Model({"a": stats.norm()}, lf.Rows(flip, table, ["y"], previous={"last": "y"}))
    made = lf.predict(model, quick_run(model, table), {"ahead": range(3)})
    assert made["y"].values[0, 0].tolist() == ["wet", "dry", "wet"]


def hidden_state(labels, noise, table=None, outer=(), name="time", **options):
    table = {name: labels, "y": np.zeros(len(labels))} | (table or {})
    plate = lf.Plate(
        name,
        labels,
        ["level"],
        previous={"last": "level"},
        first={"level": stats.norm(-500, noise)},
        **options,
    )
    rows = lf.Rows(lambda rng, level: {"y": rng.normal(level, noise)}, table, ["y"])
    return lf.Model({"level": lambda last: stats.norm(last + 1, noise)}, rows, [*outer, plate]), table


def steps_ahead(labels, new, **options):
    run = quick_run(*hidden_state(labels, 300, **options))
    made = lf.predict(hidden_state(labels, 1e-9, **options)[0], run, {"time": new})
    steps = made["y"].values[0] - run.posterior["level"].values[0, :, -1:]
    assert np.ptp(steps, axis=0).max() < 1e-6
    return steps[0].round().tolist()


BERLIN = {"periods": 5, "tz": "Europe/Berlin"}


@pytest.mark.parametrize(
    ("labels", "new", "expected"),
    [
        (np.arange(2000, 2006), [2009, 2006], [4, 1]),
        (np.arange(0, 1, 0.1), [1.2], [3]),
        (MONTHS, pd.to_datetime(["2023-06-01"]), [12]),
        (MONTHS, ["2023-06-01", "2022-06-01"], [12, 0]),
        (MONTHS.date, [datetime.date(2023, 6, 1)], [12]),
        (MONTHS.to_period(), pd.PeriodIndex(["2023-06"], freq="M"), [12]),
        (MONTHS.strftime("%Y-%m"), ["2023-06"], [12]),
        (MONTHS.strftime("%Y%m").astype(int), [202306], [12]),
        (pd.date_range("2021-01-31", periods=5, freq="ME"), pd.to_datetime(["2022-02-28"]), [9]),
        (pd.date_range("2021-01-01", periods=5, freq="QS"), pd.to_datetime(["2023-01-01"]), [4]),
        (pd.date_range("2021-01-01", periods=3, freq="YS"), pd.to_datetime(["2033-01-01"]), [10]),
        (pd.date_range("2024-01-01", periods=4, freq="W"), pd.to_datetime(["2024-03-03"]), [5]),
        (pd.bdate_range("2024-01-01", periods=10), pd.to_datetime(["2024-01-22"]), [6]),
        (
            pd.date_range("2024-03-25", freq="D", **BERLIN),
            [pd.Timestamp("2024-04-03", tz="Europe/Berlin")],
            [5],
        ),
        (pd.date_range("2024-10-27", freq="h", **BERLIN), [pd.Timestamp("2024-10-27 05:00", tz="UTC")], [3]),
        (pd.to_timedelta([0, 6, 12], "h"), pd.to_timedelta([24], "h"), [2]),
        (MONTHS[:12].strftime("%d/%m/%Y"), ["01/02/2022"], [2]),
        (MONTHS[:12].strftime("%d/%m/%Y"), ["01/15/2021"], [3]),
        (pd.date_range("2020-01-01", periods=12, freq="SMS"), pd.to_datetime(["2020-12-15"]), [12]),
        (np.round(2000 + np.arange(14) / 12, 2), [2002.0], [11]),
        ([f"1002-{visit:02}" for visit in range(1, 12)], ["1002-14"], [3]),
        (["2023Q3", "2023Q4", "2024Q1"], ["2025Q1"], [4]),
        (["wave 8", "wave 9", "wave 10"], ["wave 13"], [3]),
        (["before", "during"], ["after", "later"], [1, 2]),
    ],
)
def test_a_hidden_state_takes_as_many_steps_as_the_times_say(labels, new, expected):
    assert steps_ahead(labels, new) == expected


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ([2005.4], "not a whole number of steps"),
        ([1990], "does not come after"),
        ([20250101], "skip 20,248,095 steps"),
    ],
)
def test_a_time_that_cannot_be_reached_is_refused(new, message):
    with pytest.raises(lf.Error, match=message):
        steps_ahead(np.arange(2000, 2006), new)


@pytest.mark.parametrize(
    ("visits", "new", "steps"),
    [(["a0", "b0", "a1", "b1"], ["b2", "a4", "c0", "c1"], [1, 3]), ([0, 1, 2, 3], [4, 5, 6, 7], [1, 1])],
)
def test_each_patient_is_forecast_from_their_own_end(visits, new, steps):
    options = {
        "name": "visit",
        "within": {"patient": list("abab")},
        "outer": [lf.Plate("patient", list("ab"), [])],
    }
    run = quick_run(*hidden_state(visits, 300, **options))
    made = lf.predict(hidden_state(visits, 1e-9, **options)[0], run, {"visit": new, "patient": list("bacc")})
    assert run.posterior["visit"].values.tolist() == visits
    np.testing.assert_allclose(made["y"][0, :, :2], run.posterior["level"].values[0][:, [3, 2]] + steps)
    np.testing.assert_allclose(made["y"][0, 0, 2:], [-500, -499])
