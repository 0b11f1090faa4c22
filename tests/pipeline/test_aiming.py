"""The parts that aim a round: its size, its region, and whether its values can be read as rows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from internals.pipeline import Region, adaptive_sizes, band_sizes, dependent_axes, draw_within, scores_of
from internals.updates import graph_of
from scipy import stats
from toys import noisy

import lfgibbs_ray as lf


@given(st.integers(20, 10**7), st.none() | st.integers(1, 8))
def test_the_rounds_never_exceed_the_budget(simulations, rounds):
    sizes = adaptive_sizes(simulations, rounds)
    assert 0.99 * simulations <= sum(sizes) <= simulations and min(sizes) > 0 and sizes[-1] >= max(sizes) - 1


@given(st.integers(0, 1000))
def test_a_region_holds_its_own_draws_under_dependent_priors(seed):
    priors = {"low": stats.gamma(2), "high": lambda low: stats.uniform(low, 3)}
    graph, rng = graph_of(lf.Model(priors, lambda rng, high: noisy(rng, high))), np.random.default_rng(seed)
    region = Region.around(rng.normal(size=2) + rng.normal(size=(100, 2)) @ rng.normal(0, 0.05, (2, 2)), 5)
    assert region.holds(scores_of(graph, draw_within(graph, region, rng, 200))).all()
    assert not region.holds(scores_of(graph, graph.draw(rng, 200))).all()


def test_members_with_no_parent_and_a_simplex_are_drawn_from_their_prior_within_a_region():
    priors = {"shares": stats.dirichlet([1, 2, 3]), "level": stats.norm(0, 100)}
    model = lf.Model(priors, lambda rng, level, shares: {"y": level}, [lf.Plate("group", 5, ["level", "y"])])
    graph, rng = graph_of(model), np.random.default_rng(0)
    free = graph.draw(rng, 4000)
    assert all(stats.kstest(scores, "norm").pvalue > 1e-4 for scores in scores_of(graph, free)[:, :2].T)
    seen = {"shares": rng.dirichlet([300, 100, 100], 200), "level": rng.normal([1, 2, 3, 4, 5], 1, (200, 5))}
    region = Region.around(scores_of(graph, seen), 5, band_sizes(graph))
    drawn = draw_within(graph, region, rng, 2000)
    assert region.holds(scores_of(graph, drawn)).all() and region.holds(scores_of(graph, seen)).all()
    assert np.allclose(drawn["shares"].sum(axis=1), 1) and drawn["shares"][:, 0].min() > 0.4
    within = stats.truncnorm(region.low[2], region.high[3], scale=100)
    assert stats.kstest(drawn["level"].ravel(), within.cdf).pvalue > 1e-4 and within.std() < 10


@pytest.mark.parametrize(
    ("make", "axes"),
    [
        (lambda noise: noise, []),
        (lambda noise: np.exp(noise * np.arange(1, 41)), []),
        (lambda noise: noise.cumsum(axis=-1), [0]),
        (lambda noise: noise + noise[..., :1], [0]),
        (lambda noise: noise * np.abs(noise[..., :1]), [0]),
    ],
    ids=["independent", "each its own law", "a series", "a shared shift", "a shared scale"],
)
def test_dependence_between_elements_is_found(make, axes):
    assert dependent_axes(["y"], {"y": make(np.random.default_rng(0).normal(size=(60, 4, 40)))}) == axes
