"""Series follow time, whatever the order of their labels or rows, and say so where they cannot tell."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from toys import errors, gaussian_posterior, mentions, quick_run

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
MONTHS = pd.date_range("2021-01-01", periods=8, freq="MS")
SHUFFLED = [2, 0, 7, 3, 1, 4]  # steps, with a hole


def counting(labels, name="year", outer=(), noise=1e-9, **options):
    """A hidden state that starts at 0 and counts its steps."""
    series = {"previous": {"last": "level"}, "first": {"level": stats.norm(0, noise)}}
    plate = lf.Plate(name, labels, ["level"], **series | options)
    rows = lf.Rows(
        lambda rng, level: {"y": rng.normal(level, noise)}, {name: labels, "y": np.zeros(len(labels))}, "y"
    )
    return lf.Model({"level": lambda last: stats.norm(last + 1, noise)}, rows, [*outer, plate])


def steps(caplog, model):
    """The step of each row, and the warnings."""
    caplog.clear()
    return lf.simulate(model, 1)["y"].values[0].round().tolist(), caplog.text


@pytest.mark.parametrize(
    "times",
    [
        np.arange(1990, 1998),
        np.arange(1990, 2030, 5.0),
        2020 + np.arange(8) / 12,
        MONTHS,
        MONTHS.date,
        MONTHS.to_numpy(),
        MONTHS.to_period(),
        MONTHS.strftime("%b %Y"),
        pd.date_range("2020-12-14", periods=8, freq="W").strftime("%G-W%V"),
        pd.period_range("2020Q3", periods=8, freq="Q").strftime("Q%q %Y"),
        MONTHS.strftime("%d/%m/%Y"),
        (MONTHS - pd.DateOffset(months=3)).strftime("%Y%m").astype(int),
        pd.date_range("2024-03-29", periods=8, freq="D", tz="Europe/Berlin"),
        pd.date_range("2024-10-27", periods=8, freq="h", tz="Europe/Berlin"),
        pd.to_timedelta(range(8), "D"),
        np.array([str(year) for year in range(6, 14)]),
        np.array([f"week {week}" for week in range(6, 14)]),
        pd.Categorical(list("zyxwvuts"), list("zyxwvuts"), ordered=True),
    ],
)
def test_a_hidden_state_is_sorted_and_steps_through_its_holes(caplog, times):
    assert steps(caplog, counting(times[SHUFFLED])) == (SHUFFLED, "")


@pytest.mark.parametrize(
    ("labels", "name", "message"),
    [
        ([5000, 4000, 3000], "years_ago", "not in rising order"),
        ([11, 12, 1, 2], "month", "not in rising order"),
        ([3, 1, 4, 2], "station", "not in rising order"),
        (["2023 week 52", "2024 week 2", "2024 week 1"], "week", "not in rising order"),
        ([0, 0.5, 2, 6, 24], "hour", "each gap counts as one step"),
        ([1, 2, 3, 7], "station", "each gap counts as one step"),
        ([2020, 2021, 2022, 20230], "year", "each gap counts as one step"),
        ([2020.2, 2020.3, 2020.4, 2021.1], "quarter", "each gap counts as one step"),
        ([202351, 202352, 202401, 202402], "week", "each gap counts as one step"),
        (pd.bdate_range("2024-12-20", periods=9).delete(3), "day", "each gap counts as one step"),
    ],
)
def test_labels_that_may_be_meant_stay_as_they_are_with_a_warning(caplog, labels, name, message):
    found, warning = steps(caplog, counting(labels, name))
    assert found == list(range(len(labels))) and message in warning and name in warning
    assert steps(caplog, counting(labels, name, order="given")) == (found, "")


@pytest.mark.parametrize("labels", [pd.bdate_range("2024-12-02", periods=12), ["egg", "larva", "adult"]])
def test_labels_with_no_hole_or_no_time_raise_no_warning(caplog, labels):
    assert steps(caplog, counting(labels, "day")) == (list(range(len(labels))), "")


def test_the_user_can_say_that_labels_are_times(caplog):
    assert steps(caplog, counting([7, 1, 3], "station", order="time")) == ([3, 0, 1], "")
    for labels, message in ((["egg", "adult"], "cannot be read as times"), ([0, 1, 2.4], "unevenly spaced")):
        with pytest.raises(lf.Error, match=message):
            counting(labels, order="time")


def test_a_model_that_knows_its_gaps_is_sorted_but_gains_no_members(caplog):
    years = np.array([2001, 2000, 2012, 2002])
    assert steps(caplog, counting(years, covariates={"gap": [1, 0, 10, 1]})) == ([1, 0, 3, 2], "")
    assert "one step" in steps(caplog, counting(years, covariates={"rain": [3, 1, 4, 1]}))[1]


@pytest.mark.parametrize("years", [[2001, 2000, 2003, 2002], [2000, 2001, 2002, 2009]])
def test_a_model_that_goes_by_position_keeps_its_order_with_a_warning(caplog, years):
    def shifted(priors=None, derived=None, **options):
        model = counting(years)
        plate = lf.Plate(
            "year",
            years,
            ["level", *(priors or {})],
            previous={"last": "level"},
            first=model.plates[0].first,
            **options,
        )
        return lf.Model(model.priors | (priors or {}), model.simulator, [plate], derived=derived or {})

    for model in (
        shifted({"shift": stats.norm([0, 5, 9, 2])}),
        shifted(None, {"sum": lambda level: level + [0, 5, 9, 2]}),
    ):
        found, warning = steps(caplog, model)
        assert found == [0, 1, 2, 3] and "goes by their positions" in warning
    with pytest.raises(lf.Error, match="'shift' goes by their positions"):
        shifted({"shift": stats.norm([0, 5, 9, 2])}, order="time")


def test_each_member_of_an_outer_plate_begins_from_first(caplog):
    outer = [lf.Plate("patient", list("ab"), []), lf.Plate("ward", 1, [])]
    within = {"ward": [0] * 5, "patient": list("abbaa")}
    assert steps(caplog, counting(range(5), "visit", outer, within=within)) == ([0, 0, 1, 1, 2], "")
    assert steps(caplog, counting(["a2", "b1", "b0", "a0", "a1"], "visit", outer, within=within))[0] == [
        2,
        1,
        0,
        0,
        1,
    ]
    assert steps(caplog, counting(range(5), "visit", outer, within=within, series=False)) == (
        [0, 1, 2, 3, 4],
        "",
    )


def test_days_within_regimes_stay_one_series_with_a_warning(caplog):
    options = {"outer": [lf.Plate("regime", 2, [])], "within": {"regime": [0, 0, 1, 1]}}
    found, warning = steps(caplog, counting(MONTHS[:4], "when", **options))
    assert found == [0, 1, 2, 3] and "'when'" in warning and "series='regime'" in warning
    assert steps(caplog, counting(MONTHS[:4], "when", series="regime", **options)) == ([0, 1, 0, 1], "")


def test_a_panel_in_no_order_and_with_a_hole_has_its_exact_posterior(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"patient": list("aaaabbbb"), "t": [0, 1, 2, 9, 0, 1, 2, 3]})
    table = table.assign(
        visit=table["patient"] + table["t"].astype(str), y=rng.normal([3, 3, 3, 6, -3, -3, -3, -3])
    )
    table = table.sample(frac=1, random_state=0)
    series = {"previous": {"last": "level"}, "first": {"level": stats.norm(0, 3)}}
    model = lf.Model(
        {"level": lambda last: stats.norm(last, 0.5)},
        lf.Rows(lambda rng, level: {"y": rng.normal(level)}, table, "y"),
        [
            lf.Plate("patient", list("ab"), []),
            lf.Plate("visit", table["visit"], "level", within={"patient": table["patient"]}, **series),
        ],
    )
    run = lf.sample(model, table, store=tmp_path, simulations=40_000, draws=200, warmup=60, progress=False)
    summary = run.summary().loc[[f"level[{visit}]" for visit in table["visit"]]]
    t, same = table["t"].to_numpy(), np.equal.outer(*[table["patient"].to_numpy()] * 2)

    def error(times):
        return errors(
            summary,
            *gaussian_posterior(same * (9 + np.minimum.outer(times, times) / 4), np.eye(8), 1, table["y"]),
            5000,
        )

    assert error(t) < 4 < error(np.minimum(t, 3)) and run.warnings == []


def test_results_list_the_members_as_the_user_did():
    years = [2002, 2000, 2003, 2001]
    model = counting(years, noise=0.01)
    run = quick_run(model, {"y": [2, 0, 3, 1]}, initial={"level": [2, 0, 3, 1]}, draws=20)
    for levels in (run.posterior["level"], lf.predict(model, run)["level"]):
        assert levels["year"].values.tolist() == years
        assert levels.mean(("chain", "draw")).values.round().tolist() == [2, 0, 3, 1]
    assert run.summary()["mean"].round().to_dict() == {f"level[{year}]": year - 2000 for year in years}
    assert list(run.summary().index) == [f"level[{year}]" for year in years]


def autoregression(table, mean=lambda a, last: last + 1 + 1e-9 * a, noise=1e-9, previous=None, **options):
    rows = lf.Rows(
        lambda rng, mean: {"y": rng.normal(mean, noise)},
        table,
        "y",
        previous={"last": "y"} | (previous or {}),
        **options,
    )
    return lf.Model({"a": stats.norm()}, rows, derived={"mean": mean})


@pytest.mark.parametrize(
    "name, times", [("day", np.arange(8)), ("seen", MONTHS), ("seen", MONTHS.strftime("%Y-%m-%d"))]
)
def test_the_rows_of_an_observed_series_follow_its_times(caplog, name, times):
    order = [2, 0, 4, 3, 1]
    assert steps(caplog, autoregression({name: times[order], "y": np.zeros(5)})) == (order, "")
    assert steps(caplog, autoregression({name: times[order], "y": np.zeros(5)}, time=False))[0] == [
        0,
        1,
        2,
        3,
        4,
    ]


def test_a_row_after_a_hole_is_taken_as_given_and_named(caplog):
    table = {"year": [2000, 2001, 2002, 2022, 2023], "y": [0, 5, 5, 50, 5.0]}
    assert steps(caplog, autoregression(table))[0] == [0, 1, 2, 50, 51]
    run = quick_run(autoregression(table, noise=50), table)
    assert (
        mentions(run, "1 rows follow a gap")
        and mentions(run, "row 3")
        and mentions(run, "'year' skips steps")
    )
    aware = autoregression(
        table, lambda a, last, year, then: last + year - then + 1e-9 * a, previous={"then": "year"}
    )
    assert steps(caplog, aware) == ([0, 1, 2, 22, 23], "")


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ({"time": [0.4, 0.9, 0.5, 0.33]}, "not in order of 'time'"),
        ({"jour": [2, 0, 3, 1]}, "not in order of 'jour'"),
        ({"day": [0, 1, 5, 12]}, "'day' are unevenly spaced"),
        ({"day": [0, 1, 0, 1]}, "'day' goes back in row 2"),
    ],
)
def test_rows_whose_order_is_in_doubt_stay_as_they_are_with_a_warning(caplog, column, message):
    found, warning = steps(caplog, autoregression(column | {"y": np.zeros(4)}))
    assert found == [0, 1, 2, 3] and message in warning


def test_a_declared_time_is_followed_and_must_be_one(caplog):
    table = {"jour": [2, 0, 3, 1], "y": np.zeros(4)}
    assert steps(caplog, autoregression(table, time="jour")) == ([2, 0, 3, 1], "")
    with pytest.raises(lf.Error, match="'jour' must give each row of a series a time of its own"):
        autoregression(table | {"jour": [0, 1, 0, 1]}, time="jour")


def test_a_value_that_accumulates_over_rows_out_of_order_is_named(caplog):
    rows = lf.Rows(lambda rng, stock: {"y": stock}, {"week": [1, 0, 3, 2], "x": [1, 2, 3, 4]}, "y")
    model = lf.Model({"a": stats.norm()}, rows, derived={"stock": lambda a, x: a * x.cumsum()})
    assert (
        "'stock' depends on the order of the rows, but they are not in order of 'week'"
        in steps(caplog, model)[1]
    )


def test_a_design_matrix_of_the_users_own_is_no_series(caplog):
    design = np.random.default_rng(0).normal(size=6)
    rows = lf.Rows(lambda rng, mean: {"y": mean}, {"week": [1, 0, 3, 2, 5, 4], "x": np.arange(6)}, "y")
    for mean in (lambda a: a * design, lambda a, x: a * design + x):
        assert steps(caplog, lf.Model({"a": stats.norm()}, rows, derived={"mean": mean}))[1] == ""


def test_visits_may_be_labelled_by_patient_and_number(caplog):
    pairs = [(patient, visit) for visit in (10, 8, 11, 9) for patient in (1, 2)]
    options = {"outer": [lf.Plate("patient", [1, 2], [])], "within": {"patient": [pair[0] for pair in pairs]}}
    for labels in ([f"{patient}.{visit}" for patient, visit in pairs], pd.Series(pairs)):
        assert steps(caplog, counting(labels, "visit", **options)) == ([2, 2, 0, 0, 3, 3, 1, 1], "")


def test_a_mean_over_the_members_of_a_series_is_warned_of(caplog):
    model = counting(range(4), covariates={"rain": [100, 1, 2, 3]})
    for prior, warned in (
        (lambda last, rain: stats.norm(last + rain - rain.mean()), True),
        (lambda last, rain: stats.norm(last + rain), False),
    ):
        warning = steps(caplog, lf.Model({"level": prior}, model.simulator, model.plates))[1]
        assert ("Centre or scale 'rain' outside" in warning) == warned
