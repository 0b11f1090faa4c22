"""The memory, the particle filter and the check that joins them, each against an exact answer."""

import numpy as np
import pytest
from internals.processes import (
    Levels,
    backpropagate,
    filter_gap,
    filtered,
    graph_of,
    measured_gaps,
    new_memory,
    remember,
    stretch_of,
    twins_of,
)
from scipy import stats
from walks import NOISE, given_sigma, walk_model, walk_table

F = np.float32


def test_a_memorys_slopes_are_those_of_its_differences():
    rng, lanes = np.random.default_rng(0), 3
    memory, inputs = new_memory(4, 5, 7, rng), rng.normal(size=(4, 7 * lanes)).astype(F)
    carried, fresh = rng.normal(size=(5, lanes)).astype(F), np.array([True, False, True])
    weights = rng.normal(size=(5, 7 * lanes)).astype(F)

    def score(first, cell, x):
        return (remember((first, cell), x, carried.copy(), fresh, False).recalled * weights).sum(dtype=float)

    trace, slopes = remember(memory, inputs, carried.copy(), fresh, True), [0 * x for x in (*memory, inputs)]
    for by_inputs in (np.zeros((0, 0), F), slopes[2]):
        backpropagate(memory, trace, fresh, weights, tuple(slopes[:2]), by_inputs)
    for at, slope in enumerate(slopes):
        nudge = (1e-3 * rng.normal(size=slope.shape)).astype(F)
        up, down = (
            [x + sign * nudge if k == at else x for k, x in enumerate((*memory, inputs))] for sign in (1, -1)
        )
        assert (score(*up) - score(*down)) / 2 == pytest.approx((slope * nudge).sum(), rel=0.01, abs=1e-5)


def density(arguments, y, widened=1):
    return sum(
        np.nan_to_num(stats.norm(arguments["x"], widened * sd).logpdf(y[name])) for name, sd in NOISE.items()
    )


@pytest.mark.parametrize("spoilt", [False, True])
def test_a_filter_is_unbiased_and_its_weighted_paths_are_the_smoothers(spoilt):
    table, copies, values = walk_table(), 2000, {"log_sigma": -0.2, "drift": [0.3, 0.0, -0.4]}
    particles = np.random.default_rng(0).integers(20, 100, len(table))
    weigh = lambda arguments, y: density(arguments, y, 1.3 if spoilt else 1)  # noqa: E731
    batch, found = filtered(walk_model(table), table, values, copies, weigh, particles)
    paths, scores = batch.on_table(found.path["x"]), []
    for at, (_, rows) in enumerate(table.reset_index(drop=True).sort_values("day").groupby("site")):
        log_likelihood, means, _ = given_sigma(rows, values["log_sigma"], values["drift"][at])
        ratios = np.exp(found.log_likelihood[at::3] - log_likelihood)
        errors = np.column_stack([ratios - 1, ratios[:, None] * (paths[:, rows.index] - means[1:])])
        scores += list(errors.mean(axis=0) / errors.std(axis=0) * np.sqrt(copies))
    assert (np.abs(scores).max() > 4) == spoilt


@pytest.mark.parametrize("tilt", [0.0, 2.0])
def test_the_check_finds_a_tilted_likelihood_and_not_the_filters_own_bias(tilt):
    rng, graph = np.random.default_rng(1), graph_of(walk_model(walk_table()))
    draws = {"log_sigma": rng.normal(size=4000), "drift": rng.normal(size=(4000, 3))}
    tried = {name: x[:1000] for name, x in draws.items()}
    # The filters are far noisier on one side, which would pass for a tilt of 0.4 sds.
    variances = np.repeat(np.clip(0.8 - 0.3 * tried["log_sigma"], 0.1, 1.9)[:, None], 3, axis=1)
    estimates = rng.normal(-variances / 2, np.sqrt(variances), (2, 1000, 3)).transpose(1, 2, 0)
    gaps = measured_gaps(estimates, variances, -tilt / 3 * tried["log_sigma"][:, None], True)
    gap = filter_gap(graph, Levels(graph, graph.priors), tried, gaps, draws, rng)
    assert abs(gap.errors["log_sigma"][0] - tilt) < 0.25  # The noise alone has an sd of 0.05.
    assert 0.2 < gap.resolutions["log_sigma"][0] < 0.6
    assert gap.beyond_chance == ["log_sigma"] * bool(tilt) and gap.checked.all()


def test_twins_lie_further_out_and_take_along_only_the_members_that_follow():
    few, graph = (graph_of(walk_model(walk_table([2] * sites))) for sites in (3, 12))
    assert stretch_of(few, Levels(few, few.priors)) == 0
    stretch, rng = stretch_of(graph, levels := Levels(graph, graph.priors)), np.random.default_rng(0)
    many = {"log_sigma": rng.normal(0.2, 0.05, 1000), "drift": rng.normal(0, 0.1, (1000, 12))}
    many["drift"][:, 0] += 2 * many["log_sigma"]
    twins = twins_of(graph, levels, many, many, stretch)
    outwards = (stretch - 1) * (many["log_sigma"] - many["log_sigma"].mean())
    assert stretch > 1.5 and np.allclose(twins["log_sigma"], many["log_sigma"] + outwards)
    slopes = outwards @ (twins["drift"] - many["drift"]) / (outwards @ outwards)
    # A slope's standard error is 0.1 / 0.05 / √1000.
    assert abs(slopes[0] - 2) < 4 * 0.064 and np.allclose(slopes[1:], 0)
