"""A process that draws nothing is replayed, and gives the posterior of the rows that it amounts to."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
OPTIONS = {"draws": 300, "warmup": 100, "progress": False}
RATES = np.linspace(0.001, 0.999, 500)


def step(belief, rate, last_y):
    return {"belief": belief + rate * (last_y - belief)}


def beliefs(y, rate):
    """Return the belief before each value, and after the last."""
    path = [0 * rate]
    for value in y:
        path.append(path[-1] + rate * (value - path[-1]))
    return np.array(path)


def smoother(table, observe=lambda belief: {"y": stats.norm(belief)}):
    process = lf.Process(
        lambda: {"belief": 0}, step, observe, table, ["y"], series="who", previous={"last_y": "y"}
    )
    return lf.Model({"rate": stats.uniform()}, process)


RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"who": [1, 2] * 10 + [1] * 5, "y": RNG.normal(size=25).cumsum() / 2 + RNG.normal(size=25)}
)


def exact_moments(table):
    heights = sum(
        stats.norm(beliefs(y, RATES)[:-1]).logpdf(y.values[:, None]).sum(axis=0)
        for _, y in table.groupby("who")["y"]
    )
    mean = special.softmax(heights) @ RATES
    return mean, np.sqrt(special.softmax(heights) @ np.square(RATES - mean))


@pytest.fixture(scope="module")
def run(inline, tmp_path_factory):
    return lf.sample(smoother(TABLE), TABLE, store=tmp_path_factory.mktemp("replay"), **OPTIONS)


def z_score(run, table):
    (mean, sd), found = exact_moments(table), run.summary().loc["rate"]
    return abs(found["mean"] - mean) / sd * np.sqrt(found["ess"])


def test_the_posterior_is_exact_and_nothing_is_simulated(run):
    assert z_score(run, TABLE) < 4 < z_score(run, TABLE.assign(who=1))
    assert run.warnings == [] and "the states: replayed exactly" in run.plan and run.info["rounds"] == [0]


def test_the_states_are_the_replay_and_predictions_run_free_of_the_data(run):
    first, rates = TABLE[TABLE["who"] == 1], run.posterior["rate"].sel(draw=run.states["draw"]).values
    exact = np.moveaxis(beliefs(first["y"], rates), 0, -1)
    assert np.allclose(run.states["belief"].sel(row=first.index), exact[..., :-1])
    free, one_step = (
        lf.predict(smoother(TABLE), run, one_step=one).sel(row=first.index) for one in (False, True)
    )
    rates = run.posterior["rate"].values
    exact = np.moveaxis(beliefs(first["y"], rates), 0, -1)
    assert np.allclose(one_step["belief"], exact[..., :-1])
    assert np.allclose(free["belief"][0, 0], beliefs(free["y"][0, 0].values, rates[0, 0])[:-1])
    later = lf.predict(smoother(TABLE), run, {"who": [1, 3, 1]})
    assert np.allclose(later["belief"][..., 0], exact[..., -1]) and (later["belief"][..., 1] == 0).all()
    assert np.allclose(
        later["belief"][..., 2], exact[..., -1] + rates * (later["y"][..., 0] - exact[..., -1])
    )


def test_a_drawn_output_is_learned_without_a_memory(tmp_path):
    model = smoother(TABLE, lambda rng, belief: {"y": rng.normal(belief)})
    run = lf.sample(model, TABLE, store=tmp_path, simulations=60_000, **OPTIONS)
    assert z_score(run, TABLE) < 4 and "memory" not in run.plan


@pytest.mark.slow
def test_a_missing_output_that_a_step_takes_is_integrated_out(tmp_path):
    table = TABLE.assign(y=TABLE["y"].where(TABLE.index != 4))
    run = lf.sample(smoother(table), table, store=tmp_path, simulations=300_000, **OPTIONS)
    heights = []
    for value in np.linspace(-6, 6, 61):
        filled = table.fillna(value).groupby("who")["y"]
        heights.append(
            sum(stats.norm(beliefs(y, RATES)[:-1]).logpdf(y.values[:, None]).sum(axis=0) for _, y in filled)
        )
    weights, found = special.softmax(heights).sum(axis=0), run.summary().loc["rate"]
    assert (
        abs(found["mean"] - weights @ RATES) < 4 * found["sd"] * found["approx_error"]
        and "memory" in run.plan
    )


@pytest.mark.slow
def test_failed_paths_are_ruled_out_on_request_and_predictions_count_them(tmp_path):
    def step(rng, theta):
        return {"x": np.where((x := rng.normal(theta)) > -1, x, np.nan)}

    table = {"y": [0.0, 0.0]}
    model = lf.Model(
        {"theta": stats.norm()},
        lf.Process(lambda: {"x": 0.0}, step, lambda x: {"y": stats.norm(x)}, table, ["y"], origin=-1),
    )
    run = lf.sample(model, table, store=tmp_path, simulations=100_000, on_error="skip", **OPTIONS)
    theta, found = np.linspace(-4, 4, 401), run.summary().loc["theta"]
    each = stats.norm(theta, np.sqrt(2)).logpdf(0) + stats.norm(theta / 2, np.sqrt(0.5)).logsf(-1)
    exact = special.softmax(2 * each + stats.norm.logpdf(theta)) @ theta
    assert abs(found["mean"] - exact) < 4 * found["sd"] * found["approx_error"] and run.states["x"].min() > -1
    assert "of the predicted states are NaN" in lf.predict(model, run).attrs["warnings"]


def test_members_that_change_within_a_series_are_not_taken_as_independent(tmp_path):
    table = pd.DataFrame(
        {"year": [0, 1, 2, 3, 4, 2, 0, 4], "who": [0] * 5 + [1] * 3, "y": [1, 3, 2, 5, 4, -1, 1, 0.0]}
    )
    process = lf.Process(
        lambda: {"x": 0},
        lambda x, effect: {"x": x + effect},
        lambda x: {"y": stats.norm(x, 0.5)},
        table.assign(t=range(8)),
        ["y"],
        series="who",
        time="t",
        origin=-1,
    )
    run = lf.sample(
        lf.Model({"effect": stats.norm()}, process, [lf.Plate("year", 5, ["effect"])]),
        table,
        store=tmp_path,
        **OPTIONS,
    )
    design = pd.get_dummies(table["year"]).astype(float).groupby(table["who"]).cumsum().to_numpy() / 0.5
    covariance, found = np.linalg.inv(np.eye(5) + design.T @ design), run.summary()
    means, sds = covariance @ design.T @ table["y"] / 0.5, np.sqrt(np.diag(covariance))
    errors = np.array([(found["mean"] - means) / sds, np.log(found["sd"] / sds)])
    assert (np.abs(errors) < 4 / np.sqrt(found["ess"].values)).all() and found["ess"].min() > 100
