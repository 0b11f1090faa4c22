"""Each check fires on its fault, and stays quiet without it."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from bench import Bench
from hypothesis import given
from hypothesis import strategies as st
from internals.pipeline import (
    calibration,
    close_range,
    far_draws,
    imprecise,
    miscalibration,
    order_effect,
    poor_convergence,
    rank_calibration,
    summarise,
)
from internals.updates import survey
from scipy import signal, stats
from toys import GROUPS, NORMAL, QUICK, Y, group_model, mentions, normal_model

import lfgibbs_ray as lf
from lfgibbs_ray.notes import ReviewNotes

SCALAR = {"name": "a", "dims": [], "shape": []}


@given(
    st.integers(0, 2**32 - 1), st.integers(2, 5), st.integers(8, 201), st.integers(0, 6), st.floats(-0.9, 1)
)
def test_r_hat_and_ess_are_arvizs(seed, chains, draws, decimals, memory):
    noise = np.random.default_rng(seed).normal(0, 3, size=(chains, draws, 2, 3))
    summary = summarise(values := signal.lfilter([1], [1, -memory], noise, axis=1).round(decimals))
    np.testing.assert_allclose(summary["low 0.9"], np.quantile(values, 0.05, axis=(0, 1)), atol=1e-12)
    np.testing.assert_allclose(summary["r_hat"], array_stats.rhat(values, 0, 1))
    np.testing.assert_allclose(summary["ess"], array_stats.ess(values, 0, 1))


def test_the_tail_ess_is_arvizs():
    values = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 500, 1, 6)), axis=1)
    expected = array_stats.ess(values, 0, 1, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(1 / summarise(values)["inverse tail ess"], expected)


@pytest.mark.parametrize(("sweeps", "codes"), [(0, []), (110, ["slow-tail"])])
def test_one_long_excursion_is_doubted_but_a_long_tail_alone_is_not(sweeps, codes):
    draws = np.random.default_rng(0).lognormal(size=(4, 1000))
    draws[2, 300 : 300 + sweeps] += 10
    findings = poor_convergence(summarise(draws[..., None, None]), [SCALAR], {}, False)
    assert [finding.code for finding in findings] == codes


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda x: x, None),
        (lambda x: x[:1], None),
        (lambda x: x + np.c_[0:4], "R-hat is above"),
        (lambda x: x * np.c_[[1, 1, 1, 5]], "R-hat is above"),
        (lambda x: x[:, :20], "ESS"),
        (lambda x: x[:, :3], "too few draws"),
        (lambda x: 0 * x, "never moved"),
    ],
)
def test_convergence(change, expected):
    summary = summarise(change(np.random.default_rng(0).normal(size=(4, 500)))[..., None, None])
    findings = poor_convergence(summary, [SCALAR], {}, False)
    warnings = [finding.text for finding in findings]
    assert any(expected in warning for warning in warnings) if expected else not warnings


def warned(simulate, x, updates=NORMAL, **options):
    return Bench(normal_model(simulate), x, updates, **options).run(chains=10)


def test_a_right_fit_draws_no_warning():
    assert not Bench(normal_model(), {"x": 1.0}, NORMAL).run().warnings
    assert not Bench(group_model(), Y, GROUPS).run().warnings


@pytest.mark.parametrize(
    "simulate",
    [
        lambda rng, theta: {"x": rng.normal(theta**2, 0.1)},  # two modes
        lambda rng, theta: {"x": rng.normal(np.exp(2 * theta), 0.05)},  # a curve
        lambda rng, theta: {"x": rng.normal(theta, np.where(theta > 0, 0.05, 2))},  # uneven noise
    ],
)
def test_calibration(simulate):
    assert mentions(warned(simulate, {"x": 1.0}), "miscalibrated")


@pytest.mark.parametrize(("shift", "fires"), [(0, False), (1.2, True)])
def test_a_bias_close_to_one_data_set_of_many(shift, fires):
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(30, 256, 1))
    scores[7, :32] += shift
    pit, weights = stats.norm.cdf(scores), np.ones(scores.shape)
    overall = calibration(pit.reshape(-1, 1), rng.normal(size=(pit.size, 1)), weights.ravel(), 1)
    faults = miscalibration(overall | close_range(pit, weights))
    assert not miscalibration(overall)
    assert ["nearest to data set 7" in fault for fault in faults] == [True] * fires


@pytest.mark.usefixtures("inline")
@pytest.mark.parametrize(("rows", "fires"), [(200_000, False), (500, True)])
def test_a_large_plate_magnifies_the_errors_of_a_small_fit(tmp_path, rows, fires):
    y = np.random.default_rng(0).normal(0.3, 1.4, 400)
    updates = [lf.Regression("level", ["mu", "y"], max_rows=rows)]
    run = lf.sample(group_model(400), {"y": y}, store=tmp_path, updates=updates, **QUICK | {"draws": 300})
    assert mentions(run, "for so large a plate") == fires


@pytest.mark.parametrize(("simulations", "fires"), [(40, True), (2000, False)])
def test_a_spelled_out_fit_warns_of_the_error_that_it_estimates(tmp_path, simulations, fires):
    options = QUICK | {"simulations": simulations, "updates": NORMAL, "address": "inline"}
    run = lf.sample(normal_model(), {"x": 1.0}, store=tmp_path / "run", **options)
    assert any("not precise enough" in warning for warning in run.warnings) == fires


def test_too_few_effective_rows():
    assert mentions(
        warned(normal_model().simulator, {"x": 1.0}, proposal={"theta": stats.norm(3, 0.6)}),
        "too few effective rows",
    )
    narrow = [lf.Regression("theta", ["x"], kernel=lf.Kernel(nearest=50))]
    assert mentions(warned(normal_model().simulator, {"x": 1.0}, narrow), "too few effective rows")


@pytest.mark.parametrize(("second", "outside"), [(1.02, False), (-1.0, True)])
def test_summaries_that_are_each_in_range_but_never_together(second, outside):
    bench = warned(
        lambda rng, theta: {"x": rng.normal(theta[:, None], 0.05, (len(theta), 2))}, {"x": [1.0, second]}
    )
    assert mentions(bench, "no simulation has a like combination") == outside


def test_observations_from_the_model_are_seldom_called_outside():

    def heavy(rng, theta):
        return {"x": rng.standard_cauchy((len(theta), 3)) + theta[:, None], "n": rng.poisson(np.exp(theta))}

    bench = Bench(normal_model(heavy), {"x": [0, 0, 0], "n": 1}, [lf.Regression("theta", ["n"])])
    rng = np.random.default_rng(1)
    reasons = survey(bench.graph, bench.simulations, heavy(rng, rng.normal(size=1000)), 1, rng)[1]
    assert sum(map(bool, reasons)) <= stats.binom.isf(1e-4, 1000, 8 / 5000)  # 8 extremes among 5,000 rows


def test_visited_states_outside_the_simulations():
    assert mentions(
        Bench(group_model(), Y, GROUPS, proposal={"mu": stats.uniform(-3, 2.5)}).run(),
        "visited states outside",
    )


def test_members_that_share_noise():
    def shared_noise(rng, level):
        return {"y": rng.normal(level, 0.3) + rng.normal(size=(len(level), 1))}

    assert mentions(
        Bench(lf.Model(group_model().priors, shared_noise, group_model().plates), Y, GROUPS).run(),
        "not independent",
    )


@pytest.mark.parametrize(
    ("shift", "width", "fires"), [(0, 1, False), (0.5, 1, True), (0, 0.6, True), (0, 1.6, True)]
)
def test_rank_calibration(shift, width, fires):
    rng = np.random.default_rng(0)
    outcome = rank_calibration(rng.normal(size=(200, 3)), rng.normal(shift, width, (100, 200, 3)), "abc", rng)
    assert bool(outcome.findings) == fires


def test_the_order_check_names_the_parameters_that_moved():
    forward, backward = np.random.default_rng(0).normal(size=(2, 4, 500, 3))
    assert order_effect(forward, backward, "abc").findings == []
    (finding,) = order_effect(forward, backward * [1, 2, 1], "abc").findings
    assert (finding.code, finding.parameters) == ("order-matters", ["b"])


def test_a_few_hundred_simulations_are_too_few_to_vouch_for():
    precise = [ReviewNotes(dataset=0, strange=0, named=[], outside=[], errors={"theta": 0.1})]
    assert "too few" in imprecise(precise, 300, can_grow=False, automatic=True)[0].text
    assert imprecise(precise, 500, can_grow=False, automatic=True) == []


@pytest.mark.parametrize(
    ("draw", "warned"),
    [
        (lambda rng: rng.exponential(size=4000), False),
        (lambda rng: rng.choice([-1.0, 1.0], 4000) + rng.normal(0, 0.01, 4000), False),
        (lambda rng: np.r_[rng.normal(size=3996), [40] * 4], True),
    ],
    ids=["skewed", "two modes", "a few strays"],
)
def test_an_sd_that_rests_on_a_few_draws_is_doubted(draw, warned):
    summary = summarise(draw(np.random.default_rng(0)).reshape(4, 1000, 1, 1))
    assert bool(far_draws(summary, ["theta"], np.ones(1, bool))) == warned
