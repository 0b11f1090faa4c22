"""The row density on its own: its kernels, the kinds that it finds, and how near it comes to the truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from internals.learning import (
    OPEN,
    Head,
    RowDensity,
    Simulated,
    evaluate,
    fit_density,
    inheriting,
    new_layers,
    outputs_at,
    scratch,
    to_arrays,
)
from scipy import special, stats

ROWS = 60_000


def head_at(head, outputs, targets):
    total, gradient = np.zeros(targets.shape[1], "f"), np.zeros(outputs.shape, "f")
    evaluate(
        head,
        outputs.astype("f"),
        targets.astype("f"),
        scratch(head, len(total)),
        total,
        gradient,
        True,
        False,
    )
    return total, gradient


def plain_head(head, outputs, targets):
    """The same density, in double precision."""
    start = head.classes * (head.classes > 1)
    total = special.log_softmax(outputs[:start], axis=0)[targets[0].astype(int), range(64)] if start else 0
    if not head.components:
        return total
    z, mixed = (targets[1:] - outputs[start]) * np.exp(-outputs[start + 1]), head.components > 1
    logits, means, log_sds = outputs[start + 2 :].reshape(3, -1, 64) if mixed else np.zeros((3, 1, 64))
    t = np.where(np.abs(targets[1:]) >= OPEN, targets[1:], 3 * np.arcsinh(z / 3) if mixed else z)
    law, weights = stats.norm(means, np.exp(log_sds)), special.softmax(logits, axis=0)
    point = (
        (weights * law.pdf(t[0])).sum(axis=0)
        * np.exp(-outputs[start + 1])
        / np.sqrt(1 + mixed * z[0] ** 2 / 9)
    )
    mass = (weights * np.maximum(law.cdf(t[1]) - law.cdf(t[0]), law.sf(t[0]) - law.sf(t[1]))).sum(axis=0)
    return total + np.where(
        targets[0] == head.classes - 1, np.log(np.where(targets[1] == targets[2], point, mass)), 0
    )


@given(st.integers(0, 2**32 - 1), st.sampled_from([(1, 1), (4, 0), (1, 5), (3, 1), (2, 3)]), st.booleans())
def test_the_compiled_head_and_its_gradient_are_the_formulas(seed, shape, intervals):
    rng, head = np.random.default_rng(seed), Head(*shape)
    outputs, low = rng.normal(0, 0.3, (head.outputs, 64)), rng.normal(size=64)
    high = low + intervals * rng.choice([0, 0.004, 0.5, 3, 2 * OPEN], 64)
    targets = np.array([rng.integers(head.classes, size=64), low, high], "f").astype(float)
    total, gradient = head_at(head, outputs, targets)
    np.testing.assert_allclose(total, plain_head(head, outputs, targets), rtol=1e-3, atol=1e-3)
    for step, slope in zip(1e-5 * np.eye(head.outputs)[..., None], gradient, strict=True):
        exact = (plain_head(head, outputs + step, targets) - plain_head(head, outputs - step, targets)) / 2e-5
        np.testing.assert_allclose(slope, exact, rtol=5e-3, atol=5e-3)


def fitted(parents, outputs, missing=0.0, text=()):
    matrix = np.column_stack([*parents, *outputs]).astype(float)
    simulated = Simulated(lambda: [matrix], matrix, len(matrix), len(outputs), text)
    density = fit_density(simulated, np.full(len(outputs), missing), np.random.default_rng(0), rough=True)
    return RowDensity.of(density.arrays())


def censored(y, a, bound):
    return np.where(y < bound, stats.norm.logpdf(y, a), stats.norm.logsf(bound, a))


def ordinal(y, a):
    cuts = np.array([-np.inf, -1, 0.5, 1, np.inf])
    return np.log(stats.norm.cdf(cuts[y + 1], a) - stats.norm.cdf(cuts[y], a))


def with_zeros(y, a):
    return np.where(
        y > 0, stats.lognorm.logpdf(y, 0.5, scale=np.exp(a)) + special.log_expit(a), special.log_expit(-a)
    )


# The simulator, its log density, and the kind that must be found. `c` is a column that most ignore.
KINDS = {
    "real": (lambda r, a, c: r.normal(a), lambda y, a, c: stats.norm.logpdf(y, a), "real numbers"),
    "heavy": (
        lambda r, a, c: a + r.standard_t(2, len(a)),
        lambda y, a, c: stats.t.logpdf(y, 2, a),
        "real numbers",
    ),
    "positive": (
        lambda r, a, c: r.gamma(2, np.exp(a)),
        lambda y, a, c: stats.gamma.logpdf(y, 2, 0, np.exp(a)),
        "real numbers",
    ),
    "bounded": (
        lambda r, a, c: r.beta(np.exp(a / 2 + 1), 2),
        lambda y, a, c: stats.beta.logpdf(y, np.exp(a / 2 + 1), 2),
        "real numbers",
    ),
    "count": (
        lambda r, a, c: r.poisson(np.exp(1 + a)),
        lambda y, a, c: stats.poisson.logpmf(y, np.exp(1 + a)),
        "whole numbers",
    ),
    "ordinal": (
        lambda r, a, c: np.digitize(r.normal(a), [-1, 0.5, 1]),
        lambda y, a, c: ordinal(y, a),
        "one of 4 values",
    ),
    "zeros": (
        lambda r, a, c: r.lognormal(a, 0.5) * (r.logistic(a) > 0),
        lambda y, a, c: with_zeros(y, a),
        "real numbers with 1 point mass",
    ),
    "deadline": (
        lambda r, a, c: np.minimum(r.normal(a), 0.7),
        lambda y, a, c: censored(y, a, 0.7),
        "real numbers with 1 point mass",
    ),
    "censored by a column": (
        lambda r, a, c: np.minimum(r.normal(a), c),
        censored,
        "real numbers with 1 point mass",
    ),
    "rounded": (
        lambda r, a, c: np.round(r.normal(a, 0.08), 1),
        lambda y, a, c: np.log(stats.norm.cdf(y + 0.05, a, 0.08) - stats.norm.cdf(y - 0.05, a, 0.08)),
        "rounded numbers",
    ),
    "failing": (
        lambda r, a, c: np.where(r.logistic(a + 2) > 0, r.normal(a), np.nan),
        lambda y, a, c: stats.norm.logpdf(y, a) + special.log_expit(a + 2),
        "real numbers",
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_output_is_found_and_learned(kind):
    """The divergence must be a small part of that of the true density at a parent that is 0.3 off."""
    simulate, exact, words = KINDS[kind]
    rng = np.random.default_rng(0)
    (a, c), (fresh, fresh_c) = rng.normal(0, 0.8, (2, 2, ROWS))
    (factor,) = fitted([a, c], [simulate(rng, a, c)]).factors
    y = simulate(rng, fresh, fresh_c)
    y, *parents = (column[~np.isnan(y)][None] for column in (y, fresh, fresh_c))
    with np.errstate(all="ignore"):
        learned = factor.log_density(parents, y.astype(float)) + factor.log_slope(parents, y.astype(float))
        truth, shifted = exact(y, *parents), np.maximum(exact(y, parents[0] + 0.3, parents[1]), -30)
    assert factor.outcome.words() == words
    assert abs((truth - learned).mean()) < min(0.01, np.var(truth - shifted) / 6)


def test_a_missing_output_is_integrated_out():
    rng = np.random.default_rng(0)
    a = rng.normal(size=ROWS)
    second = rng.normal(first := rng.normal(a), 0.5)
    density, nothing = fitted([a], [first, second], missing=0.3), np.full((1, ROWS), np.nan)
    for outputs, exact in (
        ([first[None], second[None]], stats.norm.logpdf(first, a) + stats.norm.logpdf(second, first, 0.5)),
        ([first[None], nothing], stats.norm.logpdf(first, a)),
        ([nothing, second[None]], stats.norm.logpdf(second, a, np.sqrt(1.25))),
    ):
        assert abs((exact - density.log_density([a[None]], outputs)).mean()) < 0.01
    assert not density.log_density([a[None]], [nothing, nothing]).any()


@pytest.mark.slow
def test_a_mixture_that_gains_little_is_seldom_passed_over():
    """Where its cause is missing, a count mixes two Poisson laws. One component would bias its slope."""
    kept = 0
    for rng in map(np.random.default_rng, range(8)):
        a = rng.normal(0.8, 0.4, 25_000)
        well, hidden = rng.logistic(0 * a) > 0, rng.random(len(a)) < 0.27
        matrix = np.column_stack([a, well & ~hidden, hidden, rng.poisson(np.exp(a + well))])
        simulated = Simulated(lambda matrix=matrix: [matrix], matrix, len(a), 1, [])
        kept += fit_density(simulated, np.zeros(1), rng, rough=False).factors[0].components > 1
    assert kept >= 6


def test_a_density_that_is_asked_again_reads_the_values_it_is_given_now():
    rng = np.random.default_rng(0)
    rate = rng.uniform(1, 9, 5000)
    density = fitted([rate], [rng.poisson(rate)])
    parents, counts = [rate[None, :50]], rng.poisson(rate[None, :50]).astype(float)
    before = density.log_density(parents, [counts])
    counts += 3  # The array is the same one, with other values.
    after = density.log_density(parents, [counts])
    assert np.array_equal(after, RowDensity.of(density.arrays()).log_density(parents, [counts]))
    assert after.sum() < before.sum() - 10


def test_no_cases_among_no_trials_are_certain():
    rng = np.random.default_rng(0)
    effects, size = rng.normal(size=(4, ROWS)), rng.choice([0, *range(2, 35)], ROWS)
    y = rng.binomial(size, special.expit(effects.sum(axis=0)))
    parents = np.vstack([effects, size])
    found = fitted(parents, [y]).log_density(list(parents[:, None]), [y[None] * 1.0])[0]
    assert np.abs(found[size == 0]).max() < 1e-3 and found[size > 0].mean() < -0.5


@pytest.mark.parametrize("skewed", [False, True])
def test_a_hidden_curve_gets_a_mixture_only_if_its_noise_needs_one(skewed):
    rng, noise = np.random.default_rng(0), stats.gumbel_r(0, 0.2) if skewed else stats.norm(0, 0.2)

    def curve(up, down, hours):
        return 10 * (np.exp(-np.exp(down - 2) * hours) - np.exp(-np.exp(up) * hours))

    def rows():
        parents = [*rng.normal(0, 0.6, (2, ROWS)), rng.exponential(5, ROWS)]
        return parents, curve(*parents) + noise.rvs(ROWS, rng)

    (parents, y), (fresh, fresh_y) = rows(), rows()
    density = fitted(parents, [y])
    learned = density.normalised([parent[None] for parent in fresh], [fresh_y[None]])[0]
    assert (density.factors[0].components > 1) == skewed
    # The divergence must be under half of the least that one Gaussian has from Gumbel noise.
    gaussian_gap = stats.norm(0, stats.gumbel_r.std()).entropy() - stats.gumbel_r.entropy()
    assert np.mean(noise.logpdf(fresh_y - curve(*fresh)) - learned) < gaussian_gap / 2


@given(st.integers(0, 2**32 - 1), st.integers(0, 5), st.integers(0, 3))
def test_a_larger_network_that_inherits_gives_the_same_outputs(seed, more_units, more_outputs):
    rng = np.random.default_rng(seed)
    old = tuple(rng.normal(size=layer.shape).astype("f") for layer in new_layers(3, 4, np.zeros(2), rng))
    new = inheriting(new_layers(3, 4 + more_units, np.zeros(2 + more_outputs), rng), old)
    x = rng.normal(size=(20, 3))
    before, after = (outputs_at(to_arrays(layers), x) for layers in (old, new))
    np.testing.assert_allclose(after[:, :2], before, rtol=1e-4, atol=1e-4)


def test_a_parent_that_runs_from_0_to_thousands_still_places_its_largest_outputs():
    """Such are the hidden cases behind reports from towns of all sizes. Their noise grows with them."""
    rng = np.random.default_rng(0)
    cases = rng.poisson(rng.lognormal(2, 2.5, ROWS).clip(0, 20_000))
    density = fitted([cases], [rng.normal(cases, 1 + 0.2 * cases)])
    # A report's log density is lower by 2 at two sds from its mean, and by 0 if the fit has lost its place.
    large = np.array([[300.0, 1000, 3000]])
    at_mean, off_mean = (density.normalised([large], [large + sds * (1 + 0.2 * large)]) for sds in (0, 2))
    np.testing.assert_allclose(at_mean - off_mean, 2, atol=0.7)
