"""`lf.state_space`, from dated values to a fit and its warnings."""

import numpy as np
import pandas as pd
import pytest
from internals.statespace import (
    misfit_warnings,
    read_days,
    season_days,
    synthetic_data,
)

import lfgibbs_ray as lf


def rows(days, per_day=200):
    return synthetic_data(0, days, per_day)[0]


def test_days_that_cannot_be_used_are_listed():
    odd = {
        "2016-01-06": [],
        "2016-01-07": [1.0, 2.0],
        "2016-01-08": [3.0] * 50,
        "2016-01-09": [0.0, 1.0] * 25,
    }
    data = rows(10)
    data = data[~data["date"].isin(pd.to_datetime(list(odd)))]
    data = pd.concat(
        [data, *(pd.DataFrame({"date": pd.Timestamp(d), "value": v}) for d, v in odd.items() if v)]
    ).sample(frac=1, random_state=0)
    days = read_days(None, data["date"].to_numpy(), data["value"].tolist(), log=False)
    assert days.observed.tolist() == [True] * 2 + [False] * 4 + [True] * 4
    for warning, date, reason in zip(
        days.warnings, odd, ("missing", "fewer than 20", "identical", "no valid g-and-k"), strict=True
    ):
        assert date in warning and reason in warning


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("value", 0.0, "value 0 in row 8 .* not positive"),
        ("date", pd.Timestamp("1916-01-04"), "1916-01-04 in row 8 .* days from the rest"),
    ],
)
def test_a_bad_row_is_named(column, cell, message):
    data = rows(20)
    data.loc[7, column] = cell
    with pytest.raises(lf.Error, match=message):
        lf.state_space(data, date="Date", value="VALUE", log=True)


def test_seasons_include_both_ends_and_may_cross_the_new_year():
    dates = np.array(["2016-03-31", "2016-04-01", "2016-09-30", "2016-10-01"], "datetime64[D]")
    assert season_days(dates, "04-01:09-30").tolist() == [False, True, True, False]
    assert season_days(dates, "10-01:03-31").tolist() == [True, False, False, True]
    with pytest.raises(lf.Error, match="MM-DD:MM-DD"):
        lf.state_space(rows(20), date="date", value="value", season="04-01:09-31")


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda v, day: v, None),
        (lambda v, day: np.round(v * 1.5) / 1.5, "within a day"),
        (lambda v, day: v + 3.0 * (day == 20), "2016-01-24"),
    ],
)
def test_a_plain_misfit_draws_a_warning(change, expected):
    data, truth = synthetic_data(0, 60, 1000)
    days = read_days(
        None, data["date"], change(data["value"], (data["date"] - data["date"].min()).dt.days), log=False
    )
    warnings = misfit_warnings(days, truth, np.full(60, 4.6))
    assert any(expected in warning for warning in warnings) if expected else not warnings


@pytest.mark.usefixtures("inline")
@pytest.mark.parametrize("sampler", ["block", "paper"])
def test_a_fit_finds_the_truth_in_any_units_and_resumes(tmp_path, sampler):
    data, truth = synthetic_data(0, 120, 500)
    data = data[data["date"] != "2016-02-01"].assign(value=lambda rows: 1e6 * rows["value"])
    options = {
        "date": "date",
        "value": "value",
        "sampler": sampler,
        "store": tmp_path / "store",
        "progress": False,
    }
    options |= {"simulations": 3000, "chains": 2, "warmup": 100, "thin": 1}
    fit = lf.state_space(data, draws=150, **options)
    daily = fit.run.posterior["daily"].values
    z = (daily.mean(axis=(0, 1)) - truth * [1e6, 1e6, 1, 1]) / daily.std(axis=(0, 1))
    assert np.sqrt(np.square(z).mean()) < (1.5 if sampler == "block" else 4)
    assert fit.results["days"] == 120 and any(
        "2016-02-01" in warning for warning in lf.open_run(tmp_path / "store").warnings
    )
    if sampler == "block":
        assert np.array_equal(
            lf.state_space(data, draws=160, **options).run.posterior["daily"].values[:, :150], daily
        )
        with pytest.raises(lf.Error, match="What differs: the observed 'season'"):
            lf.state_space(data, draws=160, season="03-01:09-30", **options)
