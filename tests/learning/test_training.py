"""The one trainer, and the one rule for comparing fits."""

import numpy as np
import pytest
from internals.learning import Schedule, is_better, train
from scipy import stats


class Line:
    """This is an `Objective` that is no network of ours: least squares on nearly collinear columns."""

    held_out_weights = None

    def __init__(self, rows, columns, slope, rng):
        x = rng.normal(size=(2 * rows, 1)) + 0.02 * rng.normal(size=(2 * rows, columns))
        self.x = np.column_stack([x, np.ones(len(x))])
        self.y = slope * (x[:, 0] - x[:, 1]) + 0.05 * rng.normal(size=len(x))
        self.rows = rows

    def add_gradient(self, layers, gradients):
        x, y = self.x[: self.rows], self.y[: self.rows]
        gradients[0][0] += (y - x @ layers[0][0]) @ x / len(x)

    def held_out_scores(self, layers):
        return -0.5 * ((self.y - self.x @ layers[0][0])[self.rows :] / 0.05) ** 2


def test_the_trainer_finds_the_least_squares_line_of_collinear_columns():
    line, start = Line(2000, 3, 2, np.random.default_rng(0)), (np.zeros((1, 4), np.float32),)
    exact = np.linalg.lstsq(line.x[:2000], line.y[:2000])[0]
    standard_errors = 0.05 * np.sqrt(np.diag(np.linalg.inv(line.x[:2000].T @ line.x[:2000])))
    assert (np.abs(train(start, line, Schedule(1000, 0.03))[0][0] - exact) < standard_errors).all()
    assert (np.abs(train(start, line, Schedule(10, 0.03))[0][0] - exact) > 4 * standard_errors).any()
    assert not start[0].any()


def test_the_trainer_goes_back_where_it_learned_only_noise():
    line, start = Line(40, 38, 0, np.random.default_rng(0)), (np.zeros((1, 39), np.float32),)
    overfitted = (np.linalg.lstsq(line.x[:40], line.y[:40])[0][None],)
    first, trained, worst = (
        line.held_out_scores(w).mean() for w in (start, train(start, line, Schedule(1000, 0.03)), overfitted)
    )
    assert trained >= first > worst + 1


def test_a_gradient_that_is_not_finite_is_skipped():
    class Spiked(Line):
        steps = 0

        def add_gradient(self, layers, gradients):
            super().add_gradient(layers, gradients)
            self.steps += 1
            gradients[0][0, 0] += {50: np.nan, 90: np.inf, 700: 1e12}.get(self.steps, 0)

    start = (np.zeros((1, 4), np.float32),)
    plain, spiked = (
        train(start, kind(2000, 3, 2, np.random.default_rng(0)), Schedule(1000, 0.03))
        for kind in (Line, Spiked)
    )
    np.testing.assert_allclose(spiked[0], plain[0], atol=0.05)


@pytest.mark.parametrize("errors", [-1, 1, 2])
@pytest.mark.parametrize("weighted", [False, True])
def test_equal_fits_win_as_often_as_their_standard_errors_say(errors, weighted):
    rng, repeats = np.random.default_rng(0), 3000
    shared, weights = 50 * rng.normal(size=400), rng.uniform(size=400) if weighted else None
    wins = sum(
        is_better(shared + rng.normal(size=400), shared, weights=weights, errors=errors)
        for _ in range(repeats)
    )
    assert stats.binomtest(wins, repeats, stats.norm.sf(errors)).pvalue > 1e-4


def test_a_gain_may_be_too_small_to_matter_or_too_large_to_need_proof():
    old, noise = np.zeros(100), np.tile([1.0, -1.0], 50)
    assert is_better(old + 1e-4, old) and not is_better(old + 1e-4, old, least=1e-3)
    assert not is_better(noise + 0.05, old) and is_better(noise + 0.05, old, ample=0.01)
