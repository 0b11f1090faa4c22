"""One run on a panel of random walks, against its exact posterior, paths and forecasts."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from internals.processes import SeriesDensity
from walks import NOISE, exact_posterior, given_sigma, observe, walk_model, walk_table

import lfgibbs_ray as lf
from lfgibbs_ray.cli.main import lfgibbs

pytestmark = pytest.mark.usefixtures("inline")
TABLE = walk_table()
OPTIONS = {"simulations": 400_000, "rounds": 2, "draws": 400, "warmup": 100, "progress": False}


@pytest.fixture(scope="module")
def run(inline, tmp_path_factory):
    return lf.sample(walk_model(TABLE), TABLE, store=tmp_path_factory.mktemp("walks"), **OPTIONS)


def worst(draws, exact):
    """Return the largest error of a mean or an sd, in the Monte Carlo error of half as many draws."""
    flat = draws.values.reshape(-1, len(exact))
    errors = [
        (flat.mean(axis=0) - exact["mean"]) / exact["sd"],
        np.sqrt(2) * np.log(flat.std(axis=0) / exact["sd"]),
    ]
    return np.abs(errors).max() * np.sqrt(len(flat) / 2)


def test_the_posterior_is_the_exact_one_and_not_that_of_other_times(run):
    summary = run.summary()
    for table, right in ((TABLE, True), (TABLE.assign(day=2 * TABLE["day"]), False)):
        exact = exact_posterior(table).loc[summary.index]
        errors = (summary["mean"] - exact["mean"]) / exact["sd"]
        # The fit is itself a Monte Carlo estimate, whose error the run must own up to.
        assert (np.abs(errors) < summary["approx_error"] + 3 / np.sqrt(summary["ess"])).all() == right
    assert run.warnings == [] and run.verdict.startswith("checked")
    assert "checked the likelihood of 3 of 3 series" in run.plan and "z: exact density (norm)" in run.plan


def test_the_states_are_the_smoothers_and_carry_the_tables_labels(run):
    states = lf.open_run(run.store).states["x"]
    assert states.dims == ("chain", "draw", "row") and states["row"].values.tolist() == TABLE.index.tolist()
    assert states["site"].values.tolist() == TABLE["site"].tolist() and np.array_equal(
        states["day"], TABLE["day"]
    )
    assert worst(states, exact_posterior(TABLE).loc[TABLE.index]) < 4
    # Given only the first rows, the paths would be another's.
    early = TABLE.assign(y=TABLE["y"].where(TABLE["day"] < 4), z=TABLE["z"].where(TABLE["day"] < 4))
    assert worst(states, exact_posterior(early).loc[TABLE.index]) > 4


def test_a_forecast_goes_on_from_each_sites_state_and_a_new_site_begins_at_start(run):
    last = TABLE.groupby("site")["day"].max()
    new = pd.DataFrame(
        {"site": list("caan"), "day": [last["c"] + 0.5, last["a"] + 2, last["a"] + 1, 2], "push": 1.0}
    )
    new.index += 100
    forecast = lf.predict(walk_model(TABLE), run, new)
    assert np.array_equal(forecast["draw"], run.states["draw"]) and np.array_equal(
        forecast["day"], new["day"]
    )
    exact = exact_posterior(pd.concat([TABLE, new[:3]])).loc[new.index[:3]]
    assert worst(forecast["x"][..., :3], exact) < 4
    assert worst(forecast["y"][..., :3], exact.assign(sd=np.hypot(exact["sd"], NOISE["y"]))) < 4
    sd = np.sqrt(4 * 0.25 + 2 * np.exp(2 * run.posterior["log_sigma"]).mean().item())
    assert worst(forecast["x"][..., 3:], pd.DataFrame({"mean": [2.0], "sd": [sd]})) < 4


def test_a_past_row_with_no_change_does_not_spoil_a_forecast_in_silence(run):
    past = TABLE[TABLE["site"] == "a"].sort_values("day")[2:3]
    both = pd.concat([past, past.assign(day=100.0)])
    assert (
        "ignore the series' data from there on" in lf.predict(walk_model(TABLE), run, both).attrs["warnings"]
    )
    for meant in (both[1:], both.assign(push=50.0)):
        assert "ignore the series' data" not in lf.predict(walk_model(TABLE), run, meant).attrs.get(
            "warnings", ""
        )


def test_a_scenario_begins_at_the_state_before_its_first_row(run):
    rows = TABLE[TABLE["site"] == "a"].sort_values("day")
    scenario = lf.predict(walk_model(TABLE), run, rows[4:5].assign(push=50.0))
    gap, posterior = rows["day"].diff().iloc[4], run.posterior.sel(draw=scenario["draw"])
    moved = (
        scenario["x"][..., 0]
        - run.states["x"].sel(row=rows.index[3])
        - (50 + posterior["drift"][..., 0]) * gap
    )
    noise = moved / np.exp(posterior["log_sigma"]) / np.sqrt(gap)
    assert worst(noise, pd.DataFrame({"mean": [0.0], "sd": [1.0]})) < 4


def test_without_a_table_series_are_played_afresh_or_one_step_ahead(run):
    spreads = [
        lf.predict(walk_model(TABLE), run, one_step=one)["y"].std(("chain", "draw")) for one in (False, True)
    ]
    latest = TABLE["day"].argmax()
    assert spreads[0][latest] > 1.3 * spreads[1][latest]
    with pytest.raises(lf.Error, match="one_step predicts only the fitted rows"):
        lf.predict(walk_model(TABLE), run, TABLE, one_step=True)


def test_the_log_likelihood_is_of_each_row_given_those_before(run):
    (learned,) = run.to_arviz(log_likelihood=True)["log_likelihood"].data_vars.values()
    table, draw = TABLE.reset_index(drop=True), run.posterior.isel(chain=0, draw=0)
    rows = table[table["site"] == "a"].sort_values("day").dropna(subset=["y", "z"], how="all").index
    site = table[table["site"] == "a"].sort_values("day")
    totals = [
        given_sigma(site.loc[:row], draw["log_sigma"].item(), draw["drift"][0].item())[0] for row in rows
    ]
    assert np.abs(learned[0, 0].sel(row=rows) - np.diff(totals, prepend=0)).max() < 0.2
    with pytest.raises(lf.Error, match="the process's times"):
        run.to_arviz(log_likelihood=walk_model(TABLE, dt=0.5))


def test_a_row_depends_on_its_own_past_alone_and_the_slopes_pass_through_the_memory(run):
    density = SeriesDensity.of(run.fit("the rows"))
    order = TABLE.reset_index(drop=True).sort_values(["site", "day"])
    outputs = [TABLE[name].to_numpy()[None] for name in NOISE]
    parents = [np.full((1, len(TABLE)), 0.1), np.full((1, 1), -0.2), TABLE["push"].to_numpy()[None]]
    before, middle = density.log_density(parents, outputs)[0], order.dropna().index[1]
    moved = [outputs[0] + (np.arange(len(TABLE)) == middle), outputs[1]]
    changed = density.log_density(parents, moved)[0] != before
    later = (order["site"] == order["site"][middle]) & (order["day"] >= order["day"][middle])
    assert changed[middle] and changed.sum() > 1 and not changed[order.index[~later]].any()
    for place, slopes in enumerate(density.parent_slopes(parents, outputs, [0, 1])):
        up, down = ([x + sign * 0.01 * (at == place) for at, x in enumerate(parents)] for sign in (1, -1))
        difference = (density.log_density(up, outputs) - density.log_density(down, outputs)).sum() / 0.02
        assert slopes.sum() == pytest.approx(difference, rel=0.01, abs=0.01)


def test_lost_records_are_made_again_and_another_process_is_refused(run, tmp_path):
    store = Path(shutil.copytree(run.store, tmp_path / "store"))
    for lost in ("paths/400-1", "filters/400-0", "path-plans/400", "reviews/400-0", "results/400"):
        shutil.rmtree(store / lost)
    again = lf.sample(walk_model(TABLE), TABLE, store=store, **OPTIONS)
    assert again.states.equals(run.states) and again.summary().equals(run.summary())
    with pytest.raises(lf.Error, match="What differs: the process's times"):
        lf.sample(walk_model(TABLE, origin=-1), TABLE, store=store, **OPTIONS)
    with pytest.raises(lf.Error, match="What differs: the simulator"):
        other = walk_model(TABLE, lambda rng, x, drift, log_sigma, push: {"x": rng.normal(x + drift)})
        lf.sample(other, TABLE, store=store, **OPTIONS)


def test_the_report_shows_each_series(run, tmp_path):
    assert (
        CliRunner().invoke(lfgibbs, ["report", run.store, "--output", str(tmp_path / "page.html")]).exit_code
        == 0
    )
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert all(f"site {site}: {what}<" in page for site in "abc" for what in ("y", "z", "x, hidden"))


@pytest.mark.slow
@pytest.mark.parametrize("output", ["y", "z"], ids=["learned", "exact"])
def test_a_jump_that_the_model_cannot_make_is_named_by_its_site_and_day(output, tmp_path):
    row = TABLE.dropna().sort_values("day").index[-1]
    table = TABLE.assign(**{output: TABLE[output] + 30 * (TABLE.index == row)})
    run = lf.sample(walk_model(table), table, store=tmp_path, **OPTIONS)
    place = f"(site {table['site'][row]}, day {table['day'][row]:g})"
    for cause in ("The model cannot follow the data", "The particle filter is too noisy"):
        assert [text for text in run.warnings if text.startswith(cause) and place in text]


def test_a_forecast_from_few_paths_warns(run):
    later = {"site": ["a"], "day": [20], "push": [0]}
    assert "from only 8 draws" in lf.predict(walk_model(TABLE), run, later, draws=2).attrs["warnings"]
    assert not lf.predict(walk_model(TABLE), run, later).attrs


@pytest.mark.slow
def test_text_columns_and_derived_values_serve_as_parents_and_a_budget_can_grow(tmp_path):
    def step(rng, x, speed, log_sigma, dt):
        return {"x": rng.normal(x + speed * dt, np.exp(log_sigma) * np.sqrt(dt))}

    table = TABLE.assign(pump=np.where(TABLE["push"] > 0, "on", "off"))
    plain = walk_model(table)
    process = dataclasses.replace(plain.simulator, step=step, observe=lambda rng, x, pump: observe(rng, x))
    model = lf.Model(
        plain.priors, process, plain.plates, derived={"speed": lambda drift, pump: drift + (pump == "on")}
    )
    lf.sample(model, table, store=tmp_path, **OPTIONS | {"simulations": 20_000})
    run = lf.sample(model, table, store=tmp_path, **OPTIONS)
    summary, exact = run.summary(), exact_posterior(TABLE)
    errors = ((summary["mean"] - exact["mean"]) / exact["sd"]).loc[summary.index]
    assert (np.abs(errors) < summary["approx_error"] + 3 / np.sqrt(summary["ess"])).all()
    assert len(run.info["rounds"]) > 2 and worst(run.states["x"], exact.loc[TABLE.index]) < 4
