"""Every kind of update against an exact posterior."""

import numpy as np
import pytest
from bench import Bench
from internals.updates import leave_simulations_unweighted
from scipy import stats
from toys import (
    GROUPS,
    NORMAL,
    Y,
    errors,
    gaussian_posterior,
    group_model,
    group_posterior,
    mentions,
    noisy,
    normal_model,
)

import lfgibbs_ray as lf

ROWS = 20_000
LIMIT = 4  # standard errors


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({}, ROWS),
        ({"residuals": "empirical"}, ROWS),
        ({"transform": "prior"}, ROWS),
        ({"kernel": lf.Kernel(nearest=8000)}, 7000),
        ({"kernel": lf.Kernel("epanechnikov", nearest=0.5, on=lambda y: y.mean(axis=1))}, 7000),
        ({"kernel": lf.Kernel("gaussian", bandwidth=1.0)}, 5000),
        ({"local": lf.Kernel(nearest=3000), "max_rows": 1}, 3000),
        ({"family": lf.families.Boosted()}, 5000),
    ],
)
def test_a_plates_regression_gives_the_exact_posterior(options, rows):
    bench = Bench(group_model(), Y, [lf.Regression("level", ["mu", "y"], **options)], simulations=ROWS).run()
    assert errors(bench.summary, *group_posterior(Y["y"]), rows) < LIMIT
    assert not bench.warnings


def test_the_comparison_fails_a_regression_that_leaves_out_a_parent():
    bench = Bench(group_model(), Y, [lf.Regression("level", ["y"])], simulations=ROWS).run()
    assert errors(bench.summary, *group_posterior(Y["y"]), ROWS) > LIMIT
    assert mentions(bench, "members are not independent")


@pytest.mark.parametrize("proposal", [1.0, lambda mu, y: stats.norm((mu + y) / 2 + 0.3, 1.2)])
def test_abc_pass_gives_the_exact_abc_posterior(proposal):
    update = lf.AbcPass("level", ["y"], tolerance=0.2, proposal=proposal)
    bench = Bench(group_model(), Y, [update]).run(chains=300, warmup=300, draws=300)
    assert errors(bench.summary, *group_posterior(Y["y"]), np.inf) < LIMIT
    hits, trials = bench.tallies["accepted/level"][0]
    assert 0.03 < hits / trials < 0.2


def test_weights_correct_for_a_proposal(monkeypatch):
    proposal = {"theta": stats.norm(1, 1.5)}
    bench = Bench(normal_model(), {"x": 1.0}, NORMAL, proposal=proposal, simulations=ROWS).run()
    assert errors(bench.summary, 0.5, np.sqrt(0.5), bench.fits["theta"].effective_rows) < LIMIT
    leave_simulations_unweighted(monkeypatch)
    unweighted = Bench(normal_model(), {"x": 1.0}, NORMAL, proposal=proposal, simulations=ROWS).run()
    assert errors(unweighted.summary, 0.5, np.sqrt(0.5), ROWS) > LIMIT


def test_a_proposal_for_what_is_conditioned_on_costs_no_rows():
    bench = Bench(group_model(), Y, GROUPS, proposal={"mu": stats.norm(1, 0.7)}, simulations=ROWS).run()
    assert bench.fits["level"].effective_rows == pytest.approx(bench.fits["level"].rows)
    assert errors(bench.summary, *group_posterior(Y["y"]), ROWS) < LIMIT


def test_the_simulator_never_sees_a_value_that_the_prior_rules_out():
    def strict(rng, theta):
        assert (theta > 0).all()
        return noisy(rng, theta)

    model = lf.Model({"theta": stats.expon()}, strict)
    bench = Bench(model, {"x": 1.0}, NORMAL, proposal={"theta": stats.norm(1, 2)})
    assert 0.6 * 5000 < bench.simulations.rows < 0.8 * 5000


CHILD = np.array([0.4, 2.5, -1.0, 3.0])


def pinned(priors, child=CHILD, **sizes):
    """The child is held at known values, so its parent's draws show one full conditional."""
    model = lf.Model(priors, lambda rng, child: {"x": rng.normal(child.sum(axis=1))})
    fix = lf.Exact("child", lambda rng, x: np.broadcast_to(child, (len(x), *child.shape)))
    return Bench(model, {"x": 0.0}, [fix], simulations=500).run(**sizes)


@pytest.mark.parametrize(
    ("prior", "child", "grid"),
    [
        (
            stats.halfcauchy(),
            lambda top: stats.norm(0, top[:, None] * np.ones(4)),
            np.linspace(0.01, 200, 200_000),
        ),
        (
            stats.norm(0, 1e4),
            lambda top: stats.norm(top[:, None], np.full(4, 0.01)),
            np.linspace(1.1, 1.4, 5000),
        ),
        (
            stats.norm(-8, 0.5),
            lambda top: stats.norm(top[:, None], np.full(4, 0.5)),
            np.linspace(-3, 2, 5000),
        ),
        (
            stats.uniform(3, 6),
            lambda top: stats.uniform(-top[:, None], 2 * top[:, None] * np.ones(4)),
            np.linspace(3, 9, 9000),
        ),
        (stats.poisson(3), lambda top: stats.norm(top[:, None], np.full(4, 2.0)), np.arange(40)),
    ],
    ids=["half-Cauchy", "vague", "far tail", "moving support", "integer"],
)
def test_a_parameter_outside_the_simulator_is_updated_exactly(prior, child, grid):
    bench = pinned({"top": prior, "child": child}, warmup=100)
    log_prior = prior.logpmf(grid) if grid.dtype.kind == "i" else prior.logpdf(grid)
    log_density = log_prior + child(grid).logpdf(CHILD).sum(axis=1)
    draws, weights = bench.draws["top"][:, ::10].ravel(), np.exp(log_density - log_density.max())
    reference = np.random.default_rng(0).choice(grid, 20_000, p=weights / weights.sum())
    assert stats.ks_2samp(draws, reference).pvalue > 1e-4
    assert stats.ks_2samp(draws, prior.rvs(20_000, random_state=0)).pvalue < 1e-4
    assert draws.dtype.kind == grid.dtype.kind


@pytest.mark.filterwarnings("error:Some rows of `p` do not sum to 1")
@pytest.mark.slow
def test_a_dirichlet_outside_the_simulator_is_updated_exactly():
    priors = {"top": stats.dirichlet([1, 2, 3]), "child": lambda top: stats.multinomial(10, top)}
    summary = pinned(priors, child=np.array([7, 2, 1]), chains=8, draws=120).summary[:3]
    exact = stats.dirichlet([8, 4, 4])
    assert errors(summary, exact.mean(), np.sqrt(exact.var()), np.inf) < LIMIT


def test_nested_plates_and_member_hyperparameters_are_updated_exactly():
    region = np.array([0, 0, 1])
    model = lf.Model(
        {
            "top": stats.norm(0, 1),
            "middle": lambda top, region: stats.norm(top[:, region], 1),
            "level": lambda middle: stats.norm(middle, 1),
        },
        lambda rng, level: {"y": rng.normal(level, 1)},
        [lf.Plate("area", 2, ["top"]), lf.Plate("group", 3, ["middle", "level", "y"], {"region": region})],
    )
    bench = Bench(model, Y, [lf.Regression("level", ["middle", "y"])], simulations=ROWS).run()
    loads = np.block(
        [
            [np.eye(2), np.zeros((2, 6))],
            [np.eye(2)[region], np.eye(3), np.zeros((3, 3))],
            [np.eye(2)[region], np.eye(3), np.eye(3)],
        ]
    )
    assert errors(bench.summary, *gaussian_posterior(loads @ loads.T, np.eye(8)[5:], 1, Y["y"]), ROWS) < LIMIT


def test_failed_simulations_leave_the_posterior_right_for_every_parameter():
    """Failures grow likelier with the level. Having succeeded is part of what was observed."""

    def fragile(rng, level):
        return {
            "y": np.where(rng.random(level.shape) < np.exp(-(level**2) / 8), rng.normal(level, 1), np.nan)
        }

    model = lf.Model(group_model().priors, fragile, group_model().plates)
    bench = Bench(model, Y, GROUPS, simulations=ROWS).run()
    design = np.vstack([np.eye(4)[1:], np.eye(4)[1:] / 2])
    exact = gaussian_posterior(1 + np.diag([0, 1, 1, 1]), design, 1, [*Y["y"], 0, 0, 0])
    assert errors(bench.summary, *exact, bench.simulations.rows) < LIMIT
    assert errors(bench.summary, *group_posterior(Y["y"]), bench.simulations.rows) > LIMIT


def test_chains_start_in_modes_by_their_weights():
    """No single update can cross between θ = (1, 1) and θ = (−1, −1)."""
    prior = stats.norm(0.2, 1)
    model = lf.Model(
        {"a": prior, "b": prior},
        lambda rng, a, b: {"gap": rng.normal(a - b, 0.1), "size": rng.normal(a * b, 0.1)},
    )
    updates = [
        lf.Regression("a", ["b"], local=lf.Kernel(nearest=100), kernel=lf.Kernel(nearest=0.01)),
        lf.Regression("b", ["a"], local=lf.Kernel(nearest=100), kernel=lf.Kernel(nearest=0.01)),
    ]
    bench = Bench(model, {"gap": 0.0, "size": 1.0}, updates, simulations=200_000).run(
        chains=600, warmup=2, draws=8
    )
    share = 1 / (1 + np.exp(2 * (prior.logpdf(-1) - prior.logpdf(1))))
    assert (
        abs((bench.draws["a"][:, -1] > 0).mean() - share)
        < LIMIT * np.sqrt(share * (1 - share) / 600)
        < share - 0.5
    )


def test_a_parent_never_leaves_its_child_outside_the_support():
    model = lf.Model(
        {"top": stats.uniform(0, 2), "under": lambda top: stats.uniform(0, top)},
        lambda rng, top, under: {"x": rng.normal(top + under, 0.5)},
    )
    bench = Bench(
        model, {"x": 2.0}, [lf.Regression("under", ["top", "x"]), lf.Regression("top", ["under", "x"])]
    ).run()
    assert (bench.draws["under"] < bench.draws["top"]).all() and (bench.draws["top"] < 2).all()


@pytest.mark.parametrize(
    ("update", "message"),
    [
        (lf.Regression("level", ["nope"]), "'nope', which is unknown"),
        (lf.Regression("level", lambda level: level), "'level', which is unknown"),
        (lf.Regression("level", lambda y: y.mean(axis=1)), "keepdims"),
        (lf.Regression(["level", "mu"], ["y"]), "mixes plates"),
        (lf.Regression("level", ["y"], lf.families.Logistic()), "is for integers"),
        (lf.Regression("level", ["y"], lf.families.Gamma()), "needs a positive parameter"),
        (lf.Regression("level", ["y"], kernel=lf.Kernel(bandwidth=1e-9)), "only 0 rows"),
        (lf.Exact("level", lambda rng, mu: mu), r"Expected \(\d+, 3\)"),
        (lf.Exact("level", lambda rng, y: y * np.inf), "outside the prior's support"),
        (lf.Exact("level", lambda rng, y: 1 / 0), "ZeroDivisionError"),
    ],
)
def test_a_faulty_update_is_named(update, message):
    with pytest.raises(lf.Error, match=message):
        Bench(group_model(), Y, [update], simulations=300).run(chains=2)


def test_a_bound_of_the_prior_does_not_tilt_a_line():
    """Away from the bounds θ ~ N(x, 1). Least squares on all rows would give the slope 400 / 412."""
    model = lf.Model({"theta": stats.uniform(0, 20)}, noisy)
    bench = Bench(model, {"x": 5.0}, NORMAL, simulations=100_000)
    slope = bench.conditionals["theta"].fits[0]["coefficients"][0, 1, 0]
    assert abs(slope - 1) < LIMIT / np.sqrt(60_000 * 13**2 / 12) < 1 - 400 / 412
