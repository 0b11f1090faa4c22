"""Summaries with many elements: raw replicates, curves and series."""

import json

import numpy as np
import pytest
from bench import Bench
from hypothesis import given
from hypothesis import strategies as st
from internals.automatic import (
    Evaluator,
    Shapes,
    build_schema,
    call_simulator,
    evaluate,
    find_statistics,
    fitted_elements,
    from_json,
    per_simulation,
    readable,
    series_features,
    to_json,
)
from scipy import stats
from toys import errors, gaussian_posterior, grid_moments

import lfgibbs_ray as lf

LIMIT, ROWS, NETWORK = 4, 5000, 12  # as in test_automatic.py
PRIORS = {"a": stats.norm(), "b": stats.lognorm(0.5)}
X = np.linspace(-1, 2, 20)


def found_for(simulate, plates=(), seed=0, priors=PRIORS):
    graph, rng = lf.Model(priors, simulate, plates)._graph, np.random.default_rng(seed)
    values = graph.draw(rng, 2000)
    values |= call_simulator(graph, rng, values)
    schema = build_schema(
        graph, Shapes({name: value.shape[1:] for name, value in values.items() if name not in priors})
    )
    found = json.loads(json.dumps(find_statistics(graph, schema, values)))["y"]
    assert all(
        readable(graph, schema, feature)
        for feature in from_json(found["full"] + found["raw"], found["shared"])
    )
    return found["replicates"], [
        readable(graph, schema, feature) for feature in from_json(found["brief"], found["shared"])
    ]


def sample(rng, a, b, count=20):
    return {"y": rng.normal(a[:, None], b[:, None], (len(a), count))}


def line(rng, a, b):
    return {"y": rng.normal(a[:, None] * X, b[:, None])}


def walk(rng, a, b):
    return {"y": sample(rng, a, b)["y"].cumsum(axis=1)}


def moving_average(rng, a, b):
    noise = sample(rng, a, b, 21)["y"]
    return {"y": noise[:, 1:] + 0.3 * noise[:, :-1]}


@given(st.integers(0, 2**32 - 1), st.integers(4, 30), st.floats(0, 1))
def test_statistics_are_numpys(seed, size, level):
    y = np.random.default_rng(seed).normal(size=(3, 2 * size))
    even, odd = (("elements", "y", start, 2 * size, 2) for start in (0, 1))
    kinds = [("average", even), ("deviation", even), ("quantile", even, level)]
    kinds += [("correlation", even, odd), ("slope", even, 0, odd), ("scatter", even, odd)]
    for row, own in zip(y, per_simulation(lf.Model(PRIORS, sample)._graph, {"y": y}, kinds), strict=True):
        u, v = row[::2], row[1::2]
        fit = stats.linregress(v, u)
        expected = [u.mean(), u.std(), np.quantile(u, level), np.arctanh(fit.rvalue), fit.slope]
        np.testing.assert_allclose(own, [*expected, (u - fit.slope * v).std()], atol=1e-7)


@given(st.integers(0, 2**32 - 1), st.integers(3, 40))
def test_replicates_are_recognised(seed, count):
    assert found_for(lambda rng, a, b: sample(rng, a, b, count), seed=seed) == (
        True,
        ["average(y)", "deviation(y)"],
    )


@pytest.mark.parametrize(("axis", "first"), [(1, "average(y[0:6])"), (2, "average(y[0:12:2])")])
def test_replicates_of_two_coordinates_are_recognised_in_either_order(axis, first):
    def pairs(rng, a, b):
        return {"y": np.stack([sample(rng, a, b, 6)["y"], sample(rng, b, b, 6)["y"]], axis=axis)}

    replicates, brief = found_for(pairs)
    assert replicates and brief[0] == first and brief[-1].startswith("correlation")


@pytest.mark.parametrize(
    "simulate",
    [line, walk, moving_average, lambda rng, a, b: {"y": np.sort(sample(rng, a, b)["y"])}],
)
def test_elements_whose_order_matters_are_not_taken_for_replicates(simulate):
    replicates, brief = found_for(simulate)
    assert not replicates and "remainder(y)" in brief


def test_a_network_finds_what_no_autocorrelation_shows():
    """A series whose size follows its last value is uncorrelated."""
    rng, y = np.random.default_rng(0), np.zeros((3000, 41))
    echo = rng.uniform(0, 0.9, len(y))
    for t in range(1, 41):
        y[:, t] = rng.normal(0, np.sqrt(1 + echo * y[:, t - 1] ** 2))
    y = (y / y.std(axis=1, keepdims=True))[:, 1:]
    features = series_features(("elements", "y", 0, 40, 1), y[:2000], echo[:2000, None])
    x = per_simulation(lf.Model(PRIORS, sample)._graph, {"y": y[2000:]}, features)
    told = np.abs([stats.spearmanr(own, echo[2000:]).statistic for own in x.T])
    learned = np.array([feature[0] == "named" for feature in features])
    assert told[learned].max() > told[~learned].max() + 5 / np.sqrt(1000)


def test_a_step_too_faint_for_any_one_element_is_kept():
    step = 0.04 * np.repeat([-1, 1], 100)
    assert "average(y[0:100])" in found_for(lambda rng, a, b: {"y": rng.normal(a[:, None] * step, 1)})[1]


def test_a_covariate_for_every_element_gives_a_line_within_each_member():
    plate = lf.Plate("group", 5, ["y"], {"x": np.random.default_rng(0).normal(size=(5, 6))})
    brief = found_for(
        lambda rng, a, b, x: {"y": rng.normal(a[:, None, None] * x, b[:, None, None])}, [plate]
    )[1]
    assert brief == ["average(y)", "slope(y, x)", "scatter(y, x)"]


@pytest.mark.parametrize(
    ("simulate", "residuals"),
    [(sample, lambda y, a: y - a), (line, lambda y, a: y - a * X)],
    ids=["replicates", "a curve"],
)
@pytest.mark.slow
def test_raw_data_give_the_exact_posterior(simulate, residuals):
    y = simulate(np.random.default_rng(0), np.array([0.5]), np.array([0.8]))["y"][0]
    a, b = np.meshgrid(np.linspace(-2, 3, 200), np.linspace(0.2, 3, 200))
    log_density = stats.norm.logpdf(residuals(y, a[..., None]), 0, b[..., None]).sum(axis=-1)
    exact = grid_moments(log_density + PRIORS["a"].logpdf(a) + PRIORS["b"].logpdf(b), a, b)
    bench = Bench(lf.Model(PRIORS, simulate), {"y": y}, simulations=ROWS).run(warmup=0)
    assert errors(bench.summary, *exact, ROWS, NETWORK) < LIMIT and not bench.warnings
    raw = [lf.Regression(["a", "b"], ["y"])]  # a line in the raw values cannot see their spread
    assert (
        errors(Bench(lf.Model(PRIORS, simulate), {"y": y}, raw).run(warmup=0).summary, *exact, ROWS, NETWORK)
        > LIMIT
    )


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("simulate", [sample, line])
def test_the_units_of_a_vector_do_not_matter(simulate, unit):
    assert found_for(lambda rng, a, b: {"y": unit * simulate(rng, a, b)["y"]}) == found_for(simulate)


@pytest.mark.parametrize("size", [3, 12])
def test_a_constant_vector_and_one_of_rare_counts_do_no_harm(size):
    def simulate(rng, theta):
        rare = rng.poisson(0.02, (len(theta), size)) * np.arange(size)
        return {"x": rng.normal(theta, 1), "zeros": np.zeros((len(theta), size)), "rare": rare}

    observed = {"x": 1.0, "zeros": np.zeros(size), "rare": np.zeros(size)}
    bench = Bench(lf.Model({"theta": stats.norm()}, simulate), observed).run(warmup=0)
    assert errors(bench.summary, 0.5, np.sqrt(0.5), ROWS) < LIMIT and not bench.warnings


@given(st.integers(0, 2**32 - 1))
def test_a_members_slopes_are_those_of_least_squares(seed):
    rng = np.random.default_rng(seed)
    design, y = np.insert(rng.normal(size=(4, 7, 2)), 0, 0.1, axis=-1), rng.normal(size=(2, 4, 7))
    graph = lf.Model(PRIORS, sample, [lf.Plate("group", 4, ["y"], {"x": design})])._graph
    xs = [("elements", "x", start, 21, 3) for start in range(3)]
    slopes = [("slope", ("elements", "y", 0, 7, 1), index, *xs) for index in range(3)]
    expected = (np.linalg.pinv(design) @ y[..., None])[..., 0] * [0, 1, 1]
    np.testing.assert_allclose(evaluate(Evaluator(graph, {"y": y}), slopes, 4), expected, atol=1e-6)


def test_a_large_part_is_stored_once():
    large = ("component", ("elements", "shared", 0, 2, 1), (0.123, 0.8), 1)
    features = (("log", large), ("named", "step", ("value", "shared", 0), ("product", large, large)))
    text = json.dumps(to_json(features))
    assert text.count("0.123") == 1 and from_json(*json.loads(text)) == features


def test_paired_summaries_keep_their_pairing():
    def paired(rng, a, b):
        x = rng.normal(size=(len(a), 5))
        return {"x": x, "y": rng.normal(a[:, None] * x, b[:, None])}

    assert {"slope(y, x)", "scatter(y, x)"} <= set(found_for(paired)[1])


def test_a_large_plate_does_not_hide_the_parameter_behind_a_vector():
    def simulate(rng, own, mu):
        return {"y": rng.normal(mu, 0.1), "z": rng.normal(own)}

    priors = {"own": stats.norm(), "mu": stats.norm(np.zeros(8))}
    assert not found_for(simulate, [lf.Plate("group", 500, ["own", "z"])], priors=priors)[0]


def test_replicates_of_many_coordinates_keep_what_those_share():
    def simulate(rng, a, b):
        return {
            "y": rng.normal(
                a[:, None, None] * rng.normal(size=(len(a), 12, 1)), b[:, None, None], (len(a), 12, 8)
            )
        }

    assert found_for(simulate)[1][:2] == ["shared sd(y)", "separate sd(y)"]


@pytest.mark.slow
def test_predictors_whose_number_is_that_of_the_replicates_are_still_used():
    design = np.random.default_rng(0).normal(size=(30, 3))
    model = lf.Model(
        {"b": stats.norm(np.zeros(3))},
        lambda rng, b, x: {"y": rng.normal((b @ x.T)[..., None], 2, (len(b), 30, 3))},
        [lf.Plate("unit", 30, ["y"], {"x": design})],
    )
    y = model.simulator(np.random.default_rng(1), np.array([[1, -1, 0.0]]), design)["y"][0]
    exact = gaussian_posterior(np.eye(3), design, 4 / 3, y.mean(axis=1))
    assert errors(Bench(model, {"y": y}).run(warmup=0).summary, *exact, ROWS, NETWORK) < LIMIT


@pytest.mark.parametrize("lags", [0, 1])
def test_a_density_that_learned_only_the_observed_past_is_not_lent_to_other_data(lags):
    rng = np.random.default_rng(0)
    model, theta = lf.Model({"theta": stats.norm()}, None), rng.normal(size=300)
    walks = rng.normal(theta[:, None], 1, (300, 10)).cumsum(axis=1)
    assert fitted_elements(model, {"theta": theta}, {"y": walks}, lags=lags, along=0)[
        1
    ].notes.localised == bool(lags)
