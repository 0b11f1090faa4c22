"""One harness for every family: draws and PITs against a known conditional."""

from dataclasses import dataclass

import numpy as np
import pytest
from internals.learning import Conditional, Examples, Request, assemble, polished_fit
from scipy import special, stats
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import lfgibbs_ray as lf
from lfgibbs_ray import families

ROWS, QUERIES = 30_000, 2_000
FREE = np.array([-np.inf]), np.array([np.inf])
# Kolmogorov's bound at a false alarm rate of 1e-4. With 15 training rows to a query, the fit's own
# error is small beside it.
LIMIT = stats.kstwo.isf(1e-4, QUERIES)


@dataclass
class Truth:
    """`columns` gives each target's distribution, given x and the earlier targets."""

    columns: tuple

    def draw(self, rng, x):
        y = np.zeros((len(x), len(self.columns)))
        for j, column in enumerate(self.columns):
            y[:, j] = column(x, y).rvs(size=len(x), random_state=rng)
        return y

    def pit(self, rng, x, y):
        pits = []
        for j, column in enumerate(self.columns):
            law = column(x, y)
            step = law.pmf(y[:, j]) * rng.random(len(x)) if hasattr(law.dist, "pmf") else 0
            pits.append(law.cdf(y[:, j]) - step)
        return np.column_stack(pits)


def family_of(regression, targets, coordinates):
    return assemble(regression.family, regression.residuals, regression.local, targets, coordinates)


def truth(*columns):
    return Truth(columns)


class TwoModes:
    dist = None

    def __init__(self, x):
        self.gap = 2 + x[:, 0]

    def rvs(self, size, random_state):
        return np.where(random_state.random(size) < 0.3, -self.gap, self.gap) + random_state.normal(
            0, 0.3, size
        )

    def cdf(self, y):
        return 0.3 * special.ndtr((y + self.gap) / 0.3) + 0.7 * special.ndtr((y - self.gap) / 0.3)


LINE = truth(lambda x, y: stats.norm(1 + 2 * x[:, 0] - x[:, 1], 0.5))
PRODUCT = truth(lambda x, y: stats.norm(3 * x[:, 0] * x[:, 1], 0.5))
CURVE = truth(lambda x, y: stats.norm(np.sin(3 * x[:, 0]) + x[:, 1], 0.4 * np.exp(0.7 * x[:, 1])))
BEND = truth(lambda x, y: stats.norm(2 * x[:, 0] ** 2, 0.5))
SKEW = truth(lambda x, y: stats.gamma(3, loc=x[:, 0], scale=0.5))
POSITIVE = truth(lambda x, y: stats.gamma(4, scale=np.exp(x[:, 0] + x[:, 0] * x[:, 1])))
COIN = truth(lambda x, y: stats.bernoulli(special.expit(x[:, 0] - 4 * x[:, 0] * x[:, 1])))
COUNT = truth(lambda x, y: stats.binom(3, special.expit(2 * x[:, 0])))
MODES = truth(lambda x, y: TwoModes(x))
PAIR = truth(lambda x, y: stats.norm(x[:, 0], 1), lambda x, y: stats.norm(0.9 * y[:, 0] - x[:, 1], 0.3))
TURNING = truth(
    lambda x, y: stats.norm(0, np.exp(x[:, 0])), lambda x, y: stats.norm(2 * x[:, 1] * y[:, 0], 0.3)
)
NEAR = lf.Kernel("epanechnikov", nearest=500)

CASES = {
    "linear": (LINE, {"family": families.Linear()}),
    "linear interactions": (PRODUCT, {"family": families.Linear(interactions=2)}),
    "linear residuals": (SKEW, {"residuals": "empirical"}),
    "linear block": (PAIR, {"family": families.Linear()}),
    "gamma": (POSITIVE, {"family": families.Gamma(interactions=2)}),
    "gamma residuals": (POSITIVE, {"family": families.Gamma(interactions=2), "residuals": "empirical"}),
    "logistic": (COIN, {"family": families.Logistic(interactions=2)}),
    "multinomial": (COUNT, {"family": families.Multinomial()}),
    "multivariate": (PAIR, {"family": families.MultivariateGaussian()}),
    "multivariate residuals": (PAIR, {"family": families.MultivariateGaussian(), "residuals": "empirical"}),
    "multivariate varying": (TURNING, {"family": families.MultivariateGaussian(heteroscedastic=True)}),
    "linear bayes": (PAIR, {"family": families.LinearBayes()}),
    "local linear bayes": (PAIR, {"family": families.LinearBayes(), "local": NEAR, "residuals": "empirical"}),
    "local linear": (BEND, {"local": NEAR}),
    "local linear residuals": (SKEW, {"local": NEAR, "residuals": "empirical"}),
    "boosted": (CURVE, {"family": families.Boosted()}),
    "quantiles": (SKEW, {"family": families.BoostedQuantiles()}),
    "neural": (CURVE, {"family": families.Neural(steps=1500)}),
    "mixture": (MODES, {"family": families.NeuralMixture(steps=2000)}),
    "classifier": (COIN, {"family": families.NeuralClassifier(steps=1500)}),
    "sklearn": (BEND, {"family": families.Sklearn(ExtraTreesRegressor(20, min_samples_leaf=30))}),
    "sklearn pipeline": (LINE, {"family": families.Sklearn(make_pipeline(Ridge()))}),
}


def misfit(known, options, *, decoys=False, weighted=True):
    """The worst Kolmogorov distance from uniform, over draws and PITs, and over quadrants of x."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (ROWS, 2))
    y, weights = known.draw(rng, x), np.ones(ROWS)
    if decoys:  # rows from another conditional, which the weights all but remove
        x, y = np.vstack([x, x[::2]]), np.vstack([y, y[::-2]])
        weights = np.concatenate([rng.uniform(0.5, 1.5, ROWS), np.full(ROWS // 2, 1e-6)])
    family = family_of(lf.Regression("y", **options), y.shape[1], 0)
    fit = family.fit(x, y, weights if weighted else weights**0, rng)
    distances = []
    for signs in ((1, 1), (1, -1), (-1, 1)):
        queries = rng.uniform(0, 1, (QUERIES, 2)) * signs
        (draws,) = Conditional.of(family, [fit]).answer(Request(queries, *FREE, seed=1))
        own = family.predict(fit, queries).pit(known.draw(rng, queries), rng, *FREE)
        distances += [
            stats.kstest(u, "uniform").statistic for u in (*known.pit(rng, queries, draws).T, *own.T)
        ]
    return max(distances)


@pytest.mark.parametrize("decoys", [False, True], ids=["unweighted", "weighted"])
@pytest.mark.parametrize("case", CASES)
def test_family_recovers_a_known_conditional(case, decoys):
    assert misfit(*CASES[case], decoys=decoys) < LIMIT


@pytest.mark.parametrize(
    ("known", "family"),
    [
        (PRODUCT, families.Linear()),
        (SKEW, families.Linear()),
        (COIN, families.Logistic()),
        (TURNING, families.MultivariateGaussian()),
        (MODES, families.Neural(steps=500)),
    ],
)
def test_the_harness_fails_a_family_that_is_too_simple(known, family):
    assert misfit(known, {"family": family}) > LIMIT


def test_the_harness_fails_a_fit_that_ignores_its_weights():
    assert misfit(*CASES["linear"], decoys=True, weighted=False) > LIMIT


@pytest.mark.parametrize(
    "case", ["linear", "linear block", "boosted", "local linear", "multivariate varying"]
)
def test_stacked_fits_answer_as_they_do_alone(case):
    known, options = CASES[case]
    rng = np.random.default_rng(0)
    family = family_of(lf.Regression("y", **options), len(known.columns), 0)
    fits = []
    for shift, rows in enumerate((900, 3000)):
        x = rng.uniform(-1, 1, (rows, 2))
        fits.append(family.fit(x, known.draw(rng, x) + 50 * shift, np.ones(rows), rng))
    queries = rng.uniform(-1, 1, (2, 7, 2))
    (together,) = Conditional.of(family, fits).answer(Request(queries.reshape(14, 2), *FREE, 3))
    for slot in (0, 1):
        twice = Conditional.of(family, [fits[slot]] * 2)
        (alone,) = twice.answer(Request(queries.reshape(14, 2), *FREE, 3))
        np.testing.assert_allclose(together.reshape(2, -1)[slot], alone.reshape(2, -1)[slot], rtol=1e-6)


@pytest.mark.parametrize(
    "case", ["linear", "linear residuals", "quantiles", "mixture", "local linear residuals", "gamma"]
)
def test_bounds_truncate_with_no_pile_up(case):
    known, options = CASES[case]
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (5000, 2))
    family = family_of(lf.Regression("y", **options), 1, 0)
    fit = family.fit(x, known.draw(rng, x), np.ones(len(x)), rng)
    law = family.predict(fit, np.full((QUERIES * 2, 2), 0.2))
    free = law.draw(rng, *FREE)[:, 0]
    low, high = np.quantile(free, [0.35, 0.97])
    bounded = law.draw(rng, np.array([low]), np.array([high]))[:, 0]
    assert low < bounded.min() and bounded.max() < high
    assert stats.ks_2samp(bounded, free[(free > low) & (free < high)]).pvalue > 1e-4
    assert stats.ks_2samp(bounded, np.clip(free, low, high)).pvalue < 1e-4
    far = law.draw(rng, np.array([1e3]), np.array([np.inf]))
    assert np.isfinite(far).all() and (far >= 1e3).all()


def test_a_local_fit_of_any_family_follows_a_curve():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (20_000, 1))
    y = rng.gamma(20, np.exp(2 * x**2) / 20)
    family = family_of(lf.Regression("y", family=families.Gamma(), local=lf.Kernel(nearest=1000)), 1, 0)
    queries = rng.uniform(-1, 1, (200, 1))
    draws = family.predict(family.fit(x, y, np.ones(len(x)), rng), queries).draw(rng, *FREE)
    assert stats.kstest((draws / np.exp(2 * queries**2))[:, 0], stats.gamma(20, scale=0.05).cdf).pvalue > 1e-4


@pytest.mark.parametrize("components", [1, 3])
def test_polishing_takes_out_a_small_bias(components):
    rng, family = np.random.default_rng(0), lf.families.NeuralMixture(components=components, steps=1000)
    x = rng.normal(size=(200_000, 2))
    y = np.sin(x[:, :1]) + rng.normal(size=(len(x), 1))
    biased = family.fit(x[:20_000], y[:20_000] + 0.05, np.ones(20_000), rng)
    rows = Examples(x, y, np.ones(len(x)))
    polished = polished_fit(family, biased, rows[8000:], rows[:8000], rng)
    biases = [
        abs(
            ((law := family.predict(fit, x)).means * np.exp(law.log_weights)).sum(axis=1).mean()
            - np.sin(x[:, 0]).mean()
        )
        for fit in (polished, biased)
    ]
    assert biases[0] < 4 / np.sqrt(len(x)) < biases[1]
