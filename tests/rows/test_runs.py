"""`lf.Rows` end to end, against exact posteriors."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from toys import errors, gaussian_posterior, grid_moments, mentions

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
LIMIT, ROWS = 4, 60_000
SIZES = {"simulations": ROWS, "chains": 4, "block_size": 4, "draws": 200, "warmup": 60, "progress": False}
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"site": RNG.choice(list("abc"), 40, p=[0.7, 0.25, 0.05]), "x": RNG.normal(size=40)})
TABLE["y"] = np.where(np.arange(40) % 9, RNG.normal(3 + TABLE["x"]), np.nan)


def normal(rng, mean):
    return {"y": rng.normal(mean)}


def sites(table=TABLE, function=normal, slope=None):
    priors = {
        "slope": slope or stats.norm(0, 100),
        "top": stats.norm(0, 100),
        "level": lambda top: stats.norm(top, 1),
    }
    derived = {"mean": lambda level, slope, x: level + slope * x, "gap": lambda level, top: level - top}
    return lf.Model(
        priors, lf.Rows(function, table, ["y"]), [lf.Plate("site", list("abcd"), ["level"])], derived=derived
    )


def sites_error(summary, table=TABLE, slope_sd=100):
    """A shared error of the density grows with the observed rows."""
    seen, prior = table.dropna(), np.diag([slope_sd**2, 0, 1, 1, 1, 1.0])
    prior[1:, 1:] += 1e4
    design = np.column_stack(
        [seen["x"], 0 * seen["x"], seen["site"].to_numpy()[:, None] == np.array(list("abcd"))]
    )
    return errors(
        summary[:6], *gaussian_posterior(prior, design.astype(float), 1, seen["y"]), ROWS / len(seen)
    )


@pytest.fixture(scope="module")
def run(inline, tmp_path_factory):
    return lf.sample(sites(), TABLE, store=tmp_path_factory.mktemp("rows") / "store", **SIZES)


def test_vague_priors_unequal_groups_and_missing_outputs_give_the_exact_posterior(run):
    assert sites_error(run.summary()) < LIMIT and run.warnings == []
    assert sites_error(run.summary(), TABLE.fillna(3.0).assign(x=TABLE["x"] * 0.8)) > LIMIT
    assert run.posterior["gap"].equals((run.posterior["level"] - run.posterior["top"]).rename("gap"))
    assert "mean" not in run.posterior and "y as real numbers" in run.plan
    assert (run.summary()["approx_error"] < 0.2).all()


def test_rounds_move_to_the_posterior_and_keep_within_the_budget(run):
    means = run.simulations()["mean"]
    replicates, rest = divmod(run.info["simulations"]["run"] - len(means), len(TABLE))  # for the report
    assert replicates >= 40 and not rest and run.info["simulations"]["run"] <= ROWS
    assert np.std(means[:1000]) > 50 and np.std(means[-1000:]) < 5


def test_a_damaged_store_resumes_and_extends_to_the_same_draws(run, tmp_path):
    lf.sample(sites(), TABLE, store=tmp_path, **SIZES | {"draws": 10})
    for lost in ("boxes/1", "simulations/0-2", "checkpoints/0-0"):
        shutil.rmtree(tmp_path / lost)
    assert lf.sample(sites(), TABLE, store=tmp_path, **SIZES).posterior.equals(run.posterior)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (sites(TABLE.assign(x=-TABLE["x"])), "the column 'x'"),
        (sites(function=lambda rng, mean: {"y": rng.normal(mean, 1.01)}), "the simulator"),
        (
            lf.Model(
                sites().priors,
                sites().simulator,
                sites().plates,
                derived=sites().derived | {"gap": lambda level: level},
            ),
            "the derived value 'gap'",
        ),
    ],
)
def test_a_changed_model_is_refused(run, model, message):
    with pytest.raises(lf.Error, match=f"What differs: {message}"):
        lf.sample(model, {"y": TABLE["y"]}, store=run.store, **SIZES)


def test_a_density_is_reused_for_new_rows_and_priors_where_it_covers_them(run, tmp_path):
    new, options = TABLE[5:].assign(y=TABLE["y"] + 0.2), SIZES | {"simulations": run}
    again = lf.sample(sites(new, slope=stats.norm(0, 0.3)), new, store=tmp_path / "a", **options)
    assert sites_error(again.summary(), new, 0.3) < LIMIT and again.warnings == []
    assert "reused" in again.plan and again.info["simulations"]["run"] == 0
    far = lf.sample(sites(), {"y": TABLE["y"] + 60}, store=tmp_path / "b", **options | {"draws": 50})
    assert mentions(far, "DO NOT COVER") and mentions(far, "Simulate anew")
    with pytest.raises(lf.Error, match="What differs: the simulator"):
        lf.sample(
            sites(function=lambda rng, mean: {"y": rng.normal(mean, 2)}),
            TABLE,
            store=tmp_path / "c",
            **options,
        )


def test_a_row_that_the_simulator_never_produces_is_named_and_does_not_decide(tmp_path):
    table = TABLE.assign(y=TABLE["y"].mask(TABLE.index == 7, 999.0))
    run = lf.sample(sites(table), table, store=tmp_path, **SIZES)
    assert mentions(run, "practically never produces 1 of the observed rows: 'y' in row 7")
    assert sites_error(run.summary(), table.drop(7)) < LIMIT


def test_an_ensemble_with_an_exact_update_is_exact(tmp_path):
    exact = lf.Exact("top", lambda rng, level: rng.normal(level.sum(axis=1) / 4.0001, 4.0001**-0.5))
    tables = [TABLE, TABLE.assign(y=TABLE["y"][::-1].to_numpy() - 4)]
    run = lf.sample(sites(), tables, store=tmp_path, updates=[exact], **SIZES | {"block_size": 8})
    assert max(sites_error(run.summary().loc[at], table) for at, table in enumerate(tables)) < LIMIT
    assert "top: exact conditional" in run.plan


def test_text_in_and_out_and_half_missing_rows_are_exact(tmp_path):
    def respond(rng, a, arm):
        well = rng.logistic(a * np.where(arm == "drug", 1, -1)) > 0
        return {"state": np.where(well, "well", "ill"), "days": rng.poisson(np.exp(a + well))}

    table = pd.DataFrame({"arm": ["drug", "none"] * 15})
    table = table.assign(**respond(np.random.default_rng(1), np.full(30, 0.8), table["arm"].to_numpy()))
    table.loc[:7, "state"], table.loc[5:12, "days"] = None, np.nan
    run = lf.sample(
        lf.Model({"a": stats.norm()}, lf.Rows(respond, table, ["state", "days"])),
        table,
        store=tmp_path,
        **SIZES,
    )
    a, paths = np.linspace(-1, 3, 800), []
    for well in (0, 1):
        chance = special.expit((2 * well - 1) * a[:, None] * np.where(table["arm"] == "drug", 1, -1))
        days = np.nan_to_num(stats.poisson.pmf(table["days"], np.exp(a[:, None] + well)), nan=1)
        paths.append(chance * days * (table["state"] != ["well", "ill"][well]).to_numpy())
    assert (
        errors(run.summary(), *grid_moments(np.log(sum(paths)).sum(axis=1) - a**2 / 2, a), ROWS / 30) < LIMIT
    )
    assert set(run.simulations(500)["state"]) == {"ill", "well"}


def test_a_few_thousand_rows_give_a_useful_answer_and_an_honest_warning(tmp_path):
    y, calls = np.random.default_rng(2).normal(1, 1, 300), []

    @lf.one_at_a_time
    def slow(rng, mean):
        calls.append(mean)
        return {"y": rng.normal(mean)}

    model = lf.Model({"mean": stats.norm(0, 3)}, lf.Rows(slow, {"y": y}, ["y"]))
    run = lf.sample(model, {"y": y}, store=tmp_path, **SIZES | {"simulations": 3000})
    (row,) = run.summary().to_dict("records")
    assert mentions(run, "not precise enough") and mentions(run, "Simulate about")
    assert abs(row["mean"] - y.mean()) * np.sqrt(300) < LIMIT * row["approx_error"] < LIMIT


def test_series_of_unequal_length_are_exact_and_run_forwards(tmp_path):
    rng, who = np.random.default_rng(3), np.array(list("ab" * 10 + "a" * 25))
    table = pd.DataFrame({"who": who, "y": rng.normal(0, 1.5, len(who))})
    rows = lf.Rows(
        lambda rng, mean: {"y": rng.normal(mean)}, table, ["y"], previous={"last": "y"}, series="who"
    )
    model = lf.Model({"rho": stats.norm()}, rows, derived={"mean": lambda rho, last: rho * last})
    run = lf.sample(model, table, store=tmp_path, **SIZES)
    pairs = table.assign(last=table.groupby("who")["y"].shift()).dropna()
    exact = gaussian_posterior(np.eye(1), pairs[["last"]].to_numpy(), 1, pairs["y"])
    assert errors(run.summary(), *exact, ROWS / 45) < LIMIT and run.warnings == []
    ahead = lf.predict(model, run, {"who": ["b", "a", "b"]})
    y, rho, lasts = ahead["y"].values, ahead["rho"].values, table.groupby("who")["y"].last()
    for noise in (y[..., 0] - rho * lasts["b"], y[..., 1] - rho * lasts["a"], y[..., 2] - rho * y[..., 0]):
        assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-4
    anew = lf.predict(model, run, draws=5)["y"]
    assert (anew[..., :2] == table["y"][:2].to_numpy()).all() and anew[..., 2].std() > 0.3


def test_predictions_cover_own_rows_and_new_members(run):
    own = lf.predict(sites(), run)
    noise = (
        own["y"].values
        - own["level"].sel(site=list(TABLE["site"])).values
        - own["slope"].values[..., None] * TABLE["x"].to_numpy()
    )
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-4 and own["level"].equals(run.posterior["level"])
    new = lf.predict(sites(), run, {"site": ["z", "a", "z"], "x": [0, 0, 0]}, seed=1)
    assert stats.kstest((new["level"].sel(site="z") - new["top"]).values.ravel(), "norm").pvalue > 1e-4
    assert stats.kstest((new["y"][..., 0] - new["y"][..., 2]).values.ravel() / 2**0.5, "norm").pvalue > 1e-4
    assert new.equals(lf.predict(sites(), run, {"site": ["z", "a", "z"], "x": [0, 0, 0]}, seed=1))


def test_arviz_gets_predictions_and_each_rows_log_likelihood(run):
    lf.predict(sites(), run, draws=10)
    tree, seen = run.to_arviz(log_likelihood=True), TABLE.dropna()
    mean = run.posterior["level"].sel(site=list(seen["site"])).values
    exact = stats.norm.logpdf(
        seen["y"], mean + run.posterior["slope"].values[..., None] * seen["x"].to_numpy()
    )
    (learned,) = tree["log_likelihood"].data_vars.values()
    assert np.abs(learned.values - exact).mean() < 0.02 < np.abs(learned.values[..., ::-1] - exact).mean()
    assert run.to_arviz()["posterior_predictive"]["y"].shape == (4, 10, 40)
    assert tree["posterior_predictive"]["y"].shape == learned.shape == (4, 200, len(seen))


def test_prior_simulations_follow_the_model():
    made = lf.simulate(sites(), 300, seed=2)
    noise = made["y"].values - made["level"].sel(site=list(TABLE["site"])).values
    assert stats.kstest((noise - np.outer(made["slope"], TABLE["x"])).ravel(), "norm").pvalue > 1e-4
    assert stats.kstest(noise.ravel(), "norm").pvalue < 1e-4


def test_the_checks_on_request_pass_a_right_model_and_fail_a_wrong_one(run, tmp_path):
    store = shutil.copytree(run.store, tmp_path / "right")
    checked = lf.sample(sites(), TABLE, store=store, checks=["predictive", "order"], **SIZES)
    assert set(checked.info["checks"]) == {"predictive", "order"} and checked.warnings == []
    table, sizes = {"y": np.tile([0.1, -0.1], 20)}, SIZES | {"simulations": 5000, "draws": 50}
    model = lf.Model({"mean": stats.norm()}, lf.Rows(normal, table, ["y"]))
    wrong = lf.sample(model, table, store=tmp_path / "wrong", checks=["predictive"], **sizes)
    assert mentions(wrong, "predictive check fails for the sd of 'y'")


def test_a_hidden_state_is_predicted_past_the_last_observation(tmp_path):
    table = {"year": np.arange(2000, 2012), "y": np.random.default_rng(4).normal(size=12).cumsum()}
    plate = lf.Plate(
        "year", table["year"], ["mean"], previous={"last": "mean"}, first={"mean": stats.norm(0, 5)}
    )
    model = lf.Model({"mean": lambda last: stats.norm(last, 1)}, lf.Rows(normal, table, ["y"]), [plate])
    run = lf.sample(model, table, store=tmp_path, **SIZES)
    exact = gaussian_posterior(25 + np.minimum.outer(range(12), range(12)), np.eye(12), 1, table["y"])
    assert errors(run.summary(), *exact, ROWS / 12) < LIMIT
    ahead = lf.predict(model, run, {"year": [2015]})
    assert (
        stats.kstest(
            (ahead["y"][..., 0] - ahead["mean"].sel(year=2011)).values.ravel() / 5**0.5, "norm"
        ).pvalue
        > 1e-4
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"updates": [lf.Regression("slope")]}, "can only be lf.Exact"),
        ({"proposal": {"slope": stats.norm()}}, "takes no proposal"),
        ({"simulations": {"mean": [1.0]}}, "a number of rows"),
        ({"simulations": 10}, "at least 300"),
        ({"model": sites(function=lambda rng, mean: {"z": mean})}, "with the outputs 'y'"),
        ({"model": sites(function=lambda rng, mean: {"y": mean + rng.normal()})}, "share noise"),
        ({"model": sites(function=lambda rng, mean: {"y": np.full(len(mean), "a")})}, "as text"),
    ],
)
def test_what_rows_cannot_do_is_refused_and_leaves_no_store(tmp_path, options, message):
    with pytest.raises(lf.Error, match=message):
        lf.sample(
            **{"model": sites(), "observed": TABLE, "store": tmp_path / "store", "progress": False} | options
        )
    assert not (tmp_path / "store").exists()
