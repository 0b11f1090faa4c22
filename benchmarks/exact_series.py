"""Posteriors of the series in `series.py`, from their exact likelihoods."""

from collections.abc import Callable

import numba
import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks.aliases import Array, Json

# From parameters (points, size) to each point's log posterior, and its states' means and second moments.
Evaluate = Callable[[Array], tuple[Array, Array, Array]]


def by_importance(evaluate: Evaluate, start: Array, names: list[str], points: int = 3000) -> Json:
    """Student's t proposals, each fitted to the weighted points before."""
    mean, covariance, rng = start, np.diag(np.square(0.1 * start) + 1e-3), np.random.default_rng(0)
    for count in (300, 300, 300, 500, points):
        proposal = stats.multivariate_t(mean, covariance, df=5, seed=rng)
        theta = proposal.rvs(count)
        with np.errstate(all="ignore"):
            heights, means, squares = evaluate(theta)
        logs = np.nan_to_num(heights, nan=-np.inf) - proposal.logpdf(theta)
        power = 1.0  # early weights are flattened, so that one point cannot decide
        while count < points and np.square(special.softmax(power * logs)).sum() > 1 / 25:
            power *= 0.7
        weights = special.softmax(power * logs)
        mean, covariance = weights @ theta, 1.2 * np.cov(theta.T, aweights=weights)
    first, second = (
        weights @ np.nan_to_num(np.hstack(parts)) for parts in ((theta, means), (theta**2, squares))
    )
    if (effective := 1 / np.square(weights).sum()) < points / 10:
        raise RuntimeError(f"The reference rests on only {effective:.0f} effective points.")
    return {"parameter": names, "mean": first, "sd": np.sqrt(second - first**2), "effective": effective}


def kalman(y: Array, step: Array, noise: Array, first_sd: float) -> tuple[Array, Array, Array]:
    """The log likelihood and the smoothed moments of a local level, for many pairs of sds at once."""
    means, variances = np.zeros((2, len(y), len(step)))
    mean, variance, total = 0 * step, first_sd**2 + 0 * step, 0 * step
    for t, value in enumerate(y):
        if not np.isnan(value):
            spread = variance + noise**2
            total = total - (np.log(spread) + (value - mean) ** 2 / spread) / 2
            mean, variance = mean + variance / spread * (value - mean), variance * noise**2 / spread
        means[t], variances[t] = mean, variance
        variance = variance + step**2
    for t in range(len(y) - 2, -1, -1):
        gain = variances[t] / (variances[t] + step**2)
        means[t] += gain * (means[t + 1] - means[t])
        variances[t] += gain**2 * (variances[t + 1] - variances[t] - step**2)
    return total, means.T, (means**2 + variances).T


@numba.njit(fastmath=True)
def on_a_grid(grid: Array, first: Array, ahead: Array, sd: float, seen: Array) -> tuple[float, Array, Array]:
    """Forward filtering and backward smoothing. A state moves from `grid` to N(`ahead`, `sd`).

    `seen` is each observation's likelihood on the grid. The lowest cell takes all that falls below it.
    """
    size, width = len(grid), grid[1] - grid[0]
    reach = min(int(12 * sd / width) + 3, size)
    starts, moves = np.empty(size, np.int64), np.empty((size, reach))
    for i in range(size):
        centre = max(ahead[i], grid[0])
        starts[i] = min(max(int((centre - grid[0]) / width) - reach // 2, 0), size - reach)
        moves[i] = np.exp(-0.5 * np.square((grid[starts[i] : starts[i] + reach] - centre) / sd))
        # What leaves the grid's top is lost. A step narrower than a cell must gain no mass.
        moves[i] /= max(
            moves[i].sum(), sd * np.sqrt(2 * np.pi) / width if centre > grid[size // 2] else 1e-300
        )
    filtered, total = np.zeros(seen.shape), 0.0
    filtered[0] = first / first.sum()
    for t in range(len(seen)):
        filtered[t] *= seen[t]
        mass = filtered[t].sum() + 1e-300
        total += np.log(mass)
        filtered[t] /= mass
        for i in range(size if t + 1 < len(seen) else 0):
            if filtered[t, i] > 1e-14:
                share, target = filtered[t, i], filtered[t + 1, starts[i] :]
                for k in range(reach):
                    target[k] += share * moves[i, k]
    later, means, squares = np.ones(size), np.empty(len(seen)), np.empty(len(seen))
    for t in range(len(seen) - 1, -1, -1):
        smoothed = filtered[t] * later / ((filtered[t] * later).sum() + 1e-300)
        means[t], squares[t] = (smoothed * grid).sum(), (smoothed * grid * grid).sum()
        message = later * seen[t] / ((later * seen[t]).max() + 1e-300)
        for i in range(size if t else 0):
            later[i], source = 0, message[starts[i] :]
            for k in range(reach if filtered[t - 1, i] > 1e-14 else 0):
                later[i] += moves[i, k] * source[k]
    return total, means, squares


def short_series(table: pd.DataFrame, start: Array) -> Json:
    """Quadrature over each group's memory."""
    y = table["y"].to_numpy().reshape(-1, 5)
    last, now, grid = y[:, :-1], y[:, 1:], np.linspace(-12, 12, 1000)
    memory = np.tanh(grid / 2)

    def evaluate(theta: Array) -> tuple[Array, Array, Array]:
        heights = []
        for alpha, beta, log_sigma in theta:
            size, pull = np.square(last).sum(axis=1), (last * (now - alpha)).sum(axis=1)
            floor = np.square(now - alpha).sum() - (pull**2 / size).sum()
            each = np.subtract.outer((pull / size).astype("f"), memory.astype("f"))
            each = np.exp(np.square(each, out=each) * (-50 * size[:, None]).astype("f"), out=each)
            edges = np.r_[-np.inf, (grid[1:] + grid[:-1]) / 2, np.inf]
            prior = np.diff(stats.norm.cdf(edges, beta, np.exp(log_sigma))).astype("f")
            heights.append(np.log((each @ prior).astype(float) + 1e-300).sum() - 50 * floor)
        return np.array(heights) - np.square(theta).sum(axis=1) / 2, theta[:, :0], theta[:, :0]

    return by_importance(evaluate, start, ["alpha", "beta", "log_sigma"], 1500)
