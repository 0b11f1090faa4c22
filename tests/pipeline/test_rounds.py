"""Rounds that go to the posterior of one whole data set, and what a run says of its own error."""

import shutil

import numpy as np
import pytest
from internals.pipeline import Sighting, aiming
from scipy import stats
from toys import NORMAL, errors, gaussian_posterior, grid_moments, mentions, noisy, normal_model

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
LIMIT = 4
SIZES = {"simulations": 3000, "block_size": 4, "draws": 200, "warmup": 50, "progress": False}
RARE = lf.Model({"p": stats.uniform()}, lambda rng, p: {"x": rng.binomial(1000, p)})
VAGUE = lf.Model({"theta": stats.norm(0, 300)}, noisy)


@pytest.fixture(scope="module")
def run(inline, tmp_path_factory):
    return lf.sample(VAGUE, {"x": 40.0}, store=tmp_path_factory.mktemp("rounds") / "store", **SIZES)


def vague_error(run, x=40.0, rows=1000):
    return errors(run.summary(), *gaussian_posterior(np.array([[300.0**2]]), np.eye(1), 1, [x]), rows)


def test_rounds_narrow_a_vague_prior_within_the_budget(run):
    theta = run.simulations()["theta"]
    assert theta[:500].std() > 200 and theta[-500:].std() < 10 and len(run.info["rounds"]) > 1
    assert len(theta) == sum(run.info["rounds"]) < run.info["simulations"]["run"] <= 3000
    assert vague_error(run) < LIMIT < vague_error(run, 40.5)
    assert run.verdict.startswith("checked: ") and 0 < run.summary()["approx_error"].item() < 0.2


def test_rounds_find_the_bulk_of_a_rare_events_posterior(tmp_path):
    """Only the simulations with no success inform it. No stray draw may swell its sd."""
    run = lf.sample(RARE, {"x": 0}, store=tmp_path, **SIZES)
    draws, matches = run.posterior["p"].values.ravel(), (run.simulations()["x"] == 0).sum()
    right, wrong = (stats.kstest(draws, stats.beta(n, 1001).cdf).statistic for n in (1, 2))
    assert matches > 30 and right < 1.95 * np.sqrt(1 / matches + 1 / len(draws)) < wrong
    assert abs(draws.std() / stats.beta(1, 1001).std() - 1) < LIMIT * np.sqrt(2 / matches + 2 / len(draws))


def test_lost_rounds_are_made_again_as_they_were(run, tmp_path):
    shutil.copytree(run.store, store := tmp_path / "store")
    for lost in ("boxes", "fits", "results", "checkpoints", "reviews", "previews"):
        shutil.rmtree(store / lost)
    assert lf.sample(VAGUE, {"x": 40.0}, store=store, **SIZES).posterior.equals(run.posterior)


@pytest.mark.parametrize("first", [{}, {"rounds": 1}], ids=["after rounds", "after one round"])
def test_a_larger_budget_keeps_what_is_paid_for(first, tmp_path):
    paid = lf.sample(VAGUE, {"x": 40.0}, store=tmp_path, **SIZES | first).simulations()["x"]
    grown = lf.sample(VAGUE, {"x": 40.0}, store=tmp_path, **SIZES | {"simulations": 6000})
    now = grown.simulations()["x"]
    assert len(paid) < len(now) <= 6000 and (now[: len(paid)] == paid).all() and vague_error(grown) < LIMIT
    with pytest.raises(lf.Error, match="What differs: simulations"):
        lf.sample(VAGUE, {"x": 40.0}, store=tmp_path, **SIZES)


def test_simulations_that_were_aimed_at_other_data_are_reused_with_a_warning(run, tmp_path):
    options = SIZES | {"simulations": run}
    same = lf.sample(VAGUE, {"x": 40.0}, store=tmp_path / "same", **options)
    other = lf.sample(VAGUE, {"x": -200.0}, store=tmp_path / "other", **options)
    assert vague_error(same) < LIMIT and same.warnings == []
    assert mentions(other, "aimed at other data") and other.verdict.startswith("doubtful: ")


def test_the_checks_on_request_pass_a_run_in_rounds(run, tmp_path):
    shutil.copytree(run.store, store := tmp_path / "store")
    checks = ["calibration", "predictive", "order"]
    checked = lf.sample(VAGUE, {"x": 40.0}, store=store, checks=checks, calibration_datasets=50, **SIZES)
    assert set(checked.info["checks"]) == set(checks) and checked.warnings == []


@pytest.mark.parametrize("creeps", [False, True])
def test_the_rounds_recover_from_a_misplaced_region(tmp_path, monkeypatch, creeps):
    sight, astray = aiming._sight, Sighting(stats.norm.rvs(120, 1, (500, 1), random_state=0) / 300, 6)
    monkeypatch.setattr(aiming, "_sight", lambda job, at, *rest: sight(job, at, *rest) if at else astray)
    if creeps:
        monkeypatch.setattr(aiming, "_ASTRAY_WIDENING", 1)
    run = lf.sample(VAGUE, {"x": 40.0}, store=tmp_path, **SIZES | {"simulations": 6000})
    assert (vague_error(run) > LIMIT) == creeps == mentions(run, "may have cut off")


@pytest.mark.parametrize("aimed", [True, False])
@pytest.mark.slow
def test_a_density_from_far_too_wide_a_region_is_doubted(tmp_path, monkeypatch, aimed):
    if not aimed:
        vague = Sighting(stats.norm.rvs(size=(500, 2), random_state=0), 6)
        monkeypatch.setattr(aiming, "_sight", lambda *_: vague)
    model = lf.Model(
        {"centre": stats.norm(np.zeros(2), 100)},
        lambda rng, centre: {"y": rng.normal(np.repeat(centre, 40, axis=1))},
    )
    run = lf.sample(model, {"y": np.random.default_rng(0).normal(size=80)}, store=tmp_path, **SIZES)
    assert "density" in run.plan and mentions(run, "not precise enough") != aimed


def test_both_modes_are_kept(tmp_path):
    model = lf.Model({"theta": stats.norm(0, 10)}, lambda rng, theta: {"x": rng.normal(np.abs(theta), 0.3)})
    theta = lf.sample(model, {"x": 4.0}, store=tmp_path, **SIZES).posterior["theta"].values
    assert 0.3 < (theta > 0).mean() < 0.7 and abs(np.median(np.abs(theta)) - 4) < 0.15


@pytest.mark.slow
def test_raw_replicates_are_read_as_rows_and_a_larger_budget_goes_on(tmp_path):
    y, grid = np.random.default_rng(1).standard_t(2, 30) + 5, np.linspace(2, 8, 2001)
    model = lf.Model(
        {"centre": stats.norm(0, 30)},
        lambda rng, centre: {"y": centre[:, None] + rng.standard_t(2, (len(centre), 30))},
    )
    exact = grid_moments(
        stats.t.logpdf(y - grid[:, None], 2).sum(axis=1) + stats.norm.logpdf(grid, 0, 30), grid
    )
    for budget in (5000, 7000):  # with 2,000, the estimated error is about the warning's 0.2
        run = lf.sample(model, {"y": y}, store=tmp_path, **SIZES | {"simulations": budget})
        assert "density" in run.plan and run.warnings == [] and errors(run.summary(), *exact, 1000) < LIMIT
    assert errors(run.summary(), y.mean(), y.std() / np.sqrt(30), 1000) > LIMIT


def test_a_starved_run_is_doubtful_and_says_how_many_simulations_it_needs(tmp_path):
    run = lf.sample(normal_model(), {"x": 1.0}, store=tmp_path, **SIZES | {"simulations": 50})
    assert run.verdict.startswith("doubtful: ") and mentions(run, "Ask for about")


def test_a_long_series_with_too_few_simulations_for_rounds_is_doubtful(tmp_path):
    model = lf.Model(
        {"size": stats.lognorm(1)},
        lambda rng, size: {"y": rng.normal(0, size[:, None], (len(size), 80)).cumsum(axis=1)},
    )
    y = np.random.default_rng(0).normal(size=80).cumsum()
    run = lf.sample(model, {"y": y}, store=tmp_path, **SIZES | {"simulations": 300})
    assert run.info["rounds"] == [300] and mentions(run, "80 observed values are seen only through")


@pytest.mark.parametrize("values, warned", [(8, False), (25, True)])
def test_an_ensemble_of_many_raw_values_is_doubtful(tmp_path, values, warned):
    model = lf.Model(
        {"centre": stats.norm()},
        lambda rng, centre: {"y": centre[:, None] + rng.standard_t(2, (len(centre), values))},
    )
    observed = [{"y": y} for y in np.random.default_rng(0).standard_t(2, (2, values))]
    run = lf.sample(model, observed, store=tmp_path, **SIZES)
    assert bool(mentions(run, "seen only through generated features")) == warned


def test_abc_steps_are_not_checked_and_say_so(tmp_path):
    step = lf.AbcPass("theta", lambda x: x, tolerance=0.3, proposal=1.0)
    run = lf.sample(
        normal_model(), {"x": 1.0}, updates=[step], store=tmp_path / "a", **SIZES | {"draws": 3000}
    )
    assert run.verdict.startswith("not checked: ") and run.summary()["approx_error"].isna().all()
    spelled = lf.sample(normal_model(), {"x": 1.0}, updates=NORMAL, store=tmp_path / "b", **SIZES)
    assert spelled.verdict.startswith("checked: ") and spelled.info["rounds"] == [3000]


STEPS = np.arange(20)


@pytest.mark.parametrize(
    ("pattern", "warns"),
    [(lambda y: y + 6 * np.exp(-STEPS / 4), True), (np.asarray, False), (np.sort, False)],
)
def test_a_curve_that_passes_for_noise_is_doubted_but_sorted_replicates_are_not(tmp_path, pattern, warns):
    model = lf.Model(
        {"level": stats.norm(0, 100), "noise": stats.lognorm(1)},
        lambda rng, level, noise: {"y": rng.normal(level[:, None] + 0 * STEPS, noise[:, None])},
    )
    y = pattern(np.random.default_rng(0).normal(3, 0.4, 20))
    run = lf.sample(model, {"y": y}, store=tmp_path, **SIZES)
    assert mentions(run, "values of y follow a pattern that no simulation near the posterior shows") == warns
