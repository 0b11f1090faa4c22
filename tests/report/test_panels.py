"""The panels by group, read from the figures that `lf.plot` returns."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats
from toys import NORMAL, normal_model, quick_run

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
    figure.savefig(tmp_path / "fit.png")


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
