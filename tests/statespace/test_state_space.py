import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import special, stats

import lfgibbs_ray as lf
from lfgibbs_ray.diagnostics.convergence import summarise
from lfgibbs_ray.statespace import dynamics, gandk
from lfgibbs_ray.statespace.adequacy import misfit_warnings
from lfgibbs_ray.statespace.block_sweep import State, block_sweep
from lfgibbs_ray.statespace.days import read_days
from lfgibbs_ray.statespace.dynamics import G, loadings, season_days
from lfgibbs_ray.statespace.filtering import draw_states, log_evidence
from lfgibbs_ray.statespace.joint_states import Observations
from lfgibbs_ray.statespace.single_site import sweep_states
from lfgibbs_ray.statespace.synthetic import synthetic_data

LIMIT = 5  # standard errors: the worst of about a thousand comparisons
DAYS = 16
IN_SEASON, SEEN = np.arange(DAYS) >= 8, np.arange(DAYS) != 5
RNG = np.random.default_rng(0)
VALUES, VARIANCES = RNG.normal(size=(DAYS, 4)), RNG.uniform(0.02, 0.1, (4, 9))
NOISE = 0.2 * (np.eye(4) + 0.7 * np.array([[0, 0, 1, 0], [0, 0, 0, -1], [1, 0, 0, 0], [0, -1, 0, 0]]))
OBSERVATIONS = Observations(VALUES, np.linalg.inv(NOISE) * SEEN[:, None, None], IN_SEASON)


@given(st.floats(-2, 2), st.floats(-0.05, 1), st.floats(-1e3, 1e3), st.floats(0.01, 100))
def test_the_estimator_inverts_exact_l_moments(g, k, a, b):
    assume(gandk.is_valid(parameters := np.array([a, b, g, k])))
    z = np.linspace(-12, 12, 20_001)
    weights = stats.norm.pdf(z) * (z[1] - z[0])
    moments = [
        gandk.quantile(z, parameters) * special.eval_sh_legendre(r, special.ndtr(z)) @ weights
        for r in range(4)
    ]
    np.testing.assert_allclose(gandk.estimate(np.array([moments]))[0], parameters, rtol=1e-5, atol=1e-5)


def test_sample_l_moments_are_scipys_and_a_turning_quantile_function_is_invalid():
    values = RNG.gamma(2, size=50)
    np.testing.assert_allclose(gandk.l_moments(values), stats.lmoment(values, standardize=False))
    assert not gandk.is_valid(np.array([0, 1, -0.4, -0.36]))


def test_seattles_daily_estimates_match_the_reference(shared):
    days = read_days(shared / "data/seattle/calendar.csv.gz", "date", "price", log=True)
    reference = pd.read_csv(shared / "reference/seattle_daily_estimates.csv", index_col="date")
    assert list(days.table().index) == list(reference.index) and days.notes == [
        "Left out rows with no value: 459,028."
    ]
    np.testing.assert_allclose(days.table(), reference, rtol=0, atol=1e-6)


def kalman_smoother(variances):
    """Rauch, Tung and Striebel's, in textbook form: means, sds and the log evidence."""
    g, w = np.kron(np.eye(4), G), np.diag(variances.ravel())
    filtered, predicted, evidence = [(np.zeros(36), dynamics.INITIAL_VARIANCE * np.eye(36))], [], 0
    for t, f in enumerate(loadings(IN_SEASON)):
        m, p = g @ filtered[-1][0], g @ filtered[-1][1] @ g.T + w
        predicted.append((m, p))
        if SEEN[t]:
            h = np.kron(np.eye(4), f)
            evidence += stats.multivariate_normal(h @ m, h @ p @ h.T + NOISE).logpdf(VALUES[t])
            gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + NOISE)
            m, p = m + gain @ (VALUES[t] - h @ m), p - gain @ h @ p
        filtered.append((m, p))
    smoothed = [filtered[-1]]
    for (m, p), (ahead, spread) in zip(filtered[-2::-1], predicted[::-1], strict=True):
        back = p @ g.T @ np.linalg.inv(spread)
        smoothed.append(
            (m + back @ (smoothed[-1][0] - ahead), p + back @ (smoothed[-1][1] - spread) @ back.T)
        )
    means, covariances = map(np.array, zip(*smoothed[::-1], strict=True))
    return (
        means.reshape(-1, 4, 9),
        np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)).reshape(-1, 4, 9),
        evidence,
    )


@pytest.fixture
def proper_start(monkeypatch):
    """The textbook filter loses its digits to an initial variance of 10⁷."""
    monkeypatch.setattr(dynamics, "INITIAL_VARIANCE", 2.0)


def worst_error(draws):
    mean, sd, _ = kalman_smoother(VARIANCES)
    z = (draws - mean) / sd
    return np.sqrt(len(z)) * max(np.abs(z.mean(axis=0)).max(), np.sqrt(2) * np.abs(z.std(axis=0) - 1).max())


@pytest.mark.usefixtures("proper_start")
def test_the_joint_draw_agrees_with_the_kalman_smoother():
    smoothed, rng = OBSERVATIONS.smooth(VARIANCES), np.random.default_rng(1)
    np.testing.assert_allclose(smoothed.mean(), kalman_smoother(VARIANCES)[0], atol=1e-9)
    assert worst_error(np.array([smoothed.draw(rng) for _ in range(2000)])) < LIMIT
    other = VARIANCES[:, ::-1] * 3
    assert smoothed.log_evidence - OBSERVATIONS.smooth(other).log_evidence == pytest.approx(
        kalman_smoother(VARIANCES)[2] - kalman_smoother(other)[2]
    )
    independent = Observations(VALUES, np.eye(4) / 0.2 * SEEN[:, None, None], IN_SEASON).smooth(VARIANCES)
    assert worst_error(np.array([independent.draw(rng) for _ in range(2000)])) > LIMIT


@pytest.mark.usefixtures("proper_start")
@pytest.mark.parametrize(("inflation", "right"), [(1, True), (4, False)])
def test_the_single_site_update_agrees_with_the_kalman_smoother(inflation, right):
    """Chains begin at the exact posterior and must stay there. The wrong one sees too large a q."""
    rng = np.random.default_rng(1)
    smoothed = OBSERVATIONS.smooth(VARIANCES)
    variances = np.stack([VARIANCES] * 600)

    def draw_shift(f, q, days):
        covariance = np.linalg.inv(np.eye(4) / (inflation * q[..., None]) + np.linalg.inv(NOISE))
        mean = covariance @ np.linalg.solve(NOISE, (VALUES[days] - f)[..., None])
        return (mean + np.linalg.cholesky(covariance) @ rng.standard_normal(mean.shape))[..., 0]

    states = np.array([smoothed.draw(rng) for _ in variances])
    first = states = np.concatenate(
        [states, states[:, -1:] @ G.T + np.sqrt(VARIANCES) * rng.normal(size=(600, 1, 4, 9))], axis=1
    )
    for _ in range(40):
        states = sweep_states(rng, states, variances, IN_SEASON, SEEN, draw_shift)
    assert (worst_error(states[:, :-1]) < LIMIT) == right and (states != first).all()


@pytest.mark.usefixtures("proper_start")
def test_one_parameters_filter_agrees_with_the_joint_factorisation():
    rng, own = np.random.default_rng(1), np.r_[VARIANCES[0], 0.3]
    series, first = (VALUES[:, 0].copy(), SEEN / 0.2, 1.0 * IN_SEASON), np.full(9, 2.0)
    joint = Observations(VALUES, np.eye(4) / 0.5 * SEEN[:, None, None], IN_SEASON)
    other = VARIANCES * [[3], [1], [1], [1]]
    gain = log_evidence(*series, own, first) - log_evidence(*series, np.r_[other[0], 0.3], first)
    assert gain == pytest.approx(joint.smooth(VARIANCES).log_evidence - joint.smooth(other).log_evidence)
    smoothed = joint.smooth(VARIANCES)
    exact = np.array([smoothed.draw(rng)[:, 0] for _ in range(2000)])
    for noise, right in ((0.3, True), (0.0, False)):
        own[9] = noise
        draws = [draw_states(*series, own, first, rng.standard_normal((DAYS + 1, 10))) for _ in exact]
        z = (draws - smoothed.mean()[:, 0]) / exact.std(axis=0)
        worst = max(np.abs(z.mean(axis=0)).max(), np.abs(z.std(axis=0) - 1).max())
        assert (worst * np.sqrt(len(z)) < LIMIT) == right


def first_state(variances):
    return State(variances, np.zeros((DAYS, 4, 3)), variances[:, 0], np.zeros((DAYS, 4)), np.ones(DAYS))


@pytest.mark.usefixtures("proper_start")
def test_a_whole_block_sweep_has_the_posterior_of_importance_sampling(monkeypatch):
    """With a proper prior on the variances, their posterior follows from the evidence alone."""
    monkeypatch.setattr(dynamics, "SHAPE", 3.0)
    monkeypatch.setattr(dynamics, "RATE", 0.1)
    rng, state, chain = np.random.default_rng(1), first_state(VARIANCES), []
    for _ in range(4000):
        state = block_sweep(rng, OBSERVATIONS, state)._replace(inflations=np.ones(DAYS))
        chain.append(np.log(np.c_[state.variances, state.noise_variances]).ravel())

    def evidence(own):
        covariance = NOISE + np.diag(own[:, 9])
        precision = np.linalg.inv(covariance)
        smoothed = Observations(VALUES, precision * SEEN[:, None, None], IN_SEASON).smooth(own[:, :9])
        return smoothed.log_evidence + stats.multivariate_normal(cov=covariance).logpdf(VALUES[SEEN]).sum()

    proposed = 0.1 / rng.standard_gamma(3, (5000, 4, 10))
    weights = special.softmax(list(map(evidence, proposed)))
    summary, logs = summarise(np.array(chain)[None, :, None]), np.log(proposed).reshape(5000, 40)
    noise = summary["sd"][0] * np.sqrt(1 / summary["ess"][0] + weights @ weights)
    assert np.abs((summary["mean"][0] - weights @ logs) / noise).max() < 4
    assert np.abs((summary["mean"][0] - logs.mean(axis=0)) / noise).max() > 4  # the data do move it


def test_a_wild_day_stays_an_outlier_and_leaves_the_trend_alone():
    rng, values = np.random.default_rng(1), RNG.normal(0, 0.1, (DAYS, 4))
    values[9, 0] = 50
    observations = Observations(values, np.tile(100 * np.eye(4), (DAYS, 1, 1)), IN_SEASON)
    state = first_state(1e-3 * VARIANCES)._replace(inflations=np.where(np.arange(DAYS) == 9, 1e4, 1))
    for _ in range(100):
        state = block_sweep(rng, observations, state)
    assert state.inflations[9] >= 1e4 and np.median(state.inflations) == 1
    assert abs(state.effects[9, 0].sum()) < 1


def rows(days, per_day=200):
    return synthetic_data(0, days, per_day)[0]


def test_days_that_cannot_be_used_are_listed():
    odd = {
        "2016-01-06": [],
        "2016-01-07": [1.0, 2.0],
        "2016-01-08": [3.0] * 50,
        "2016-01-09": [0.0, 1.0] * 25,
    }
    data = rows(10)
    data = data[~data["date"].isin(pd.to_datetime(list(odd)))]
    data = pd.concat(
        [data, *(pd.DataFrame({"date": pd.Timestamp(d), "value": v}) for d, v in odd.items() if v)]
    ).sample(frac=1, random_state=0)
    days = read_days(None, data["date"].to_numpy(), data["value"].tolist(), log=False)
    assert days.observed.tolist() == [True] * 2 + [False] * 4 + [True] * 4
    for warning, date, reason in zip(
        days.warnings, odd, ("missing", "fewer than 20", "identical", "no valid g-and-k"), strict=True
    ):
        assert date in warning and reason in warning


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("value", 0.0, "value 0 in row 8 .* not positive"),
        ("date", pd.Timestamp("1916-01-04"), "1916-01-04 in row 8 .* days from the rest"),
    ],
)
def test_a_bad_row_is_named(column, cell, message):
    data = rows(20)
    data.loc[7, column] = cell
    with pytest.raises(lf.Error, match=message):
        lf.state_space(data, date="Date", value="VALUE", log=True)


def test_seasons_include_both_ends_and_may_cross_the_new_year():
    dates = np.array(["2016-03-31", "2016-04-01", "2016-09-30", "2016-10-01"], "datetime64[D]")
    assert season_days(dates, "04-01:09-30").tolist() == [False, True, True, False]
    assert season_days(dates, "10-01:03-31").tolist() == [True, False, False, True]
    with pytest.raises(lf.Error, match="MM-DD:MM-DD"):
        season_days(dates, "04-01:09-31")


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda v, day: v, None),
        (lambda v, day: np.round(v * 1.5) / 1.5, "within a day"),
        (lambda v, day: v + 3.0 * (day == 20), "2016-01-24"),
    ],
)
def test_a_plain_misfit_draws_a_warning(change, expected):
    data, truth = synthetic_data(0, 60, 1000)
    days = read_days(
        None, data["date"], change(data["value"], (data["date"] - data["date"].min()).dt.days), log=False
    )
    found = misfit_warnings(days, truth, np.full(60, 4.6))
    assert any(expected in warning for warning in found) if expected else not found


@pytest.mark.usefixtures("inline")
@pytest.mark.parametrize("sampler", ["block", "paper"])
def test_a_fit_finds_the_truth_in_any_units_and_resumes(tmp_path, sampler):
    data, truth = synthetic_data(0, 120, 500)
    data = data[data["date"] != "2016-02-01"].assign(value=lambda rows: 1e6 * rows["value"])
    options = {
        "date": "date",
        "value": "value",
        "sampler": sampler,
        "store": tmp_path / "store",
        "progress": False,
    }
    options |= {"simulations": 3000, "chains": 2, "warmup": 100, "thin": 1}
    fit = lf.state_space(data, draws=150, **options)
    daily = fit.run.posterior["daily"].values
    z = (daily.mean(axis=(0, 1)) - truth * [1e6, 1e6, 1, 1]) / daily.std(axis=(0, 1))
    assert np.sqrt(np.square(z).mean()) < (1.5 if sampler == "block" else 4)
    assert fit.results["days"] == 120 and any(
        "2016-02-01" in warning for warning in lf.open_run(tmp_path / "store").warnings
    )
    if sampler == "block":
        assert np.array_equal(
            lf.state_space(data, draws=160, **options).run.posterior["daily"].values[:, :150], daily
        )
        with pytest.raises(lf.Error, match="What differs: the observed 'season'"):
            lf.state_space(data, draws=160, season="03-01:09-30", **options)
