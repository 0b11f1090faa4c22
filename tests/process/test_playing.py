"""What `start`, `step` and `observe` are given, shown by processes whose paths are known exactly."""

import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
PRIORS = {"theta": stats.norm()}


def observe(rng, x, theta):
    return {"y": rng.normal(theta + 0 * x)}


def played(start, step, table, observe=observe, n=3, **options):
    table = pd.DataFrame(table)
    process = lf.Process(
        start, step, observe, table if "y" in table else table.assign(y=0.0), ["y"], **options
    )
    return lf.simulate(lf.Model(PRIORS, process), n)


def at_zero():
    return {"x": 0}


@given(
    st.lists(st.tuples(st.sampled_from("abc"), st.integers(1, 40)), min_size=1, max_size=12, unique=True),
    st.sampled_from([None, 0.3, 1.0, 4.0]),
)
def test_gaps_are_cut_into_equal_steps_in_any_order_of_rows(rows, dt):
    def step(x, steps, area, day, dt):
        return {"x": x + dt, "steps": steps + 1, "area": area + dt * (day + dt / 2)}

    table = pd.DataFrame(rows, columns=["site", "day"]).assign(day=lambda table: table["day"] / 2)
    options = {"time": "day", "series": "site", "origin": 0, "dt": dt, "reset": "steps"}
    paths = played(lambda: {"x": 0, "steps": 0, "area": 0}, step, table, **options).isel(draw=0)
    gaps = table["day"] - table.sort_values("day").groupby("site")["day"].shift(fill_value=0).sort_index()
    assert np.allclose(paths["x"], table["day"]) and np.allclose(paths["area"], table["day"] ** 2 / 2)
    assert paths["steps"].values.tolist() == (np.ceil(gaps / dt - 1e-9) if dt else 0 * gaps + 1).tolist()
    assert paths["site"].values.tolist() == table["site"].tolist()


def test_a_column_holds_over_the_gap_that_ends_at_its_row_and_rows_are_one_apart_by_default():
    paths = played(at_zero, lambda x, dose, dt: {"x": x + dose * dt}, {"dose": [5, 1, 0, 2]})
    assert paths["x"][0].values.tolist() == [0, 1, 1, 3]


@pytest.mark.parametrize(
    "dates",
    [
        pd.to_datetime(["2021-03-27", "2021-03-29", "2021-04-03"]),
        pd.to_datetime(["2021-03-27", "2021-03-29", "2021-04-03"]).tz_localize("Europe/London"),
        pd.PeriodIndex(["2021-03-27", "2021-03-29", "2021-04-03"], freq="D"),
        ["2021-03-27", "2021-03-29", "2021-04-03"],
    ],
    ids=["plain", "clocks change", "periods", "text"],
)
def test_dates_count_in_days_and_a_step_gets_its_own_date(dates):
    def step(x, late, date, dt):
        return {"x": x + dt, "late": late + (date >= np.datetime64("2021-04-01"))}

    paths = played(
        lambda: {"x": 0, "late": 0},
        step,
        {"date": dates},
        time="date",
        origin="2021-03-26",
        dt=np.timedelta64(24, "h"),
    )
    assert paths["x"][0].values.tolist() == [1, 3, 8] and paths["late"][0].values.tolist() == [0, 0, 2]


def test_hours_with_a_zone_are_as_long_as_they_were_and_show_the_local_clock():
    def step(x, when, dt):
        return {"x": x + 24 * dt, "hour": (when - when.astype("datetime64[D]")) / np.timedelta64(1, "h")}

    when = pd.date_range("2021-03-28 00:00", periods=4, freq="h", tz="Europe/London")
    paths = played(lambda: {"x": 0, "hour": 0}, step, {"when": when}, time="when").isel(draw=0)
    assert np.allclose(paths["x"], [0, 1, 2, 3]) and np.allclose(paths["hour"], [0, 0, 2, 3])


def test_each_series_has_its_own_origin():
    table = {"who": [1, 1, 2], "t": [4, 6, 4], "born": [1, 1, 3]}
    paths = played(at_zero, lambda x, dt: {"x": x + dt}, table, time="t", origin="born", series="who")
    assert paths["x"][0].values.tolist() == [3, 5, 1]


def test_a_step_takes_the_simulated_output_and_the_column_of_the_row_before():
    def step(last_y, last_dose):
        return {"x": last_y + last_dose}

    table = {"who": [1, 2, 1, 2, 1], "dose": [10, 20, 30, 40, 50]}
    paths = played(at_zero, step, table, series="who", previous={"last_y": "y", "last_dose": "dose"})
    assert np.allclose(paths["x"][:, 2:], paths["y"][:, :3].values + [10, 20, 30]) and paths["y"].std() > 0.3


def test_rows_that_lack_what_observe_takes_are_given():
    def observe(x, theta, before):
        return {"y": before + 1 + 0 * theta}

    table = {"y": [5.0, 7.0, np.nan, np.nan, np.nan]}
    paths = played(
        at_zero, lambda rng, x: {"x": rng.normal(x)}, table, observe, previous={"last": "y", "before": "last"}
    )
    assert paths["y"][0].values.tolist() == [5, 7, 6, 8, 7]


def test_vector_states_keep_their_shape_and_a_step_may_change_its_arguments():
    def step(counts, theta):
        counts[:, 1] += counts[:, 0]
        theta *= 0
        return {"counts": counts}

    def observe(counts, theta):
        return {"y": theta + counts[:, 1]}

    paths = played(lambda: {"counts": [2, 0, 9]}, step, {"t": [0, 1, 2]}, observe, time="t")
    assert paths["counts"][1].values.tolist() == [[2, 0, 9], [2, 2, 9], [2, 4, 9]]
    assert np.allclose(paths["y"] - paths["theta"], [0, 2, 4])


def dying(rng, x, dt):
    """Each of x lives for an exponential time of mean 1."""
    left = x.copy()
    for copy in range(len(x)):
        clock = rng.exponential(1 / max(left[copy], 1))
        while clock < dt[copy] and left[copy]:
            left[copy] -= 1
            clock += rng.exponential(1 / max(left[copy], 1))
    return {"x": left}


@lf.one_at_a_time
def dying_alone(rng, x, dt):
    while x and (dt := dt - rng.exponential(1 / x)) > 0:
        x -= 1
    return {"x": x} if x < 20 else {}


@pytest.mark.parametrize("step", [numba.njit(dying), dying_alone], ids=["numba", "one at a time"])
def test_a_gillespie_step_gives_the_binomial_law(step):
    n, days = 1000, np.array([0.05, 0.5, 2])
    paths = played(lambda: {"x": 20}, step, {"day": days}, n=n, time="day", origin=0)
    exact = stats.binom(20, np.exp(-days))
    assert paths["x"].dtype.kind == "i"
    assert (np.abs(paths["x"].mean("draw") - exact.mean()) < 4 * exact.std() / np.sqrt(n)).all()


def test_a_state_may_share_a_name_with_a_column_or_an_output():
    table = {"x": [3, 3], "t": [0, 1]}
    paths = played(lambda x: {"x": x, "y": 0}, lambda x, y: {"x": 2 * x, "y": y + 1}, table, time="t")
    assert paths["x"][0].values.tolist() == [3, 6] and paths["y_state"][0].values.tolist() == [0, 1]
