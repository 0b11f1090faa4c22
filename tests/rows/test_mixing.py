"""Whole runs on the shapes that are hard for a Gibbs sampler, against exact posteriors."""

import shutil

import numpy as np
import pytest
from scipy import special, stats
from toys import errors, gaussian_posterior

import lfgibbs_ray as lf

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
    summary = lf.sample(schools(correlation=correlation), SCHOOLS, store=tmp_path / "run", **SIZES).summary()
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


@pytest.mark.parametrize("unit", [1, 1e5])
def test_effects_that_vanish_under_a_scale_in_other_units_are_not_silent(unit, tmp_path):
    rng, group = np.random.default_rng(0), np.arange(60) % 6
    table = {"group": group, "y": unit * (np.linspace(-5, 5, 6)[group] + rng.normal(size=60))}
    model = lf.Model(
        {
            "se": stats.halfcauchy(0, unit),
            "scale": stats.halfcauchy(),
            "mean": lambda scale: stats.norm(0, scale),
        },
        lf.Rows(exact_normal, table, ["y"]),
        [lf.Plate("group", 6, ["mean"])],
    )
    run = lf.sample(model, table, store=tmp_path / "run", **SIZES)
    vanished = run.summary().loc["se", "mean"] > 2 * unit
    assert vanished == any("would fit far better" in warning for warning in run.warnings)
    assert vanished or not run.warnings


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
    # A ridge on columns this far from standard mixes very slowly, so only its start is tried.
    sizes = SIZES | {"warmup": 0, "draws": 20} if ridge else SIZES
    summary = lf.sample(model, table, store=tmp_path / "run", **sizes).summary()[-3:-1]
    assert (np.abs(summary["mean"] - truth[1:3]) < LIMIT * summary["sd"]).all()
    assert (summary["sd"] < truth[1:3] / 5).all() and (ridge or (summary["r_hat"] < 1.05).all())
