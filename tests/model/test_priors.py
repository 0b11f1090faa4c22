"""Every kind of prior is read right, or refused by name."""

import pickle

import cloudpickle
import numpy as np
import pytest
from internals.model import graph_of, model_warnings
from scipy import stats
from toys import noisy

import lfgibbs_ray as lf

GAMMA = stats.make_distribution(stats.gamma)
PLATE = lf.Plate("group", 2, ["theta"], {"size": [1.0, 2.0]})


def twice(top):
    return stats.Mixture([stats.Normal(mu=top, sigma=1.0)] * 2)


PAIRS = [
    (lambda top: stats.Normal(mu=top, sigma=2), lambda top: stats.norm(top, 2)),
    (lambda top: stats.Uniform(a=0, b=top), lambda top: stats.uniform(0, top)),
    (lambda top: GAMMA(a=top) * 3 + 1, lambda top: stats.gamma(top, 1, 3)),
    (lambda top: stats.exp(stats.Normal(mu=0, sigma=top)), lambda top: stats.lognorm(top)),
    (lambda top: stats.truncate(stats.Normal(), lb=top), lambda top: stats.truncnorm(top, np.inf)),
    (lambda top: abs(stats.Normal(mu=top, sigma=1)), lambda top: stats.foldnorm(top)),
    (lambda top: float(top + 1) ** stats.Normal(), lambda top: stats.lognorm(np.log(top + 1))),
    (twice, lambda top: stats.norm(top)),
]
if hasattr(stats, "Binomial"):
    PAIRS.append((lambda top: stats.Binomial(n=9, p=top / 3), lambda top: stats.binom(9, top / 3)))


def assert_alike(new, old, plates=()):
    graphs = [graph_of(lf.Model({"top": stats.uniform(1, 1), "theta": p}, noisy, plates)) for p in (new, old)]
    values = graphs[0].draw(np.random.default_rng(0), 200)
    ours, theirs = (pickle.loads(cloudpickle.dumps(g)).priors["theta"].given(values, 200) for g in graphs)
    assert ours.integer == theirs.integer
    scores = theirs.to_scores(values["theta"], np.random.default_rng(1))
    assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-4
    rows = np.array([3, 3, 0, 7])
    ours, theirs, at = ours.select(rows), theirs.select(rows), values["theta"][rows]
    np.testing.assert_allclose(ours.log_density(at), theirs.log_density(at), rtol=1e-6)
    np.testing.assert_allclose(
        ours.to_scores(at, np.random.default_rng(1)),
        theirs.to_scores(at, np.random.default_rng(1)),
        rtol=1e-6,
    )
    far = np.linspace(-5, 5, at.size).reshape(at.shape)
    np.testing.assert_allclose(ours.from_scores(far), theirs.from_scores(far), rtol=1e-5)
    for end, expected in zip(ours.support, theirs.support, strict=True):
        np.testing.assert_allclose(*np.broadcast_arrays(end, expected))


@pytest.mark.parametrize(("new", "old"), PAIRS)
def test_a_new_style_distribution_is_its_older_twin(new, old):
    assert_alike(new(1.5), old(1.5))
    assert_alike(new, old)


def test_new_style_distributions_serve_members_and_vectors():
    assert_alike(lambda top, size: twice(top * size), lambda top, size: stats.norm(top * size), [PLATE])
    assert_alike(lambda top, size: GAMMA(a=top * size), lambda top, size: stats.gamma(top * size), [PLATE])
    assert_alike(GAMMA(a=[1.0, 2.0]), stats.gamma([1.0, 2.0]))


class Misdrawn(stats.rv_continuous):
    def _cdf(self, x):
        return x

    def _rvs(self, size=None, random_state=None):
        return random_state.random(size) ** 3


class Misinverted(stats.rv_continuous):
    def _cdf(self, x):
        return x

    def _rvs(self, size=None, random_state=None):
        return random_state.random(size)

    def _ppf(self, q):
        return q**2


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (stats.vonmises(1.0, loc=3.0), "offset from its centre"),
        (lambda top: stats.vonmises(1.0, loc=top), "offset from its centre"),
        (Misdrawn(a=0, b=1)(), "rvs and its cdf disagree"),
        (Misinverted(a=0, b=1)(), "cdf and its ppf disagree"),
        (stats.gamma(0.001, scale=1000), "underflow"),
        (stats.gamma([2, 2, 0.001]), "underflow"),
        (GAMMA(a=0.001), "underflow"),
        (stats.invgamma(0.001), "overflow"),
        (stats.beta(0.01, 0.01), "underflow"),
        (stats.dirichlet([0.001] * 3), "underflow"),
        (stats.norm([0, 1], [1, 0]), r"for the element \[1\]"),
        (stats.uniform([0, 1], [1, 0]), r"for the element \[1\]"),
        (lambda top: stats.norm(top, np.array([1, 0])), r"for the element \[1\]"),
        (stats.multivariate_normal([0, 1], np.diag([1, 0]), allow_singular=True), "zero width"),
        (stats.Normal, "must be a frozen"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_unsound_prior_is_refused_by_name(prior, message):
    with pytest.raises(lf.Error, match=f"prior of 'theta'.*{message}"):
        lf.Model({"top": stats.uniform(1, 1), "theta": prior}, noisy)


@pytest.mark.parametrize(
    "prior",
    [
        stats.vonmises(1.0),
        stats.gamma(0.05),
        stats.randint(3, 4),
        stats.poisson([0, 1e6]),
        stats.loguniform(1e-200, 1e200),
        stats.rv_discrete(values=([1, 5], [0.3, 0.7])),
        stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3])),
        lambda top: stats.gamma(top),
        lambda top: stats.beta(top, top),
    ],
)
def test_a_sound_prior_is_accepted(prior):
    assert not model_warnings(lf.Model({"top": stats.halfnorm(), "theta": prior}, lambda rng, **all: {}))


def test_a_parameter_that_nothing_takes_is_named():
    priors = {"top": stats.norm(), "theta": lambda top: stats.norm(top), "ofset": stats.norm()}
    (warning,) = model_warnings(lf.Model(priors, noisy))
    assert "takes 'ofset'," in warning
