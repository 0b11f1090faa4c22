"""Every gradient against central differences of the density that the chains accept by."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from internals.automatic import density_with_curves
from internals.kernels import (
    Layout,
    Probes,
    Sites,
    TabulatedPriors,
    Transported,
    common_prior,
    exact_target,
    fitted_metric,
    fitted_sites,
)
from internals.learning import Simulated, fit_density
from scipy import special, stats

import lfgibbs_ray as lf

CHAINS = np.arange(3)
SIMULATORS = {
    "counts": lambda rng, a, b, x: [rng.poisson(b * np.exp(a * x))],
    "skewed": lambda rng, a, b, x: [np.sin(2 * a) + x + b * rng.gumbel(size=len(a))],
    "beyond a parent": lambda rng, a, b, x: [3 * a + rng.gamma(2, b / 4)],
    "censored": lambda rng, a, b, x: [np.maximum(rng.normal(a * x, b), 0)],
    "a long tail from 0": lambda rng, a, b, x: [rng.normal(np.arcsinh(a), b)],
    "a choice and a time": lambda rng, a, b, x: [
        rng.binomial(1, special.expit(a)),
        rng.lognormal(a * x, b / 2),
    ],
}


@pytest.mark.parametrize("kind", SIMULATORS)
def test_backpropagation_gives_a_learned_densitys_slopes(kind):
    rng = np.random.default_rng(0)
    a, b, x = rng.normal(0, 0.7, 20_000), rng.lognormal(0, 0.4, 20_000), rng.uniform(-1, 1, 20_000)
    if kind == "a long tail from 0":
        a = np.where(a < -1.4, 0, np.exp(2 * a))
    outputs = SIMULATORS[kind](rng, a, b, np.where(kind == "beyond a parent", 0, x))
    a = 3 * a if kind == "beyond a parent" else a
    matrix = np.column_stack([a, b, x, *outputs])
    simulated = Simulated(lambda: [matrix], matrix, len(a), len(outputs), [], known=[2])
    density = fit_density(simulated, np.zeros(len(outputs)), rng, rough=True)
    parents, seen = list(matrix.T[:3, None, :300]), list(matrix.T[3:, None, :300])
    for place, slopes in enumerate(density.parent_slopes(parents, seen, (0, 1))):
        up, down = (
            density.log_density([p + step * (at == place) for at, p in enumerate(parents)], seen)
            for step in (1e-3, -1e-3)
        )
        # The network is in single precision, and has kinks where its inputs are clipped.
        close = np.isclose(slopes, (up - down) / 2e-3, rtol=0.01, atol=0.01)
        assert close.mean() > 0.98 and not np.isclose(slopes, 0, atol=0.01).all()


def test_an_elements_slopes_also_go_through_its_curves():
    times, rng = np.linspace(0, 2, 12), np.random.default_rng(0)

    def decay(rng, height, rate):
        return {"y": rng.normal(height[:, None] * np.exp(-rate[:, None] * times), 0.2)}

    parameters = {"height": rng.normal(3, 1, 2000), "rate": rng.uniform(0, 1, 2000)}
    summaries = decay(rng, **parameters)
    model = lf.Model({"height": stats.norm(3, 1), "rate": stats.uniform()}, decay)
    density, request = density_with_curves(model, parameters, summaries)
    # Inputs are clipped at the edge of the simulations, which makes a kink. These points lie inside.
    some = {"height": rng.uniform(2, 4, 30), "rate": rng.uniform(0.1, 0.9, 30)}
    some |= decay(rng, **some)
    (slopes,) = density.answer(replace(asked := request(some), slopes_in=(0, 1)))
    curves_held = density.density.parent_slopes(density._all(asked.parents), asked.outputs, (0, 1))
    for name, slope, partial in zip(parameters, slopes, curves_held, strict=True):
        up, down = (density.answer(request(some | {name: some[name] + step}))[0] for step in (1e-3, -1e-3))
        assert np.isclose(slope, (up - down) / 2e-3, rtol=0.01, atol=0.01).mean() > 0.98
        assert np.isclose(partial, (up - down) / 2e-3, rtol=0.01, atol=0.01).mean() < 0.5


@pytest.mark.parametrize(
    ("prior", "slope"),
    [
        (stats.norm(np.full(2, 1e4), 30), lambda u: (1e4 - u) / 900),
        (stats.halfnorm(np.zeros(2), 5), lambda u: 1 - np.exp(2 * u) / 25),
        (stats.halfcauchy(np.zeros(2)), lambda u: -np.tanh(u)),
        (stats.beta(np.full(2, 2), 5), lambda u: 2 - 7 * special.expit(u)),
        (stats.norm([0, 1]), None),
    ],
)
def test_a_fixed_priors_slopes_come_from_a_table_unless_its_elements_differ(prior, slope):
    rows = lf.Rows(lambda rng, mean: {"y": stats.norm(mean)}, table := {"y": np.zeros(3)}, ["y"])
    model = lf.Model({"x": prior}, rows, derived={"mean": lambda x: x.sum(axis=-1)})
    layout = Layout(exact_target(model, table, {"y": "norm"}).levels)
    common, u = common_prior(layout.priors["x"]), np.linspace(-8, 8, 100).reshape(-1, 2)
    assert (common is None) == (slope is None)
    if common:
        tabulated = TabulatedPriors(layout, [(layout.priors["x"], common)])
        np.testing.assert_allclose(tabulated(u, {}, None), slope(u), rtol=0.01, atol=1e-3)


def every_kind_of_prior(members=5, coefficients=6):
    rng, rows = np.random.default_rng(0), 4 * members
    table = {"g": np.arange(rows) % members, "t": np.arange(rows) // members, "y": rng.poisson(3, rows)}
    table["x"], calls = rng.normal(size=(rows, coefficients)) / coefficients, []

    def rate(beta, x, pair, skewed, state, share, curve, t, k):
        calls.append(len(beta))
        level = pair[..., 0] + pair[..., 1] * t / 4 + np.log(skewed) + state + share[..., 0] + k / 5
        return np.exp(((beta * x).sum(axis=-1) + level + curve[:, 0, t]) / 3)

    priors = {
        "sd": stats.lognorm(0.3),
        "rho": stats.uniform(0.1, 0.7),
        "k": stats.randint(0, 3),
        "share": stats.dirichlet([3, 4, 5]),
        "local": stats.gamma(np.full(coefficients, 9), scale=0.1),
        "beta": lambda sd, local: stats.t(5, 0, sd[..., None] * local),
        "curve": lambda sd, rho: stats.multivariate_normal(np.zeros(4), sd * (rho + np.eye(4))),
        "pair": lambda sd, rho: stats.multivariate_normal([rho, 0], [[sd, rho * sd], [rho * sd, sd]]),
        "skewed": lambda sd, k: stats.gamma(5 + k, scale=sd / 5),
        "factor": lambda sd, rho: stats.lognorm(sd / 3, scale=rho),
        "shift": lambda sd, rho: stats.norm(rho, sd),
        "state": lambda last, rho: stats.norm(rho * last, 0.5),
    }
    plates = [
        lf.Plate("g", members, ["pair", "skewed"]),
        lf.Plate("t", 4, ["state"], previous={"last": "state"}, first={"state": stats.norm()}),
    ]
    rows = lf.Rows(lambda rng, rate: {"y": stats.poisson(rate)}, table, ["y"])
    return exact_target(
        lf.Model(priors, rows, plates, derived={"rate": rate}), table, {"y": "poisson"}
    ), calls


def transported_at(target, rng):
    layout = Layout(target.levels)
    tried, values = (target.graph.draw(rng, len(CHAINS)) for _ in range(2))
    probes = Probes(layout.coordinates(tried), CHAINS, {"k": tried["k"]}, np.full(layout.size, 1e-6))
    transported, shape = Transported(target, layout, probes), (3, layout.size)
    # Every coordinate is offered as a leader, so an effect that followed one too early would be found out.
    followed, loadings = np.arange(layout.size), rng.normal(size=(3, layout.size, layout.size)) / 3
    local = rng.normal(size=(*shape, layout.size))
    sites = Sites(rng.exponential(2, shape), rng.normal(size=shape), followed, loadings, local)
    return layout, transported, values, ({"k": values["k"]}, CHAINS, sites)


TARGET = every_kind_of_prior()[0]


@settings(max_examples=5)
@given(st.integers(0, 2**32 - 1))
def test_the_gradient_with_effects_carried_is_that_of_their_density(seed):
    layout, transported, values, given = transported_at(TARGET, rng := np.random.default_rng(seed))
    assert {effect.name for effect in transported.carried} == {
        "beta",
        "curve",
        "pair",
        "skewed",
        "factor",
        "shift",
    }

    def log_density(z):
        u = transported.slopes(z, *given).u
        return TARGET.total(values | layout.values(u), CHAINS, {}) + transported.standardise(u, *given)[1]

    z = transported.standardise(layout.coordinates(values), *given)[0]
    slopes = transported.slopes(z, *given)
    np.testing.assert_allclose(slopes.u, layout.coordinates(values), atol=1e-9)
    for span in layout.spans.values():
        step = np.zeros(z.shape)
        step[:, span] = 1e-5 * rng.normal(size=step[:, span].shape)
        exact = (log_density(z + step) - log_density(z - step)) / 2
        np.testing.assert_allclose(np.vecdot(slopes.gradient, step), exact, rtol=1e-3, atol=1e-8)


def test_the_jacobian_of_carrying_is_the_determinant():
    layout, transported, values, given = transported_at(TARGET, np.random.default_rng(0))
    u = layout.coordinates(values)
    z, log_jacobian = transported.standardise(u, *given)
    slopes = [
        (transported.standardise(u + step, *given)[0] - z) / 1e-7 for step in 1e-7 * np.eye(layout.size)
    ]
    np.testing.assert_allclose(-np.linalg.slogdet(np.swapaxes(slopes, 0, 1))[1], log_jacobian, atol=1e-4)


@pytest.mark.parametrize(("members", "coefficients"), [(5, 6), (50, 60)])
def test_a_whole_plate_is_nudged_at_once(members, coefficients):
    target, calls = every_kind_of_prior(members, coefficients)
    layout, transported, values, given = transported_at(target, np.random.default_rng(0))
    calls.clear()
    transported.slopes(transported.standardise(layout.coordinates(values), *given)[0], *given)
    assert all(effect.differences.count <= 2 for effect in transported.carried)
    # A log and a share are not linear in their coordinates, so this predictor has no single index.
    assert calls == [len(CHAINS) * (1 + coefficients + 7)]


def test_a_linear_predictor_takes_one_nudge_whatever_its_link():
    rng, calls = np.random.default_rng(0), []
    table = {"x": rng.normal(size=(30, 40)), "y": rng.binomial(1, 0.5, 30)}

    def chance(beta, k, x):
        calls.append(len(beta))
        return special.expit(k + (beta * x).sum(axis=-1))

    model = lf.Model(
        {"beta": stats.norm(np.zeros(40), 0.2), "k": stats.bernoulli(0.5)},
        lf.Rows(lambda rng, chance: {"y": stats.bernoulli(chance)}, table, ["y"]),
        derived={"chance": chance},
    )
    _, transported, values, given = transported_at(exact_target(model, table, {"y": "bernoulli"}), rng)
    calls.clear()
    gradient, beta = transported.slopes(values["beta"], *given).gradient, values["beta"]
    assert calls == [2 * len(CHAINS)]
    residuals = table["y"] - special.expit(values["k"][:, None] + beta @ table["x"].T)
    np.testing.assert_allclose(gradient, residuals @ table["x"] - beta / 0.04, atol=1e-3)


@given(st.integers(0, 2**32 - 1))
def test_the_metric_rounds_a_gaussian_from_draws_that_do_not_cover_it(seed):
    rng = np.random.default_rng(seed)
    root = np.linalg.qr(rng.normal(size=(5, 5)))[0] * [1, 1, 3, 10, 30] * rng.lognormal(0, 3, (5, 1))
    draws = rng.normal(size=(40, 5)) @ root.T
    metric = fitted_metric(draws[None], -np.linalg.solve(root @ root.T, draws.T).T[None], np.ones(5))
    sds = np.linalg.svd(np.linalg.solve(metric.velocity(np.eye(5)).T, root), compute_uv=False)
    assert 1 / 1.5 < sds.min() <= sds.max() < 1.5


@settings(max_examples=5)
@given(st.integers(0, 2**32 - 1))
def test_a_site_follows_the_enclosing_member_and_the_spline_but_not_a_crossed_plate(seed):
    rng, rows = np.random.default_rng(seed), np.arange(24)
    table = {
        "nest": rows // 4,
        "wood": rows // 12,
        "year": rows % 3,
        "x": rng.normal(size=24),
        "y": 0.0 * rows,
    }
    priors = {name: lambda sd: stats.norm(0, sd) for name in ("by_nest", "by_wood", "by_year", "slope")}
    plates = [lf.Plate(name, np.unique(table[name]), [f"by_{name}"]) for name in ("nest", "wood", "year")]
    model = lf.Model(
        priors | {"sd": stats.lognorm(0.3)},
        lf.Rows(lambda rng, mean: {"y": stats.norm(mean, 3)}, table, ["y"]),
        plates,
        derived={"mean": lambda by_nest, by_wood, by_year, slope, x: by_nest + by_wood + by_year + slope * x},
    )
    layout = Layout((target := exact_target(model, table, {"y": "norm"})).levels)
    u = layout.coordinates(target.graph.draw(rng, 200))
    transported = Transported(target, layout, Probes(u[:3], CHAINS, {}, np.full(layout.size, 1e-6)))
    assert [effect.name for effect in transported.carried] == ["slope", "by_wood", "by_year", "by_nest"]
    nests, wood, slope = (u[:, layout.spans[name]] for name in ("by_nest", "by_wood", "slope"))
    # These pulls are those of a Gaussian site, so the fit must give them back.
    pulls, b = np.zeros(u.shape), 0.3 - 0.4 * np.repeat(wood, 3, axis=1) + slope * rng.uniform(-0.3, 0.3, 6)
    pulls[:, layout.spans["by_nest"]] = b - 0.5 * nests
    centred = (part[None] - part.mean(axis=0) for part in (u, pulls))
    sites = fitted_sites(transported.leaders, *centred, u.mean(axis=0)[None], pulls.mean(axis=0)[None])
    precision, shift = sites.at(transported.leaders[-1], u, np.zeros(200, int))
    assert transported.leaders[-1].local.shape == (6, 1)
    np.testing.assert_allclose(precision, 0.5, atol=1e-6)
    np.testing.assert_allclose(shift, b, atol=1e-6)
