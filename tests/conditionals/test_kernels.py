"""The compiled kernels against their plain counterparts."""

import numpy as np
import pytest
import xgboost
from hypothesis import given
from hypothesis import strategies as st
from internals.learning import (
    SHAPES,
    Conditional,
    LocalLeastSquares,
    by_row,
    eliminate,
    flatten_trees,
    kernel_weights,
    least_squares,
    linear_predictor,
    local_moments,
    robust_scaling,
    sum_trees,
    truncated_normal,
)
from scipy import stats

import lfgibbs_ray as lf

seeds = st.integers(0, 2**32 - 1)


@given(seeds, st.integers(1, 7), st.integers(1, 11), st.sampled_from([1, 10, 16, 300]))
def test_flat_trees_predict_what_xgboost_does(seed, depth, trees, rows):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(300, 3)).round(1)  # rounding puts rows exactly on thresholds
    data = xgboost.DMatrix(x, np.sin(x[:, 0]) * x[:, 1], nthread=1)
    booster = xgboost.train({"max_depth": depth, "base_score": 0, "gamma": 0.3, "nthread": 1}, data, trees)
    np.testing.assert_allclose(
        sum_trees(flatten_trees(booster, depth), x[:rows])[:, 0], booster.predict(data)[:rows], atol=1e-5
    )


@given(seeds, st.sampled_from(SHAPES), st.integers(1, 7), st.sampled_from([0, 20, 150, 400]), st.booleans())
def test_local_moments_equal_the_plain_weighted_sums(seed, shape, dimensions, nearest, ties):
    rng = np.random.default_rng(seed)
    # Multiples of a power of two have the same distances in float32 and float64.
    grid = 2 if ties else 128
    where = (rng.normal(size=(400, dimensions)) * grid).round() / grid
    terms = 4 if nearest == 20 else int(rng.choice([4, 7, 8, 17]))
    data, roots = (rng.uniform(0.1, 2, size).astype(np.float32).astype(float) for size in ((400, terms), 400))
    queries, uniforms = where[:5] * 0.5, rng.random((1, 5, 3))
    queries[1:3, : rng.integers(dimensions + 1)] = 0  # as members share coordinates, within a chain
    queries[0, queries[1] == 0] = 0
    kernel = lf.Kernel(shape, nearest=nearest) if nearest else lf.Kernel(shape, bandwidth=4.0)
    moments, squares, picked = local_moments(
        np.ascontiguousarray(np.column_stack([where, roots]).T[None], np.float32),
        by_row(data.T[None]),
        terms + 1,
        np.array([[400, nearest, 1]]),
        queries[None].astype(np.float32),
        SHAPES.index(shape),
        16.0,
        uniforms,
    )
    solved, z = moments[0].copy(), np.column_stack([np.ones(400), data])
    eliminate(solved, terms)
    for q, query in enumerate(queries):
        w = roots**2 * kernel_weights(kernel, np.square(where - query).sum(axis=1))
        np.testing.assert_allclose(moments[0, q], (z.T * w) @ z, rtol=1e-6)
        assert squares[0, q] == pytest.approx(w @ w, rel=1e-6)
        assert list(picked[0, q]) == list(np.searchsorted(np.cumsum(w), uniforms[0, q] * w.sum()))
        np.testing.assert_allclose(
            solved[q, :-1, -1:], least_squares(data[:, :-1], data[:, -1:], w), atol=1e-5
        )


def test_kernel_weights_have_their_textbook_values():
    squared = np.array([0.0, 1.0, 4.0, 16.0])
    np.testing.assert_allclose(kernel_weights(lf.Kernel(bandwidth=2), squared), [1, 1, 1, 0])
    np.testing.assert_allclose(kernel_weights(lf.Kernel("epanechnikov", nearest=2), squared), [1, 0.75, 0, 0])
    np.testing.assert_allclose(
        kernel_weights(lf.Kernel("gaussian", bandwidth=2), squared), np.exp(-squared / 8)
    )


@given(seeds, st.floats(-60, 60), st.floats(0.01, 30))
def test_truncated_normal_is_right_far_into_either_tail(seed, low, width):
    draws = truncated_normal(
        np.random.default_rng(seed), np.zeros(500), np.ones(1), np.array(low), np.array(low + width)
    )
    assert stats.kstest(draws, stats.truncnorm(low, low + width).cdf).pvalue > 1e-6


@given(seeds, st.sampled_from([1e-12, 1.0, 1e12]), st.sampled_from([0.0, -0.087]))
def test_least_squares_ignores_units_constants_and_duplicates(seed, unit, constant):
    rng = np.random.default_rng(seed)
    x, y, weights = rng.normal(size=(50, 2)), rng.normal(size=(50, 1)), rng.uniform(0.1, 1, 50)
    untidy = np.column_stack([x[:, 0] * unit, x[:, 1], x[:, 1], np.full(50, constant)])
    clean = linear_predictor(least_squares(x, y, weights), x)
    np.testing.assert_allclose(linear_predictor(least_squares(untidy, y, weights), untidy), clean, atol=1e-7)


def test_robust_spread_of_sparse_counts_ignores_huge_ones():
    counts = np.r_[np.zeros(80), np.full(17, 3.0), np.full(3, 1e9)][:, None]
    assert robust_scaling(counts)[1][0] == 3


@pytest.mark.parametrize("damage", [{"sizes": np.array([101, 10, 0])}, {"columns": np.ones((3, 100), "f")}])
def test_a_damaged_local_fit_is_refused(damage):
    rng, family = np.random.default_rng(0), LocalLeastSquares(lf.Kernel(nearest=0.5), 0)
    fit = family.fit(rng.normal(size=(100, 2)), rng.normal(size=(100, 1)), np.ones(100), rng)
    assert Conditional.of(family, [fit]).fits[0]["z"].shape == (1, 100, 8)
    with pytest.raises(lf.Error, match="damaged"):
        Conditional.of(family, [fit | damage])
