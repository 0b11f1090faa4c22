"""The moves under a likelihood that is known, so that only Monte Carlo error is left."""

import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from internals.kernels import (
    GLOBAL,
    Curvature,
    Levels,
    Sampler,
    Target,
    Term,
    better_steps,
    choosing,
    flat_rows,
    geometry,
    hopeful_chains,
    known_rows,
    members,
    outer,
    rerouted,
    summarise,
)
from scipy import special, stats
from toys import errors, gaussian_posterior, grid_moments

import lfgibbs_ray as lf

LIMIT, CHAINS, DRAWS = 4.5, 8, 150  # standard errors, for the worst of dozens


def normal(rng, mean):
    return {"y": rng.normal(mean)}


def unit_normal(y):
    return lambda mean: np.nan_to_num(-0.5 * (y - mean) ** 2)


def chains(model, log_likelihood, draws=DRAWS, warmup=70):
    """A summary of every parameter, in the order of the priors."""
    graph, rng, kept = model._graph, np.random.default_rng(0), []

    sampler = Sampler(graph, graph.priors, known_rows(graph, log_likelihood))
    with np.errstate(all="ignore"):
        values, state = sampler.init(rng, sampler.explore(rng, graph.draw, CHAINS, {}))
        for sweep in range(warmup + draws):
            values, state = sampler.step(rng, values, state, sweep, warmup)
            kept.append(values)
    matrix = np.stack(
        [np.hstack([flat_rows(s[name]) for name in graph.declared]) for s in kept[warmup:]], axis=1
    )
    return pd.DataFrame({name: value[0] for name, value in summarise(matrix[:, :, None]).items()})


def assert_exact(summary, mean, sd, share=0.25):
    assert errors(summary, np.asarray(mean), np.asarray(sd), np.inf) < LIMIT
    assert summary["ess"].min() > share * CHAINS * DRAWS


def test_crossed_nested_unequal_and_empty_groups_mix_and_are_exact():
    rng = np.random.default_rng(1)
    school, room, item = np.array([0, 0, 1, 1, 1, 2]), rng.integers(5, size=90), rng.integers(4, size=90)
    table = {"room": room, "item": item, "x": rng.normal(2000, 1, 90), "y": rng.normal(3, 2, 90)}
    model = lf.Model(
        {
            "a": stats.norm(0, 1000),
            "b": stats.norm(0, 1),
            "top": stats.norm(0, 2),
            "inner": lambda top: stats.norm(top, 0.5),
            "ease": stats.norm(0, 3),
        },
        lf.Rows(normal, table, ["y"]),
        [
            lf.Plate("school", 3, ["top"]),
            lf.Plate("room", 6, ["inner"], within={"school": school}),
            lf.Plate("item", 4, ["ease"]),
        ],
        derived={"mean": lambda a, b, x, inner, ease: a + b * x + inner + ease},
    )
    loads = np.diag([1000, 1, *[2] * 3, *[0.5] * 6, *[3] * 4]).astype(float)
    loads[5 + np.arange(6), 2 + school] = 2
    design = np.column_stack([np.ones(90), table["x"], np.zeros((90, 3)), np.eye(6)[room], np.eye(4)[item]])
    assert_exact(
        chains(model, unit_normal(table["y"])), *gaussian_posterior(loads @ loads.T, design, 1, table["y"])
    )


SCHOOLS = {
    "school": range(8),
    "y": np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
    "se": np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
}


def funnel():
    model = lf.Model(
        {
            "mu": stats.norm(0, 5),
            "log_tau": stats.norm(0, 2),
            "theta": lambda mu, log_tau: stats.norm(mu, np.exp(log_tau)),
        },
        lf.Rows(lambda rng, theta, se: {"y": rng.normal(theta, se)}, SCHOOLS, ["y"]),
        [lf.Plate("school", 8, ["theta"])],
    )
    mu, log_tau = np.meshgrid(np.linspace(-20, 25, 300), np.linspace(-10, 6, 300))
    marginal = stats.norm.logpdf(
        SCHOOLS["y"], mu[..., None], np.hypot(np.exp(log_tau)[..., None], SCHOOLS["se"])
    )
    exact = grid_moments(marginal.sum(axis=-1) - mu**2 / 50 - log_tau**2 / 8, mu, log_tau)
    return chains(model, lambda theta, se: -0.5 * ((SCHOOLS["y"] - theta) / se) ** 2), exact


def test_steps_across_a_cliff_keep_an_inverse_while_other_chains_go_on_adapting():
    """However short the step, a cliff bends as much. The second chain's are along the axes, and harmless."""
    gaussian = SimpleNamespace(
        steps={GLOBAL: np.tile(np.eye(3), (2, 1, 1))},
        levels=SimpleNamespace(plates=[]),
        stencils=SimpleNamespace(direct=[0, 1, 2]),
    )
    cliffs = Curvature(np.zeros((2, 3)), np.eye(3) + 1e4 * np.array([np.ones((3, 3)), np.diag([1, 0, 0])]))
    for _ in range(40):
        gaussian.steps = better_steps(gaussian, cliffs)[0]
    oblique, plain = gaussian.steps[GLOBAL]
    np.testing.assert_allclose(np.linalg.inv(oblique) @ oblique, np.eye(3), atol=1e-4)
    np.testing.assert_allclose(np.diagonal(plain), [0.05**40, 1, 1])


def test_a_funnel_mixes_down_to_its_tip():
    summary, exact = funnel()
    assert_exact(summary[:2], *exact)


def test_the_comparison_fails_proposals_that_ignore_their_reference(monkeypatch):
    def without_reference(*arguments, propose=members.propose):
        candidates, log_reference = propose(*arguments)
        return candidates, 0 * log_reference

    for module in (geometry, members):
        monkeypatch.setattr(module, "propose", without_reference)
    summary, exact = funnel()
    assert errors(summary[:2], *exact, np.inf) > LIMIT


def test_correlated_effects_and_their_covariance_are_exact():
    """The effects are all but seen, so the covariance's posterior is the conjugate one."""
    effects = np.random.default_rng(2).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 12)
    table = {"g": np.repeat(range(12), 2), "k": np.tile([0, 1], 12), "y": effects.ravel()}
    model = lf.Model(
        {
            "cov": stats.invwishart(4, np.eye(2)),
            "pair": lambda cov: stats.multivariate_normal(np.zeros(2), cov),
        },
        lf.Rows(normal, table, ["y"]),
        [lf.Plate("g", 12, ["pair"])],
        derived={"mean": lambda pair, k: np.where(k, pair[..., 1], pair[..., 0])},
    )
    exact = stats.invwishart(16, np.eye(2) + effects.T @ effects)
    summary = chains(model, lambda mean: -0.5e6 * (table["y"] - mean) ** 2, draws=100)[:4]
    assert (
        np.abs((summary["mean"] - exact.mean().ravel()) / np.sqrt(exact.var().ravel() / summary["ess"])).max()
        < LIMIT
    )
    assert summary["ess"].min() > 200


def test_a_simplex_and_a_moving_support_are_exact():
    y = np.repeat([0, 1, 2], [7, 2, 0])
    model = lf.Model(
        {"p": stats.dirichlet([1, 2, 3]), "top": stats.uniform(), "under": lambda top: stats.uniform(0, top)},
        lf.Rows(lambda rng, p: {}, {"y": y}, ["y"]),
    )
    exact = stats.dirichlet([8, 4, 3])
    moments = np.r_[exact.mean(), 0.5, 0.25], np.sqrt(np.r_[exact.var(), 1 / 12, 1 / 9 - 1 / 16])
    assert_exact(chains(model, lambda p: np.log(p[:, 0, y])), *moments)


def test_integers_are_exact_where_listed_and_where_unbounded():
    y, group = np.array([31, 28, 35, 4, 6, 3]), np.repeat([0, 1], 3)
    model = lf.Model(
        {"k": stats.randint(1, 5), "size": stats.nbinom(2, 0.03)},
        lf.Rows(lambda rng, k, size: {}, {"g": group, "y": y}, ["y"]),
        [lf.Plate("g", 2, ["size"])],
    )
    grid = np.meshgrid(np.arange(1, 5), np.arange(300), np.arange(80), indexing="ij")
    logs = sum(
        stats.binom.logpmf(count, grid[1 + g], (grid[0] + 9) / 20) for count, g in zip(y, group, strict=True)
    )
    exact = grid_moments(logs + sum(stats.nbinom.logpmf(size, 2, 0.03) for size in grid[1:]), *grid)
    assert_exact(chains(model, lambda k, size: stats.binom.logpmf(y, size, (k + 9) / 20)), *exact, share=0.1)


def test_a_hidden_trend_with_a_gap_and_its_step_size_are_exact():
    rng, length = np.random.default_rng(3), 60
    seen = np.r_[0:20, 35:length]
    y = (rng.normal(0, 0.3, length).cumsum() + rng.normal(size=length))[seen]
    model = lf.Model(
        {"log_step": stats.norm(-1, 1), "mean": lambda last, log_step: stats.norm(last, np.exp(log_step))},
        lf.Rows(normal, {"t": seen, "y": y}, ["y"]),
        [lf.Plate("t", length, ["mean"], previous={"last": "mean"}, first={"mean": stats.norm(0, 5)})],
    )
    logs, parts = [], []
    for log_step in (grid := np.linspace(-6, 2, 120)):
        prior = 25 + np.exp(2 * log_step) * np.minimum.outer(range(length), range(length))
        marginal = stats.multivariate_normal(cov=prior[np.ix_(seen, seen)] + np.eye(len(seen))).logpdf(y)
        mean, sd = gaussian_posterior(prior, np.eye(length)[seen], 1, y)
        logs.append(marginal - (log_step + 1) ** 2 / 2)
        parts.append([np.r_[log_step, mean], np.r_[log_step, mean] ** 2 + np.r_[0, sd] ** 2])
    mean, square = np.average(parts, axis=0, weights=special.softmax(logs))
    assert len(grid) and np.isfinite(mean).all()
    assert_exact(chains(model, unit_normal(y)), mean, np.sqrt(square - mean**2))


def test_hidden_states_with_two_lags_are_exact_in_short_runs(monkeypatch):
    monkeypatch.setattr(members.SeriesState, "run_length", 5)
    y = np.random.default_rng(4).normal(size=20)
    previous, first = {"last": "mean", "before": "last"}, {"mean": stats.norm()}
    model = lf.Model(
        {"mean": lambda last, before: stats.norm(0.6 * last - 0.5 * before, 1)},
        lf.Rows(normal, {"t": range(20), "y": y}, ["y"]),
        [lf.Plate("t", 20, ["mean"], previous=previous, first=first)],
    )
    whitening = np.eye(20) + (np.arange(20) > 1)[:, None] * (0.5 * np.eye(20, k=-2) - 0.6 * np.eye(20, k=-1))
    exact = gaussian_posterior(np.linalg.inv(whitening.T @ whitening), np.eye(20), 1, y)
    assert_exact(chains(model, unit_normal(y)), *exact)


@pytest.mark.parametrize("lag", ["last", "before"])
def test_hidden_integers_are_exact(lag):
    y = np.array([0.9, 0.2, 1.4, -0.5, 0.1, 0.6, 1.1, -0.2])
    prior = {
        "last": lambda last: stats.bernoulli(0.1 + 0.7 * last),
        "before": lambda before: stats.bernoulli(0.1 + 0.7 * before),
    }
    plate = lf.Plate(
        "t", 8, ["mean"], previous={"last": "mean", "before": "last"}, first={"mean": stats.bernoulli(0.5)}
    )
    model = lf.Model({"mean": prior[lag]}, lf.Rows(normal, {"t": range(8), "y": y}, ["y"]), [plate])
    paths, steps = np.array(list(itertools.product([0, 1], repeat=8))), 1 + (lag == "before")
    logs = stats.bernoulli.logpmf(paths[:, steps:], 0.1 + 0.7 * paths[:, :-steps]).sum(axis=1) - 0.5 * (
        (y - paths) ** 2
    ).sum(axis=1)
    assert_exact(chains(model, unit_normal(y)), *grid_moments(logs, *paths.T), share=0.1)


def walk_target(y):
    model = lf.Model(
        {"step": stats.halfnorm(), "mean": lambda last, step: stats.norm(last, step)},
        lf.Rows(normal, {"t": np.arange(len(y)), "y": y}, ["y"]),
        [lf.Plate("t", len(y), ["mean"], previous={"last": "mean"}, first={"mean": stats.norm(0, 5)})],
    )
    graph = model._graph
    links = graph.scope.row_links(graph.parents)
    term = Term(
        None, len(y), frozenset(graph.simulated), links, lambda v, chain_ids: unit_normal(y)(v["mean"])
    )
    return Target(graph, Levels(graph, graph.priors), term)


def test_a_chain_at_the_tip_of_a_funnel_is_given_up_though_it_is_highest():
    rng = np.random.default_rng(0)
    y = 3.5 * np.sin(np.arange(40) / 4)
    steps = np.array([[2.0], [1e-3]]).repeat(30, axis=1)
    means = np.stack([y + rng.normal(0, 0.8, (30, 40)), rng.normal(0, 5e-4, (30, 40))])
    target, last = walk_target(y), {"step": steps[:, -1], "mean": means[:, -1]}
    assert target.total(last, np.arange(2), {}).argmax() == 1
    assert hopeful_chains(target, {"step": steps, "mean": means}).tolist() == [0]


def test_a_path_that_has_gone_round_its_rows_is_rerouted():
    y = 10 * np.sin(np.arange(60) / 5)
    astray = {"step": np.full(3, 2.0), "mean": np.tile(np.where(y > 8, -y, y), (3, 1))}
    found = rerouted(walk_target(y), np.random.default_rng(0), astray)
    assert np.abs(found["mean"] - y).max() < LIMIT < np.abs(astray["mean"] - y).max()


@pytest.mark.parametrize("simulates", [True, False])
def test_a_path_that_ignores_a_row_finds_a_crash_deeper_than_any_of_its_states(simulates, monkeypatch):
    """Ricker's population, seen through counts. A learned density limits what one row can cost, as here."""
    y = np.array([8, 241, 0, 0, 0, 0, 0, 26, 68])
    plate = lf.Plate("t", 9, ["x"], previous={"last": "x"}, first={"x": stats.norm()})
    rows = lf.Rows(lambda rng, x: {"y": rng.poisson(10 * np.exp(x))}, {"t": np.arange(9), "y": y}, ["y"])
    graph = lf.Model({"x": lambda last: stats.norm(3.8 + last - np.exp(last), 0.3)}, rows, [plate])._graph
    term = known_rows(graph, lambda x: np.maximum(stats.poisson.logpmf(y, 10 * np.exp(x)), -30))
    monkeypatch.setattr(choosing, "_MOST_TRIES", choosing._MOST_TRIES * simulates)
    astray = {"x": np.tile([-0.2, 2.7, -8.4, -4.7, -1.0, 1.9, -1.2, 1.2, 1.8], (8, 1))}
    with np.errstate(all="ignore"):
        found = rerouted(Target(graph, Levels(graph, ["x"]), term), np.random.default_rng(0), astray)
    assert (found["x"][:, 2] < -12).any() == simulates


@pytest.mark.parametrize("short_steps", [True, False])
def test_a_chain_does_not_stick_in_a_long_tail_among_many_parameters(short_steps, monkeypatch):
    if not short_steps:
        monkeypatch.setattr(outer, "_SHARES_OF_SHORT_STEPS", (0, 0))
    # Eleven parameters are Gaussian, and the last has an exponential left tail.
    priors = {"others": stats.norm(np.zeros(11)), "mean": stats.norm(0, 100)}
    graph = lf.Model(priors, lf.Rows(normal, {"y": [0.0]}, ["y"]))._graph
    sampler = Sampler(graph, graph.priors, known_rows(graph, lambda mean: 2 * mean - np.exp(mean)))
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        values, state = sampler.init(rng, sampler.explore(rng, graph.draw, CHAINS, {}))
        for sweep in range(400):
            if sweep == 100:
                values = {"others": np.zeros((CHAINS, 11)), "mean": np.full(CHAINS, -16.0)}
            values, state = sampler.step(rng, values, state, sweep, 100)
    assert state.paths is None
    assert (values["mean"] != -16).all() == (np.median(values["mean"]) > -12) == short_steps
