"""Whole runs on the shapes that are hard for a Gibbs sampler, against exact posteriors."""

import shutil

import numpy as np
import pytest
from scipy import special, stats
from toys import errors, gaussian_posterior

import lfgibbs_ray as lf
from benchmarks.series import short_series

LIMIT = 4.5  # This is in standard errors, for the worst of dozens of means and sds.
SIZES = {"draws": 200, "warmup": 100, "address": "inline", "progress": False}
SCHOOLS = {
    "i": np.arange(8),
    "y": np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
    "se": np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
}


def exact_normal(rng, mean, se):
    return {"y": stats.norm(mean, se)}


def schools(row=exact_normal, correlation=None):
    """The effects are a vector outside any plate, and their scale is unknown."""

    def effects(log_tau):
        if correlation is None:
            return stats.norm(np.zeros(8), np.exp(log_tau)[..., None])
        return stats.multivariate_normal(np.zeros(8), np.exp(2 * log_tau) * correlation)

    priors = {"log_tau": stats.norm(1, 1.5), "theta": effects}
    return lf.Model(priors, lf.Rows(row, SCHOOLS, ["y"]), derived={"mean": lambda theta, i: theta[:, 0, i]})


def over_a_grid(grid, log_prior, covariances, y):
    """Return the means and sds of a scale and its effects, which are seen one by one through noise."""
    logs, moments = [], []
    for value in grid:
        effects, noise = covariances(value)
        mean, sd = gaussian_posterior(effects, np.eye(len(y)), noise, y)
        logs.append(
            log_prior(value) + stats.multivariate_normal(cov=effects + noise * np.eye(len(y))).logpdf(y)
        )
        moments.append([np.r_[value, mean], np.r_[value, mean] ** 2 + np.r_[0, sd] ** 2])
    mean, square = np.average(moments, axis=0, weights=special.softmax(logs))
    return mean, np.sqrt(square - mean**2)


def schools_posterior(correlation=None, y=SCHOOLS["y"]):
    def covariances(log_tau):
        return np.exp(2 * log_tau) * (np.eye(8) if correlation is None else correlation), SCHOOLS["se"] ** 2

    return over_a_grid(np.linspace(-6, 6, 200), stats.norm(1, 1.5).logpdf, covariances, y)


@pytest.mark.parametrize(
    "correlation", [None, 0.8 ** np.abs(np.subtract.outer(range(8), range(8)))], ids=["ridge", "smooth"]
)
def test_a_vector_with_an_unknown_scale_mixes_and_is_exact(correlation, tmp_path):
    run = lf.sample(schools(correlation=correlation), SCHOOLS, store=tmp_path / "run", **SIZES)
    summary = run.summary()
    assert "log_tau, theta: also by Hamiltonian paths" in run.plan
    assert errors(summary, *schools_posterior(correlation), np.inf) < LIMIT
    assert errors(summary, *schools_posterior(correlation, SCHOOLS["y"] - 15), np.inf) > LIMIT
    assert summary["ess"].min() > 200


@pytest.mark.slow
def test_such_a_vector_is_right_under_a_learned_density_too(tmp_path):
    model = schools(lambda rng, mean, se: {"y": rng.normal(mean, se)})
    summary = lf.sample(
        model, SCHOOLS, store=tmp_path / "run", simulations=30_000, rounds=2, **SIZES
    ).summary()
    assert errors(summary, *schools_posterior(), 30_000 / 8) < LIMIT and summary["ess"].min() > 200


def test_each_data_set_of_an_ensemble_gets_its_own_posterior(tmp_path):
    tables = [SCHOOLS, SCHOOLS | {"y": 6 * SCHOOLS["y"]}]
    summary = lf.sample(schools(), tables, store=tmp_path / "run", block_size=8, **SIZES).summary()
    for number, table in enumerate(tables):
        assert errors(summary.loc[number], *schools_posterior(y=table["y"]), np.inf) < LIMIT


def test_paths_go_on_alike_after_a_resume_and_on_ray(tmp_path, ray):
    short = SIZES | {"warmup": 30, "draws": 20}
    whole = lf.sample(schools(), SCHOOLS, store=tmp_path / "whole", **short | {"address": None})
    lf.sample(schools(), SCHOOLS, store=tmp_path / "first", **short | {"draws": 5})
    resumed = lf.sample(
        schools(), SCHOOLS, store=shutil.copytree(tmp_path / "first", tmp_path / "copy"), **short
    )
    assert resumed.posterior.equals(whole.posterior)


@pytest.mark.slow
def test_many_collinear_coefficients_in_odd_units_mix_and_are_exact(tmp_path):
    rng, units = np.random.default_rng(0), np.logspace(-2, 3, 30)
    x = (rng.normal(size=(80, 1)) + 0.2 * rng.normal(size=(80, 30))) * units
    table = {"x": x, "y": x @ (rng.normal(size=30) / units) + rng.normal(size=80), "se": np.ones(80)}
    derived = {"mean": lambda beta, x: (beta * x).sum(axis=-1)}
    model = lf.Model(
        {"beta": stats.norm(np.zeros(30), 100)}, lf.Rows(exact_normal, table, ["y"]), derived=derived
    )
    summary = lf.sample(model, table, store=tmp_path / "run", **SIZES).summary()
    assert errors(summary, *gaussian_posterior(1e4 * np.eye(30), x, 1, table["y"]), np.inf) < LIMIT
    assert summary["ess"].min() > 200


@pytest.mark.slow
def test_a_noise_scale_mixes_where_hidden_states_cling_to_their_rows(tmp_path):
    rng, length = np.random.default_rng(0), 150
    table = {"t": np.arange(length), "y": rng.normal(size=length).cumsum() + rng.normal(0, 0.05, length)}
    model = lf.Model(
        {"log_noise": stats.norm(-3, 0.7), "mean": lambda last: stats.norm(last, 1)},
        lf.Rows(lambda rng, mean, log_noise: {"y": stats.norm(mean, np.exp(log_noise))}, table, ["y"]),
        [lf.Plate("t", length, ["mean"], previous={"last": "mean"}, first={"mean": stats.norm()})],
    )
    summary = lf.sample(model, table, store=tmp_path / "run", **SIZES).summary()
    walk = 1.0 + np.minimum.outer(range(length), range(length))
    grid, log_prior = np.linspace(-6.5, 0, 60), stats.norm(-3, 0.7).logpdf
    exact = over_a_grid(grid, log_prior, lambda value: (walk, np.exp(2 * value)), table["y"])
    assert errors(summary[:1], exact[0][:1], exact[1][:1], np.inf) < LIMIT and summary["ess"].min() > 200


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("prior", "modes"), [(stats.norm(1, 2), 2), (stats.norm(2, 0.7), 1)], ids=["two", "one"]
)
def test_a_second_mode_is_named_unless_it_holds_no_mass(prior, modes, seed, tmp_path):
    """The negative mode holds 27 % of the posterior under the first prior, and 1e-7 under the second."""
    table = {"y": np.random.default_rng(0).normal(4, 0.5, 20), "se": np.full(20, 0.5)}
    rows = lf.Rows(exact_normal, table, ["y"])
    model = lf.Model({"root": prior}, rows, derived={"mean": lambda root: root**2})
    run = lf.sample(model, table, store=tmp_path / "run", seed=seed, **SIZES | {"warmup": 30})
    assert len(np.unique(np.sign(run.posterior["root"]))) == modes
    assert ["several modes" in warning for warning in run.warnings] == [True] * (modes - 1)


@pytest.mark.parametrize(
    ("prior", "modes"), [(stats.norm(1, 2), 2), (stats.norm(2, 0.5), 1)], ids=["two", "one"]
)
def test_paths_find_a_second_mode_too_unless_it_holds_no_mass(prior, modes, tmp_path):
    """The negative mode holds 27 % of the posterior under the first prior, and 1e-14 under the second."""
    table = {"i": np.arange(24) % 6, "y": np.random.default_rng(0).normal(4, 0.5, 24), "se": np.full(24, 0.5)}
    priors = {
        "root": prior,
        "scale": stats.lognorm(0.3, scale=0.1),
        "theta": lambda scale: stats.norm(np.zeros(6), scale[..., None]),
    }
    derived = {"mean": lambda root, theta, i: root**2 + theta[:, 0, i]}
    model = lf.Model(priors, lf.Rows(exact_normal, table, ["y"]), derived=derived)
    run = lf.sample(model, table, store=tmp_path / "run", **SIZES | {"draws": 100, "warmup": 0})
    assert len(np.unique(np.sign(run.posterior["root"]))) == modes
    assert any("several modes" in warning for warning in run.warnings) == (modes > 1)


def groups_in(unit, form="plate"):
    """The scale's prior ignores the data's unit. Effects that vanish under it are a mode with no mass."""
    rng, group = np.random.default_rng(0), np.arange(60) % 6
    table = {"group": group, "y": unit * (np.linspace(-5, 5, 6)[group] + rng.normal(size=60))}
    priors, rows = (
        {"se": stats.halfcauchy(0, unit), "scale": stats.halfcauchy()},
        lf.Rows(exact_normal, table, ["y"]),
    )
    if form == "plate":
        priors["mean"] = lambda scale: stats.norm(0, scale)
        return lf.Model(priors, rows, [lf.Plate("group", 6, ["mean"])]), table
    priors["theta"] = lambda scale: stats.norm(np.zeros(6), scale[..., None])
    return lf.Model(priors, rows, derived={"mean": lambda theta, group: theta[:, 0, group]}), table


def groups_error(summary, y, unit):
    """Compare the noise and the effects with quadrature over the logs of both scales."""
    se, scale = np.meshgrid(unit * np.logspace(-1, 1.5, 300), np.logspace(-4, 9, 600))
    means, between = y.reshape(10, 6).mean(axis=0)[:, None, None], scale**2 + se**2 / 10
    logs = np.log(stats.halfcauchy.pdf(se / unit) * se * stats.halfcauchy.pdf(scale) * scale)
    logs += stats.norm(0, np.sqrt(between)).logpdf(means).sum(axis=0)
    logs -= 54 * np.log(se) + np.square(y.reshape(10, 6) - means.ravel()).sum() / (2 * se**2)
    weights, kept = special.softmax(logs), scale**2 / between
    first = np.array([se, *(kept * means)])
    mean = (weights * first).sum(axis=(1, 2))
    square = (weights * (first**2 + np.array([0 * se, *[kept * se**2 / 10] * 6]))).sum(axis=(1, 2))
    return errors(summary.drop("scale"), mean, np.sqrt(square - mean**2), np.inf)


@pytest.mark.parametrize(("unit", "form"), [(1e5, "plate"), (1e3, "vector")])
def test_effects_in_far_larger_units_than_their_scales_prior_do_not_vanish(unit, form, tmp_path):
    model, table = groups_in(unit, form)
    run = lf.sample(model, table, store=tmp_path / "run", **SIZES | {"warmup": 60})
    assert groups_error(run.summary(), table["y"], unit) < LIMIT and not run.warnings


def test_chains_that_the_user_starts_where_effects_vanish_stay_there_and_warn(tmp_path):
    model, table = groups_in(1e5)
    initial = {"se": 3e5, "scale": 1.0, "mean": np.zeros(6)}
    run = lf.sample(model, table, store=tmp_path / "run", initial=initial, **SIZES | {"warmup": 60})
    assert groups_error(run.summary(), table["y"], 1e5) > LIMIT
    assert any("would fit far better" in warning for warning in run.warnings)


def test_effects_vanish_in_an_ensemble_only_where_the_data_have_none(tmp_path):
    model, table = groups_in(1e5)
    flat = table | {"y": table["y"] - np.tile(table["y"].reshape(10, 6).mean(axis=0), 10)}
    run = lf.sample(model, [table, flat], store=tmp_path / "run", block_size=8, **SIZES | {"warmup": 60})
    assert groups_error(run.summary().loc[0], table["y"], 1e5) < LIMIT
    assert np.median(run.posterior["scale"].isel(dataset=1)) < 3  # The prior's median is 1.


@pytest.mark.parametrize(("width", "diverges"), [(4, True), (0.3, False)])
def test_divergent_paths_are_counted_and_a_prior_away_from_zero_mends_them(width, diverges, tmp_path):
    """Each row has an effect of its own, so the effects cling to the rows where the noise is small."""
    table = {"i": np.arange(3), "y": np.array([1.0, -0.5, 0.2])}
    priors = {
        "log_noise": stats.norm(-1, width),
        "scale": stats.lognorm(0.1),
        "theta": lambda scale: stats.norm(np.zeros(3), scale[..., None]),
    }
    derived = {"mean": lambda theta, i: theta[:, 0, i], "se": lambda log_noise: np.exp(log_noise)}
    model = lf.Model(priors, lf.Rows(exact_normal, table, ["y"]), derived=derived)
    run = lf.sample(model, table, store=tmp_path / "run", block_size=4, **SIZES | {"warmup": 0})
    assert any("paths diverged" in warning for warning in run.warnings) == diverges
    assert diverges or not run.warnings


@pytest.mark.parametrize("skewed", [True, False])
def test_paths_get_a_trial_where_passes_are_slow_and_the_plan_says_so(skewed, tmp_path):
    """A pass proposes all 24 rates from one Gaussian, which suits their logs only if the counts are large."""
    counts = np.arange(24) % 2 + (0 if skewed else 1000)
    # Each rate has 40 rows, so that a pass can afford only one proposal.
    table = {"i": np.arange(960) % 24, "y": np.pad(counts, (0, 936))}
    exposure = 1 if skewed else 2000
    model = lf.Model(
        {"rates": stats.gamma(np.ones(24))},
        lf.Rows(lambda rng, rate: {"y": stats.poisson(exposure / 40 * rate)}, table, ["y"]),
        derived={"rate": lambda rates, i: rates[:, 0, i]},
    )
    run = lf.sample(model, table, store=tmp_path / "run", block_size=4, **SIZES)
    logs = np.log(run.posterior["rates"].values).reshape(-1, 24)
    summary = run.summary().assign(mean=logs.mean(axis=0), sd=logs.std(axis=0))
    mean, sd = special.digamma(1 + counts) - np.log(1 + exposure), np.sqrt(special.polygamma(1, 1 + counts))
    assert ("Hamiltonian paths" in run.plan) == skewed and not run.warnings
    assert errors(summary, mean, sd, np.inf) < LIMIT < errors(summary, mean + sd / 2, sd, np.inf)


def test_paths_are_dropped_where_passes_were_slow_only_before_their_tuning(tmp_path):
    """The first expansion of this curved model is poor, so the paths get a trial. They cost far more."""
    model, table, _ = short_series(1024)
    rows = lf.Rows(
        lambda rng, mean: {"y": stats.norm(mean, 0.1)}, table, ["y"], previous={"last": "y"}, series="group"
    )
    exact = lf.Model(model.priors, rows, model.plates, derived=model.derived)
    run = lf.sample(exact, table, store=tmp_path / "run", chains=2, block_size=2, **SIZES | {"warmup": 300})
    assert "Hamiltonian paths" not in run.plan and run.summary()["ess"].median() > 100


def test_groups_without_events_are_not_taken_for_overshrunk(tmp_path):
    table = {"group": np.arange(900) % 30, "y": np.random.default_rng(0).binomial(1, 0.01, 900)}
    model = lf.Model(
        {"scale": stats.halfnorm(), "level": lambda scale: stats.norm(-4.5, scale)},
        lf.Rows(lambda rng, level: {"y": stats.bernoulli(special.expit(level))}, table, ["y"]),
        [lf.Plate("group", 30, ["level"])],
    )
    assert not lf.sample(model, table, store=tmp_path / "run", **SIZES).warnings


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("ridge", [False, True])
def test_a_raw_covariate_that_overflows_every_prior_draw_is_sampled(ridge, tmp_path):
    rng = np.random.default_rng(0)
    x = np.column_stack(
        [np.ones(200), rng.normal(45, 10, 200), rng.lognormal(10.5, 0.4, 200), rng.normal(2010, 5, 200)]
    )
    truth = np.array([0.5, 0.02, 1e-5, 0])
    table = {"x": x, "y": rng.poisson(np.exp(x @ truth))}
    priors = {
        "scale": stats.halfcauchy(0, 5),
        "beta": lambda scale: stats.norm(np.zeros(4), scale[..., None]),
    }
    model = lf.Model(
        priors if ridge else {"beta": stats.norm(np.zeros(4), 5)},
        lf.Rows(lambda rng, rate: {"y": stats.poisson(rate)}, table, ["y"]),
        derived={"rate": lambda beta, x: np.exp((beta * x).sum(axis=-1))},
    )
    summary = lf.sample(model, table, store=tmp_path / "run", **SIZES).summary()[-3:-1]
    assert (np.abs(summary["mean"] - truth[1:3]) < LIMIT * summary["sd"]).all()
    assert (summary["sd"] < truth[1:3] / 5).all() and (summary["r_hat"] < 1.05).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_member_with_two_modes_gives_each_its_weight(seed, tmp_path):
    """One group's two rows disagree, as after a slipped decimal point, and the noise has long tails."""
    table = {"g": [0, 0, 1, 1, 2, 2], "y": np.array([55, 54, 37, 38, 9.5, 95])}
    rows = lf.Rows(lambda rng, u: {"y": stats.t(4, u)}, table, ["y"])
    model = lf.Model({"u": stats.norm(60, 40)}, rows, [lf.Plate("g", 3, ["u"])])
    run = lf.sample(model, table, store=tmp_path / "run", seed=seed, **SIZES | {"draws": 600})
    grid = np.linspace(-50, 150, 4001)
    log_density = stats.norm.logpdf(grid, 60, 40) + stats.t.logpdf(grid[:, None], 4, table["y"][4:]).sum(
        axis=1
    )
    upper, draws = special.softmax(log_density)[grid > 52].sum(), run.posterior["u"].values[..., 2] > 52
    crossings = np.diff(draws, axis=1).sum()
    # A share that rests on so many crossings has a standard error of about a half over their root.
    assert crossings > 40 and abs(draws.mean() - upper) < 4 * 0.5 / np.sqrt(crossings)


def test_trials_in_a_column_of_floats_have_an_exact_binomial_density(tmp_path):
    table = {"n": np.array([10.0, 20.0]), "y": [3, 9]}
    model = lf.Model(
        {"p": stats.uniform()}, lf.Rows(lambda rng, p, n: {"y": stats.binom(n, p)}, table, ["y"])
    )
    run, exact = lf.sample(model, table, store=tmp_path / "run", **SIZES), stats.beta(13, 19)
    assert (
        "exact density (binom)" in run.plan
        and errors(run.summary(), exact.mean(), exact.std(), np.inf) < LIMIT
    )
