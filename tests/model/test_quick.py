"""The short cuts past SciPy's checks give what SciPy gives."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from internals.model import Elementwise, quick_call, quick_log_mass
from scipy import stats
from scipy.stats._distr_params import distcont

# These integrate or search numerically, for up to minutes.
SLOW = {
    "levy_stable",
    "studentized_range",
    "kstwo",
    "ksone",
    "genhyperbolic",
    "norminvgauss",
    "geninvgauss",
    "gausshyper",
    "vonmises",
}
FAMILIES = [
    stats.norm(1, 2),
    stats.norm(1, [2, 3]),
    stats.norm(np.c_[0:5], np.c_[1:6]),
    stats.norm(0, -1),
    stats.halfnorm(0, [3, -1]),
    stats.gamma([0.5, 2]),
    stats.gamma([-1, 2]),
    stats.beta(2, 5),
    stats.truncnorm(-1, 2),
    stats.t(3),
    stats.lognorm(1, scale=np.c_[1:6]),
    stats.uniform(1, 2),
    stats.poisson(3),
    stats.expon(),
]


@pytest.mark.filterwarnings("ignore")
def test_every_family_of_scipy_gives_its_own_values():
    levels, taken = np.array([[0.1, 0.4], [0.6, 0.95]]), 0
    for name, shapes in (entry for entry in distcont if entry[0] not in SLOW):
        frozen = getattr(stats, name)(*shapes, loc=[1, 2], scale=3)
        ours, values = Elementwise.of(frozen, (2, 2)), frozen.ppf(levels)
        for method, x in {
            "logpdf": values,
            "cdf": values,
            "sf": values,
            "ppf": levels,
            "isf": levels,
        }.items():
            np.testing.assert_allclose(ours.call(method, x), getattr(frozen, method)(x), 1e-12, err_msg=name)
        taken += quick_call(ours.family, "cdf", values, ours.args, ours.keywords) is not None
    assert taken > 90


@pytest.mark.filterwarnings("ignore")
@given(
    st.integers(0, 2**32 - 1), st.sampled_from(FAMILIES), st.sampled_from([None, 0, 1, -9, np.inf, np.nan])
)
def test_so_do_values_and_arguments_that_are_out_of_range(seed, frozen, stray):
    ours, value = Elementwise.of(frozen, (5, 2)), np.random.default_rng(seed).random((5, 2))
    value[0, 0] = value[0, 0] if stray is None else stray
    for method in ("cdf", "sf", "ppf", "isf"):
        np.testing.assert_allclose(ours.call(method, value), getattr(frozen, method)(value), 1e-12)
    exact = np.fmax((frozen.logpmf if ours.integer else frozen.logpdf)(value), -np.inf)
    np.testing.assert_allclose(ours.log_density(value), exact, atol=1e-12)
    np.testing.assert_allclose(
        np.fmax(ours.summed_log_density(value, 1), -np.inf), exact.sum(axis=1), atol=1e-12
    )
    np.testing.assert_allclose(np.fmax(ours.summed_log_density(value, 2), -np.inf), exact, atol=1e-12)


@pytest.mark.parametrize("repeated", [False, True])
@pytest.mark.parametrize("name", ["bernoulli", "poisson", "binom", "nbinom"])
def test_a_quick_log_mass_is_scipys_or_leaves_the_case_to_it(name, repeated):
    rng, family = np.random.default_rng(0), getattr(stats, name)
    chances, sizes = rng.uniform(0.01, 0.99, (4, 30)), rng.integers(20, 500, (4, 30))
    sizes = np.tile(sizes[0], (4, 1)) if repeated else sizes
    arguments = {"bernoulli": (chances,), "poisson": (sizes * chances,)}.get(name, (sizes, chances))
    counts = rng.integers(0, 2 if name == "bernoulli" else 21, (1, 30)).astype(float)
    quick = quick_log_mass(family, counts, arguments, {})
    np.testing.assert_allclose(quick, family.logpmf(counts, *arguments), rtol=1e-10)
    for stray in (-1, 0.5):
        assert quick_log_mass(family, np.where(np.arange(30), counts, stray), arguments, {}) is None
    assert quick_log_mass(family, counts, (*arguments[:-1], -arguments[-1]), {}) is None
    assert quick_log_mass(family, counts, arguments, {"loc": np.array(1)}) is None
