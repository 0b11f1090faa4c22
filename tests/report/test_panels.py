"""The panels by group, read from the figures that `lf.plot` returns."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats
from toys import NORMAL, mentions, normal_model, quick_run

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
SIZES = {"draws": 100, "warmup": 30, "chains": 2, "progress": False}


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    pyplot.close("all")


def lines(groups, odd):
    """Each group is a line in `dose`, but the `odd` one zigzags."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"site": np.repeat(np.arange(groups), 6), "dose": np.tile(np.arange(6.0), groups)})
    table["age"] = rng.normal(size=len(table))
    table["y"] = rng.normal(rng.normal(0, 3, groups)[table["site"]] + table["dose"], 1)
    table["y"] += (table["site"] == odd) * 4 * (-1) ** table["dose"]
    model = lf.Model(
        {
            "spread": stats.halfnorm(scale=5),
            "b": stats.norm(),
            "c": stats.norm(),
            "level": lambda spread: stats.norm(0, spread),
        },
        lf.Rows(lambda rng, mean: {"y": stats.norm(mean, 1)}, table, ["y"]),
        [lf.Plate("site", groups, ["level"])],
        derived={"mean": lambda level, b, c, age, dose: level + b * dose + c * age},
    )
    return model, table


def band_widths(panel):
    """Return the mean height of each band, in the order of drawing."""
    corners = (pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1] for band in panel.collections)
    return [(ends.max() - ends.min()).mean() for ends in corners]


@pytest.mark.parametrize("groups", [12, 3000])
def test_the_worst_group_comes_first_against_the_main_covariate(groups, tmp_path):
    model, table = lines(groups, odd=7)
    panels = lf.plot(lf.sample(model, table, store=tmp_path, **SIZES)).axes
    assert len(panels) == min(groups, 50) and panels[0].get_title() == "site 7"
    assert panels[0].get_xlabel() == "dose"
    assert np.allclose(panels[0].lines[0].get_xydata(), table.query("site == 7")[["dose", "y"]])
    # A row of the same group has the noise and its level's doubt, and one of a new group the levels' spread.
    new, same = np.mean([band_widths(panel) for panel in panels], axis=0) / (2 * 1.645)
    assert 0.9 < same < 1.25 and 2 < new < 4.5


def test_hidden_states_are_drawn_anew_against_a_column_of_times_that_nothing_takes(tmp_path):
    table = pd.DataFrame(
        {"chick": np.repeat(["a", "b"], 9), "day": np.tile(np.arange(9) * 2, 2), "id": range(18)}
    )
    table["y"] = np.random.default_rng(0).normal(size=(2, 9)).cumsum(axis=1).ravel()
    states = lf.Plate(
        "id",
        table["id"],
        ["x"],
        within={"chick": table["chick"]},
        previous={"last": "x"},
        first={"x": stats.norm()},
    )
    model = lf.Model(
        {"x": lambda last: stats.norm(last, 1)},
        lf.Rows(lambda rng, x: {"y": stats.norm(x, 0.01)}, table, ["y"]),
        [lf.Plate("chick", ["a", "b"], []), states],
    )
    run = lf.sample(model, table, store=tmp_path, **SIZES)
    panels = lf.plot(run, "fit").axes
    assert {panel.get_title() for panel in panels} == {"chick a", "chick b"} and panels[
        0
    ].get_xlabel() == "day"
    (width,) = band_widths(panels[0])
    assert abs(width / (2 * 1.645 * np.sqrt(np.arange(1, 10)).mean()) - 1) < 0.25
    assert [len(line.get_xdata()) for line in lf.plot(run, "states").axes[0].lines] == [9, 9]


def test_weighted_rows_count_by_their_weights_and_labels_stay_text(tmp_path):
    table = pd.DataFrame({"arm": ["$a^$", "$a^$", "b", "b"], "y": [0, 1, 0, 1], "n": [30, 10, 10, 30]})
    rows = lf.Rows(
        lambda rng, p, arm: {"y": stats.bernoulli(np.where(arm == "b", p, 1 - p))}, table, ["y"], weights="n"
    )
    figure = lf.plot(
        lf.sample(lf.Model({"p": stats.uniform()}, rows), table, store=tmp_path / "run", **SIZES)
    )
    assert np.allclose(figure.axes[0].lines[0].get_ydata(), [0.25, 0.75])
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["$a^$", "b"]
    # The band is that of 40 rows, with the doubt about p from 80.
    widths = [np.ptp(line[:, 1]) for line in figure.axes[0].collections[0].get_segments()]
    assert np.allclose(widths, 2 * 1.645 * np.sqrt(0.25 * 0.75 * (1 / 40 + 1 / 80)), rtol=0.3)
    figure.savefig(tmp_path / "fit.png")


@pytest.mark.parametrize("excess_zeros", [0, 150])
def test_the_predictive_check_reads_a_frequency_table_as_its_rows(excess_zeros, tmp_path):
    y, times = np.unique(np.random.default_rng(0).poisson(3, 900), return_counts=True)
    table = {"y": y, "times": times + excess_zeros * (y == 0)}
    rows = lf.Rows(lambda rng, rate: {"y": stats.poisson(rate)}, table, ["y"], weights="times")
    run = lf.sample(
        lf.Model({"rate": stats.expon()}, rows), table, store=tmp_path, checks=["predictive"], **SIZES
    )
    assert mentions(run, "predictive check fails") == bool(excess_zeros)


@pytest.mark.parametrize(("shape", "fits"), [(1, True), (3, False)])
def test_sorted_and_heavily_censored_rows_look_right_only_under_the_true_model(shape, fits, tmp_path):
    rng = np.random.default_rng(0)
    days, follow_up = rng.weibull(shape, 1500), rng.uniform(0.5, 0.7, 1500)
    table = pd.DataFrame({"days": np.minimum(days, follow_up), "alive": days > follow_up}).sort_values("days")
    rows = lf.Rows(
        lambda rng, life: {"days": stats.expon(0, life)}, table, ["days"], censored={"days": "alive"}
    )
    run = lf.sample(
        lf.Model({"life": stats.lognorm(2)}, rows), table, store=tmp_path, checks=["predictive"], **SIZES
    )
    (panel,) = lf.plot(run).axes
    early = panel.lines[0].get_ydata()[:3] / panel.lines[1].get_ydata()[:3]
    assert np.allclose(early, 1, atol=0.3) == fits and mentions(run, "predictive check fails") != fits
    assert panel.get_xlabel() == "the values, sorted" and panel.get_ylim()[1] < 1


def test_groups_of_yes_and_no_are_ranked_by_their_shares_in_the_categories_own_order(tmp_path):
    rng, order = np.random.default_rng(0), ["low", "medium", "high"]
    table = pd.DataFrame({"site": np.repeat(range(8), 300), "dose": pd.Categorical(order * 800, order, True)})
    table["y"] = rng.binomial(1, 0.5 + 0.2 * (table["site"] == 5) * (table["dose"].cat.codes - 1))
    model = lf.Model(
        {"level": stats.uniform(), "effect": stats.norm(0, 0.01)},
        lf.Rows(lambda rng, p: {"y": stats.bernoulli(p)}, table, ["y"]),
        [lf.Plate("site", 8, ["level"])],
        derived={"p": lambda level, effect, dose: np.clip(level + effect * (dose > "low"), 0, 1)},
    )
    first = lf.plot(lf.sample(model, table, store=tmp_path, **SIZES)).axes[0]
    assert first.get_title() == "site 5" and [tick.get_text() for tick in first.get_xticklabels()] == order


def test_a_duration_is_an_axis(tmp_path):
    table = pd.DataFrame({"since": pd.to_timedelta(range(9), "h"), "y": np.arange(9.0)})
    rows = lf.Rows(lambda rng, mean: {"y": stats.norm(mean)}, table, ["y"])
    derived = {"mean": lambda slope, since: slope * (since / np.timedelta64(1, "h"))}
    run = lf.sample(lf.Model({"slope": stats.norm()}, rows, derived=derived), table, store=tmp_path, **SIZES)
    (panel,) = lf.plot(run).axes
    assert panel.get_xlabel() == "since, in hours" and np.allclose(*panel.lines[0].get_data())


def test_a_large_plate_names_the_members_at_its_ends(tmp_path):
    model, table = lines(60, odd=None)
    run = lf.sample(model, table, store=tmp_path, **SIZES)
    names = [label.get_text() for label in lf.plot(run, "plates").axes[1].get_yticklabels()]
    order = run.posterior["level"].mean(["chain", "draw"]).values.argsort()
    assert names == [str(site) for site in (*order[:8], *order[-8:])]
    assert len(lf.plot(run, panels=4).axes) == 4


def test_a_kind_that_the_run_lacks_is_named_with_those_it_has():
    run = quick_run(normal_model(), {"x": 1.0}, updates=NORMAL)
    with pytest.raises(lf.Error, match="no 'fit' to plot. It has 'priors', 'traces'"):
        lf.plot(run, "fit")
    with pytest.raises(lf.Error, match="kind must be one of"):
        lf.plot(run, "trace")
    assert lf.plot(run).axes[0].get_title() == "theta"
