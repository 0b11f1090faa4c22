"""The algebra that carries a multivariate normal effect, against NumPy's."""

import numpy as np
import pytest
from internals.learning import condition


# Small and large matrices go different ways.
@pytest.mark.parametrize("size", [1, 7, 49, 50, 120])
def test_a_prior_and_its_sites_combine_as_the_formulas_say(size):
    rng = np.random.default_rng(size)
    spread = rng.normal(size=(3, size, size))
    roots = np.linalg.cholesky(spread @ spread.mT + np.eye(size))
    means, shift = rng.normal(size=(2, 3, size))
    precision = rng.exponential(size=(3, size)) * (rng.random((3, size)) < 0.8)
    roots[2] = np.nan  # A covariance that is not positive definite has this root.
    factors, offsets = condition(means, roots, precision, shift)
    expected = np.linalg.cholesky((np.eye(size) + roots.mT * precision[:, None] @ roots)[:2])
    pulled = (roots.mT @ (shift - precision * means)[..., None])[:2]
    assert np.allclose(factors[:2], expected)
    assert np.allclose(offsets[:2], np.linalg.solve(expected, pulled)[..., 0])
    assert np.isnan(offsets[2]).all()
