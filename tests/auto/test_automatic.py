"""Automatic conditionals against exact posteriors, on the kinds of model and summary that people bring."""

import numpy as np
import pytest
from bench import Bench
from internals.automatic import draw_data, hierarchical_model, posterior_of
from scipy import special, stats
from toys import NORMAL, errors, gaussian_posterior, mentions, normal_model

import lfgibbs_ray as lf
from benchmarks.hierarchical import make_targets

LIMIT = 4  # standard errors
ROWS = 5000
# A network's error near one observation is that of a fit with about this many coefficients.
NETWORK = 12


def distance(draws, grid, log_density):
    """Kolmogorov's, from the distribution on a fine grid."""
    cdf = np.cumsum(np.exp(log_density - log_density.max()))
    return np.abs(
        np.searchsorted(np.sort(draws.ravel()), grid, side="right") / draws.size - cdf / cdf[-1]
    ).max()


@pytest.mark.slow
def test_the_hierarchical_model_needs_no_updates():
    observed = draw_data(0, 0, 20)[0]
    bench, exact = Bench(hierarchical_model(20), observed, simulations=ROWS).run(), posterior_of(observed)
    moments = (np.hstack(list(values.values())) for values in (exact.mean, exact.sd))
    assert errors(bench.summary, *moments, ROWS, NETWORK) < LIMIT
    assert "log(mean(inverse(precision)))" in bench.fits["tau_x"].features
    assert set(bench.fits) == {"tau_x", "mu_u"} and not bench.plan.collapsed and not bench.warnings


@pytest.mark.slow
def test_the_errors_of_a_thousand_members_do_not_add_up_in_their_parents(tmp_path):
    targets, model = make_targets(6, 1000, 0), hierarchical_model(1000)
    run = lf.sample(model, targets.observed, store=tmp_path, address="inline", progress=False)
    for name in ("mu", "tau_mu"):
        own = run.summary().xs(name, level="parameter")
        shift = np.mean((own["mean"] - targets.mean[name][:, 0]) / targets.sd[name][:, 0])
        assert abs(shift) < 2 * own["approx_error"].mean() < 0.1


def test_strongly_correlated_parameters_mix_as_a_block_but_not_one_at_a_time():
    model = lf.Model({"a": stats.norm(), "b": stats.norm()}, lambda rng, a, b: {"x": rng.normal(a + b, 0.02)})
    exact = gaussian_posterior(np.eye(2), np.ones((1, 2)), 0.02**2, [1.0])
    bench = Bench(model, {"x": 1.0}).run(chains=4, draws=300)
    assert errors(bench.summary, *exact, ROWS) < LIMIT and bench.summary["ess"].min() > 800
    singly = Bench(model, {"x": 1.0}, [lf.Regression("a", ["b", "x"]), lf.Regression("b", ["a", "x"])])
    assert singly.run(chains=4, draws=300).summary["ess"].max() < 50


@pytest.mark.slow
def test_coefficients_that_are_confounded_with_a_plates_members_still_mix():
    dose = np.linspace(-1, 2, 12)
    model = lf.Model(
        {"base": stats.norm(), "slope": stats.norm(), "own": stats.norm()},
        lambda rng, base, slope, own, dose: {
            "y": rng.normal(base[:, None] + slope[:, None] * dose + own, 0.2)
        },
        [lf.Plate("site", 12, ["own", "y"], {"dose": dose})],
    )
    y = 0.5 - 0.7 * dose + np.random.default_rng(1).normal(size=12)
    bench = Bench(model, {"y": y}).run(chains=4, draws=300)
    exact = gaussian_posterior(np.eye(14), np.column_stack([np.ones(12), dose, np.eye(12)]), 0.04, y)
    assert bench.plan.collapsed and bench.summary["ess"].min() > 700
    assert errors(bench.summary, *exact, ROWS, NETWORK) < LIMIT


@pytest.mark.slow
def test_many_parameters_are_split_into_blocks_along_their_correlations():
    pairs = np.eye(14)[:7] + np.eye(14)[7:]
    model = lf.Model(
        {"theta": stats.norm(np.zeros(14))}, lambda rng, theta: {"x": rng.normal(theta @ pairs.T, 0.1)}
    )
    bench = Bench(model, {"x": np.ones(7)}, simulations=2000).run(chains=40, draws=30, warmup=3)
    blocks = [{index for _, index in block} for block in bench.plan.outer]
    assert len(blocks) > 1 and all(any({i, i + 7} <= block for block in blocks) for i in range(7))
    assert errors(bench.summary, *gaussian_posterior(np.eye(14), pairs, 0.01, np.ones(7)), 2000) < LIMIT


@pytest.mark.parametrize(
    ("prior", "simulate", "x", "log_likelihood", "grid"),
    [
        (
            stats.uniform(),
            lambda rng, t: rng.normal(t, 0.05),
            0.999,
            lambda t: stats.norm.logpdf(0.999, t, 0.05),
            np.linspace(0, 1, 4001),
        ),
        (
            stats.halfcauchy(),
            lambda rng, t: t * np.sqrt(rng.chisquare(5, len(t)) / 5),
            3.0,
            lambda t: stats.chi.logpdf(3, 5, scale=t / 5**0.5),
            np.linspace(0.01, 80, 40_000),
        ),
        (
            stats.norm(0.4, 1),
            lambda rng, t: rng.normal(t * t, 0.2),
            1.0,
            lambda t: stats.norm.logpdf(1, t * t, 0.2),
            np.linspace(-3, 3, 6001),
        ),
        (
            stats.randint(0, 6),
            lambda rng, t: rng.normal(t, 1),
            1.3,
            lambda t: stats.norm.logpdf(1.3, t, 1),
            np.arange(6),
        ),
        (
            stats.poisson(60),
            lambda rng, t: rng.binomial(t, 0.5),
            36,
            lambda t: stats.binom.logpmf(36, t, 0.5),
            np.arange(200),
        ),
        (
            stats.norm(),
            lambda rng, t: np.where(t > 0, rng.normal(t, 1), np.inf),
            0.0,
            lambda t: np.where(t > 0, -t * t / 2, -np.inf),
            np.linspace(-4, 4, 8001),
        ),
    ],
    ids=[
        "truth at a bound",
        "half-Cauchy",
        "two modes",
        "few integers",
        "many integers",
        "fails on one side",
    ],
)
@pytest.mark.slow
def test_draws_have_the_right_support_type_and_distribution(prior, simulate, x, log_likelihood, grid):
    model = lf.Model({"theta": prior}, lambda rng, theta: {"x": simulate(rng, theta)})
    draws = Bench(model, {"x": x}, simulations=10_000).run(warmup=0).draws["theta"]
    log_prior = prior.logpmf if grid.dtype.kind == "i" else prior.logpdf
    assert draws.dtype.kind == grid.dtype.kind and np.isfinite(log_prior(draws) + log_likelihood(draws)).all()
    # The simulations near the observation, about a tenth of them, are what a fit can go on.
    limit = stats.kstwo.isf(1e-3, 1000)
    assert (
        distance(draws, grid, log_prior(grid) + log_likelihood(grid))
        < limit
        < distance(draws, grid, log_prior(grid))
    )


@pytest.mark.slow
def test_a_shared_noise_scale_ties_two_parameters_together():
    """Neither is correlated with the other, yet both are near their summaries or neither is."""
    model = lf.Model(
        {"theta": stats.uniform(np.full(2, -5), 10)},
        lambda rng, theta: {"x": rng.normal(theta, rng.choice([1.0, 0.1], (len(theta), 1)))},
    )
    near = np.abs(Bench(model, {"x": [0.0, 0.0]}, simulations=20_000).run(warmup=0).draws["theta"]) < 0.3
    wide, narrow = (2 * special.ndtr(0.3 / sd) - 1 for sd in (1, 0.1))
    together, apart = (wide**2 + narrow**2) / 2, ((wide + narrow) / 2) ** 2
    assert abs(near.all(axis=-1).mean() - together) < LIMIT * 0.5 / np.sqrt(1000) < together - apart


def test_a_dirichlet_parameter_stays_on_its_simplex():
    model = lf.Model({"p": stats.dirichlet([1, 2, 3])}, lambda rng, p: {"counts": rng.multinomial(20, p)})
    bench, exact = Bench(model, {"counts": [6, 4, 10]}).run(warmup=0), stats.dirichlet([7, 6, 13])
    np.testing.assert_allclose(bench.draws["p"].sum(axis=-1), 1)
    assert errors(bench.summary, exact.mean(), np.sqrt(exact.var()), ROWS, NETWORK) < LIMIT


def untidy(rng, theta):
    x = rng.normal(theta, 1)
    counts = np.where(rng.random(len(x)) < 0.01, 1e9, rng.integers(11, size=len(x)))
    return {
        "tiny": x * 1e-12,
        "huge": x * 1e12,
        "twin": x * 1e12,
        "zero": 0 * x,
        "fixed": np.full(len(x), -0.087),
        "counts": counts,
    }


@pytest.mark.parametrize(
    "updates",
    [
        (),
        [lf.Regression("theta", family=lf.families.Linear())],
        [lf.Regression("theta", local=lf.Kernel(nearest=0.6))],
    ],
)
def test_untidy_summaries_give_the_clean_posterior(updates):
    observed = {
        "tiny": 1e-12,
        "huge": 1e12,
        "twin": 1e12,
        "zero": 0,
        "fixed": np.float32(-0.087),
        "counts": 4,
    }
    bench = Bench(normal_model(untidy), observed, updates).run(warmup=0)
    assert errors(bench.summary, 0.5, np.sqrt(0.5), ROWS / 2) < LIMIT and not bench.warnings


def test_counts_with_a_few_huge_values_still_inform():
    def spiky(rng, theta):
        return {"x": np.where(rng.random(len(theta)) < 0.02, 1e9, rng.binomial(10, theta))}

    bench = Bench(lf.Model({"theta": stats.uniform()}, spiky), {"x": 7}).run(warmup=0)
    exact = stats.beta(8, 4)
    assert errors(bench.summary, exact.mean(), exact.std(), ROWS, NETWORK) < LIMIT


@pytest.mark.parametrize("updates", [(), NORMAL])
@pytest.mark.parametrize("x", [30.0, 1e200])
def test_an_observation_far_outside_draws_a_warning_first(updates, x):
    bench = Bench(normal_model(), {"x": x}, updates, simulations=1000).run(chains=2, draws=10, warmup=0)
    assert bench.warnings[0].startswith("THE OBSERVATION LIES OUTSIDE") and mentions(
        bench, "visited states outside"
    )


def test_a_plate_with_no_summary_of_its_own_is_refused():
    model = lf.Model(
        {"level": stats.norm()},
        lambda rng, level: {"y": rng.normal(level)},
        [lf.Plate("group", 3, ["level"])],
    )
    with pytest.raises(lf.Error, match="none of the summaries"):
        Bench(model, {"y": [0, 0, 0]})


def test_well_separated_classes_in_a_large_plate_are_told_apart():
    model = lf.Model(
        {"kind": stats.bernoulli(0.5)},
        lambda rng, kind: {"y": rng.normal(7 * kind, 1)},
        [lf.Plate("cell", 200, ["kind", "y"])],
    )
    y = np.r_[np.linspace(-3, 1.5, 100), np.linspace(5.5, 10, 100)]  # odds of a million to one, or more
    bench = Bench(model, {"y": y}, simulations=2000).run(chains=10, draws=10, warmup=0)
    assert bench.fits["kind"].rows > 300_000 and (bench.draws["kind"] == (y > 3.5)).mean() > 0.999
