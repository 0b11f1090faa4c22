"""The updates of the hidden states agree with exact answers."""

import numpy as np
import pytest
from internals.statespace import (
    G,
    Observations,
    State,
    block_sweep,
    draw_states,
    dynamics,
    loadings,
    log_evidence,
    summarise,
    sweep_states,
)
from scipy import special, stats

LIMIT = 5  # standard errors: the worst of about a thousand comparisons
DAYS = 16
IN_SEASON, SEEN = np.arange(DAYS) >= 8, np.arange(DAYS) != 5
RNG = np.random.default_rng(0)
VALUES, VARIANCES = RNG.normal(size=(DAYS, 4)), RNG.uniform(0.02, 0.1, (4, 9))
NOISE = 0.2 * (np.eye(4) + 0.7 * np.array([[0, 0, 1, 0], [0, 0, 0, -1], [1, 0, 0, 0], [0, -1, 0, 0]]))
OBSERVATIONS = Observations(VALUES, np.linalg.inv(NOISE) * SEEN[:, None, None], IN_SEASON)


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
    rng, variances = np.random.default_rng(1), np.r_[VARIANCES[0], 0.3]
    series, first = (VALUES[:, 0].copy(), SEEN / 0.2, 1.0 * IN_SEASON), np.full(9, 2.0)
    joint = Observations(VALUES, np.eye(4) / 0.5 * SEEN[:, None, None], IN_SEASON)
    other = VARIANCES * [[3], [1], [1], [1]]
    gain = log_evidence(*series, variances, first) - log_evidence(*series, np.r_[other[0], 0.3], first)
    assert gain == pytest.approx(joint.smooth(VARIANCES).log_evidence - joint.smooth(other).log_evidence)
    smoothed = joint.smooth(VARIANCES)
    exact = np.array([smoothed.draw(rng)[:, 0] for _ in range(2000)])
    for noise, right in ((0.3, True), (0.0, False)):
        variances[9] = noise
        draws = [draw_states(*series, variances, first, rng.standard_normal((DAYS + 1, 10))) for _ in exact]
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

    def evidence(variances):
        covariance = NOISE + np.diag(variances[:, 9])
        precision = np.linalg.inv(covariance)
        smoothed = Observations(VALUES, precision * SEEN[:, None, None], IN_SEASON).smooth(variances[:, :9])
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
