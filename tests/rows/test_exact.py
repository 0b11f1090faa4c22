"""Outputs that a row's function returns as SciPy distributions, against exact posteriors."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import lfgibbs_ray as lf
from lfgibbs_ray.cli.main import lfgibbs

SIZES = {"chains": 4, "block_size": 4, "draws": 250, "warmup": 50, "progress": False, "address": "inline"}
TINY = SIZES | {"chains": 2, "draws": 10, "warmup": 5}
LIMIT = 4  # A right answer lies within so many standard errors.
EXPONENTIAL = stats.make_distribution(stats.expon)()
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"hours": RNG.uniform(1, 3, 20)})
TABLE["y"] = np.where(np.arange(20) % 7, RNG.poisson(2 * TABLE["hours"]), np.nan)
TABLE["z"] = np.where(np.arange(20) % 6, RNG.exponential(1 / 2, 20), np.nan)


def poisson(rng, rate, hours):
    return {"y": stats.poisson(rate * hours)}


def mixed(rng, rate, hours):
    return {"y": stats.poisson(rate * hours), "z": rng.exponential(1 / rate)}


def counts(function=poisson, outputs=("y",), table=TABLE):
    return lf.Model({"rate": stats.gamma(3)}, lf.Rows(function, table, outputs))


def posterior(table=TABLE, outputs=("y",)):
    """The gamma prior is conjugate to both outputs."""
    shape, rate = 3 + table["y"].sum(), 1 + table["hours"][table["y"].notna()].sum()
    if "z" in outputs:
        shape, rate = shape + table["z"].count(), rate + table["z"].sum()
    return stats.gamma(shape, scale=1 / rate)


def misfit(row, exact, learning=0.0):
    """Return the larger error of the mean and the sd, in standard errors. `learning` adds a variance."""
    error = np.sqrt(1 / row["ess"] + learning)
    return max(abs(row["mean"] - exact.mean()), abs(row["sd"] - exact.std())) / exact.std() / error


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return lf.sample(counts(), TABLE, store=tmp_path_factory.mktemp("exact") / "run", **SIZES)


def test_exact_rows_give_the_exact_posterior_and_learn_nothing(run):
    row = run.summary().loc["rate"]
    assert misfit(row, posterior()) < LIMIT < misfit(row, posterior(TABLE.fillna(0)))
    assert run.verdict.startswith("checked: the likelihood is exact, so only Monte Carlo error is left")
    assert row["approx_error"] == pytest.approx(row["ess"] ** -0.5)
    assert "y: exact density (poisson)" in run.plan and "learned" not in run.plan
    assert run.info["rounds"] == [0] and not len(run.simulations()["rate"])


def test_predictions_the_log_likelihood_and_the_report_use_the_distribution(run, tmp_path):
    model, rates = counts(), run.posterior["rate"].values[..., None]
    means = rates * TABLE["hours"].to_numpy()
    predicted = lf.predict(model, run, address="inline")["y"].values.reshape(means.shape)
    assert abs(((predicted - means) / np.sqrt(means)).mean()) < LIMIT / np.sqrt(means.size)
    assert lf.simulate(model, 5, address="inline")["y"].dtype.kind == "i"
    with lf.ray_session(address="inline"):
        found = lf.open_run(run.store).to_arviz(log_likelihood=model)["log_likelihood"]["y"]
    assert np.allclose(found, stats.poisson(means).logpmf(TABLE["y"])[..., TABLE["y"].notna()])
    page = tmp_path / "report.html"
    assert CliRunner().invoke(lfgibbs, ["report", run.store, "--output", str(page)]).exit_code == 0
    assert "exact density (poisson)" in page.read_text() and "y: " in page.read_text()


def test_a_resume_notices_another_density_and_ignores_the_budget(run):
    again = lf.sample(counts(), TABLE, store=run.store, simulations=5000, rounds=3, **SIZES)
    assert again.posterior.equals(run.posterior)
    for function, difference in [
        (lambda rng, rate, hours: {"y": stats.poisson(1.01 * rate * hours)}, "the exact density of 'y'"),
        (lambda rng, rate, hours: {"y": rng.poisson(rate * hours)}, "whether 'y' has an exact density"),
    ]:
        with pytest.raises(lf.Error, match=f"What differs: {difference}"):
            lf.sample(counts(function), TABLE, store=run.store, **SIZES)


def test_an_exact_run_needs_no_density_and_lends_none(run, tmp_path):
    for name, simulations in (("reusing", run), ("none", 0)):
        assert lf.sample(counts(), TABLE, store=tmp_path / name, simulations=simulations, **TINY).finished
    for simulations, cause in ((run, "no density to reuse"), (0, "simulations must be")):
        with pytest.raises(lf.Error, match=cause):
            lf.sample(
                counts(mixed, ["y", "z"]), TABLE, store=tmp_path / "no", simulations=simulations, **TINY
            )


def test_draws_are_the_same_on_ray_and_after_a_resume(run, tmp_path, ray):
    lf.sample(counts(), TABLE, store=tmp_path / "exact", **SIZES | {"draws": 100})
    resumed = lf.sample(counts(), TABLE, store=tmp_path / "exact", **SIZES | {"address": None})
    assert np.array_equal(resumed.posterior["rate"], run.posterior["rate"])
    model, sizes = counts(mixed, ["y", "z"]), TINY | {"simulations": 300, "rounds": 1}
    whole = lf.sample(model, TABLE, store=tmp_path / "whole", **sizes)
    lf.sample(model, TABLE, store=tmp_path / "mixed", **sizes | {"draws": 4, "address": None})
    resumed = lf.sample(model, TABLE, store=tmp_path / "mixed", **sizes | {"address": None})
    assert np.array_equal(resumed.posterior["rate"], whole.posterior["rate"])


def test_mixed_rows_learn_only_the_simulated_output(tmp_path):
    model, rows = counts(mixed, ["y", "z"]), 10_000
    run = lf.sample(
        model, TABLE, store=tmp_path / "a", simulations=rows, rounds=2, checks="predictive", **SIZES
    )
    row, learning = run.summary().loc["rate"], len(TABLE) / rows
    assert misfit(row, posterior(outputs="yz"), learning) < LIMIT
    assert (
        misfit(row, stats.gamma(3 + TABLE["z"].count(), scale=1 / (1 + TABLE["z"].sum())), learning) > LIMIT
    )
    assert set(run.simulations(1)) == {"rate", "hours", "z"} and "exact" not in run.verdict
    assert run.warnings == [] and run.info["checks"]["predictive"]["warnings"] == []
    assert "learned density of z" in run.plan and "y: exact density" in run.plan
    rates = run.posterior["rate"].values[..., None]
    each = (
        stats.poisson(rates * TABLE["hours"].values).logpmf(TABLE["y"]),
        np.log(rates) - rates * TABLE["z"].values,
    )
    found = run.to_arviz(log_likelihood=True)["log_likelihood"]["y, z"]
    assert np.abs(found - np.nansum(each, axis=0)[..., found["row"]]).mean() < 0.15

    # The learned density serves beside another exact one.
    def doubled(rng, rate, hours):
        return mixed(rng, rate, hours) | {"y": stats.poisson(2 * rate * hours)}

    assert (
        "reused"
        in lf.sample(counts(doubled, ["y", "z"]), TABLE, store=tmp_path / "b", simulations=run, **TINY).plan
    )


def lapse(rng, rate, hours):
    return {
        "z": rng.exponential(1 / rate),
        "y": stats.poisson(np.where(rng.random(len(rate)) < 0.001, 1, rate)),
    }


def follows(rng, rate):
    return {"z": (z := rng.exponential(1 / rate)), "y": stats.poisson(rate + z)}


def sometimes(rng, rate):
    return {"y": stats.poisson(rate) if len(rate) < 100 else rng.poisson(rate)}


def too_rare(rng, rate):
    return {"y": stats.poisson(np.where(rng.random(len(rate)) < 1e-9, 1, rate))}


def failing(rng, rate):
    if (rate > 7).any():
        raise ValueError("too fast")
    return {"y": stats.poisson(rate)}


@pytest.mark.parametrize(
    ("function", "outputs", "options", "reason"),
    [
        (lambda rng, rate: {"y": stats.poisson(np.random.gamma(rate))}, "y", {}, "arguments are random"),
        (lapse, "yz", {}, "arguments are random"),
        (follows, "yz", {}, "arguments are random"),
        (sometimes, "y", {}, "only sometimes"),
        (too_rare, "y", {}, "random numbers that no output shows"),
        (failing, "y", {"on_error": "skip"}, "fails or runs out of time"),
    ],
)
def test_a_distribution_that_is_no_density_is_drawn_from(function, outputs, options, reason, tmp_path):
    model = counts(function, list(outputs))
    run = lf.sample(model, TABLE, store=tmp_path, simulations=300, rounds=1, **TINY, **options)
    assert "y: simulated by drawing" in run.plan and reason in run.plan
    assert np.nanstd(run.simulations()["y"]) > 1 and "likelihood is exact" not in run.verdict


def test_randomness_that_only_the_posterior_shows_is_not_silent(tmp_path):
    def function(rng, rate, hours):
        return rare_region(rng, rate, hours) | {"z": rng.normal(hours)}

    table = TABLE.assign(y=40 * TABLE["y"])
    with pytest.raises(lf.Error, match="drew no random number when it was tried"):
        lf.sample(counts(rare_region, "y", table), table, store=tmp_path / "a", **TINY)
    run = lf.sample(
        counts(function, ["y", "z"], table), table, store=tmp_path / "b", simulations=300, rounds=1, **TINY
    )
    assert "at the posterior its arguments are random" in run.verdict


def rare_region(rng, rate, hours):
    far = rate > 30
    rate[far] += rng.random(far.sum())
    return {"y": stats.poisson(rate * hours)}


def test_a_distribution_that_looks_across_rows_is_questioned(tmp_path):
    model = counts(lambda rng, rate: {"y": stats.poisson(rate / rate.max())})
    run = lf.sample(model, TABLE, store=tmp_path, simulations=300, rounds=1, **TINY)
    assert "depends on the other rows" in run.verdict


def test_a_draw_from_a_returned_distribution_is_questioned(tmp_path):
    def function(rng, rate):
        return {"y": (y := stats.poisson(rate)), "z": stats.norm(y.rvs(random_state=rng))}

    run = lf.sample(counts(function, ["y", "z"]), TABLE, store=tmp_path, simulations=300, rounds=1, **TINY)
    assert "draws from the distribution that it returns for 'y'" in run.verdict


@pytest.mark.parametrize(
    ("function", "y", "cause"),
    [
        (lambda rng, rate: {"y": stats.poisson(rate[:, None])}, 1, r"argument of shape \(9, 1\)"),
        (lambda rng, rate: {"y": stats.poisson(TABLE["hours"])}, 1, r"argument of shape \(20,\)"),
        (
            lambda rng, rate: {"y": stats.multivariate_normal(rate)},
            1,
            "multivariate_normal distribution for 'y'",
        ),
        (lambda rng, rate: {"y": stats.poisson}, 1, "Call it with its arguments"),
        (lambda rng, rate: {"y": stats.poisson(rate.cumsum())}, 1, "depends on the other rows"),
        (poisson, "many", "the table holds text"),
        (poisson, -1, "rules out 'y' = -1 in row 3:"),
        (poisson, 1.5, "rules out 'y' = 1.5 in row 3:"),
        (lambda rng, rate: {"y": stats.Binomial(n=50, p=1 / (1 + rate))}, 51, "rules out 'y' = 51 in row 3:"),
    ],
)
def test_mistakes_are_named_before_any_work(function, y, cause, tmp_path):
    table = TABLE.assign(y=[y if row == 3 else value for row, value in enumerate(TABLE["y"])])
    with pytest.raises(lf.Error, match=cause):
        lf.sample(counts(function, table=table), table, store=tmp_path / "run", **TINY)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (lambda rng, rate: {"z": EXPONENTIAL / rate}, {}),
        (lambda rng, rate: {"z": stats.expon(scale=1 / rate)}, {"on_error": "skip", "timeout": 60}),
        (
            lf.one_at_a_time(
                lambda rng, rate: {"z": stats.gamma(1, 0, 1 / rate) if rate > 2 else stats.expon(0, 1 / rate)}
            ),
            {},
        ),
    ],
    ids=["newer kind", "guarded", "one at a time"],
)
def test_each_way_of_writing_a_density_gives_that_density(function, options, tmp_path):
    model = counts(function, "z", table := TABLE[1:5])
    run = lf.sample(model, table, store=tmp_path, **TINY, **options)
    rates = run.posterior["rate"].values[..., None]
    assert "z: exact density" in run.plan
    with lf.ray_session(address="inline"):
        found = run.to_arviz(log_likelihood=True)["log_likelihood"]["z"]
        made = lf.simulate(model, 100)
    assert np.allclose(found, np.log(rates) - rates * table["z"].values)
    assert abs((made["z"] * made["rate"]).mean() - 1) < LIMIT / np.sqrt(made["z"].size)


def test_series_in_an_ensemble_beside_an_exact_update(tmp_path):
    """Each y is normal about `slope` times the one before, plus `shift` in the treated unit."""
    design = pd.DataFrame({"unit": np.repeat(["control", "treated"], 12)})
    tables = [
        design.assign(y=np.where(np.arange(24) == 11, np.nan, RNG.normal(size=24) + at)) for at in (0, 2)
    ]

    def step(rng, slope, shift, last, unit):
        return {"y": stats.Normal(mu=slope * last + shift * (unit == "treated"), sigma=1.0)}

    def spare(rng, slope):
        return rng.normal(slope)

    rows = lf.Rows(step, design, "y", previous={"last": "y"}, series="unit", time=False)
    model = lf.Model(
        {"slope": stats.norm(), "shift": stats.norm(), "spare": lambda slope: stats.norm(slope)}, rows
    )
    summary = lf.sample(model, tables, store=tmp_path, updates=[lf.Exact("spare", spare)], **SIZES).summary()
    for dataset, table in enumerate(tables):
        seen = table.assign(last=table.groupby("unit")["y"].shift()).dropna()
        x = np.column_stack([seen["last"], seen["unit"] == "treated"])
        covariance = np.linalg.inv(np.eye(2) + x.T @ x)
        exact = stats.norm((covariance @ x.T @ seen["y"])[0], np.sqrt(covariance[0, 0]))
        assert (
            misfit(summary.loc[dataset, "slope"], exact)
            < LIMIT
            < misfit(summary.loc[1 - dataset, "slope"], exact)
        )
