"""The statistics of the checks that run on request. Each returns its figures and its warnings."""

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.diagnostics.thresholds import FALSE_ALARMS, ORDER_GAP, ORDER_Z
from lfgibbs_ray.errors import listed
from lfgibbs_ray.notes import Verdict

_BATCHES = 20


def rank_calibration(truths: Array, draws: Array, labels: Sequence[str], rng: Rng) -> Verdict:
    """Simulation-based calibration (Talts and others, 2018). `draws` is (draws, data sets, scalars)."""
    below, ties = (draws < truths).sum(axis=0), (draws == truths).sum(axis=0)
    ranks = (below + rng.random(truths.shape) * (ties + 1)) / (len(draws) + 1)
    shape = stats.kstest(ranks, "uniform", axis=0).pvalue
    # The Kolmogorov test is slow to notice a posterior that is too narrow or too wide.
    squares = stats.chi2.cdf(np.square(special.ndtri(ranks)).sum(axis=0), len(ranks))
    p_values = np.minimum(shape, 2 * np.minimum(squares, 1 - squares))
    failing = [labels[i] for i in np.argsort(p_values) if p_values[i] < FALSE_ALARMS / (2 * len(labels))]
    coverage = float((np.abs(ranks - 0.5) < 0.45).mean())
    warning = (
        f"Simulation-based calibration fails for {listed(failing)}: over {len(ranks)} simulated data sets, "
        "the true values do not rank uniformly among the draws. The sampler is biased, too narrow or too "
        "wide."
    )
    return {
        "finding": (
            f"90% intervals covered {coverage:.0%} of the true values in {len(ranks)} simulated data sets."
        ),
        "histogram": (np.histogram(ranks, 10, (0, 1))[0] / ranks.size).tolist(),
        "warnings": [warning] if failing else [],
    }


def surprises(observed: Array, replicated: Array) -> Array:
    """Which observed values lie beyond every replicate by half a standard deviation."""
    low, high, sd = replicated.min(axis=0), replicated.max(axis=0), replicated.std(axis=0)
    margin = 0.5 * sd + 1e-6 * np.abs(observed)
    return (observed < low - margin) | (observed > high + margin)


def predictive_verdict(surprising: Sequence[str], tried: int) -> Verdict:
    warning = (
        f"The posterior predictive check fails for {listed(surprising)}: simulations from the posterior "
        "never come near the observed value. The model, or the fit, does not explain the data."
    )
    finding = (
        f"{len(surprising):,} of {tried:,} observed statistics lie beyond all simulations from the posterior."
    )
    return {"finding": finding, "warnings": [warning] if surprising else []}


def order_effect(forward: Array, backward: Array, labels: Sequence[str]) -> Verdict:
    """Compare the means, variances and correlations of two runs, each (chains, draws, scalars).

    Compatible conditionals have one stationary distribution, whatever their order.
    """
    centre, sd = forward.mean(axis=(0, 1)), np.maximum(forward.std(axis=(0, 1)), 1e-300)
    first, second = np.triu_indices(len(labels))
    estimates, variances = [], []
    for draws in (forward, backward):
        z = np.clip((draws - centre) / sd, -6, 6)
        pieces = max(1, min(-(-_BATCHES // len(z)), z.shape[1]))
        batches = [batch for chain in z for batch in np.array_split(chain, pieces)]
        means = np.array([np.r_[b.mean(axis=0), (b.T @ b / len(b))[first, second]] for b in batches])
        estimates.append(means.mean(axis=0))
        variances.append(means.var(axis=0, ddof=1) / len(means))
    gaps = np.abs(estimates[0] - estimates[1])
    names = [f"the mean of {label}" for label in labels]
    names += [
        f"the variance of {labels[i]}" if i == j else f"the correlation of {labels[i]} and {labels[j]}"
        for i, j in zip(first.tolist(), second.tolist(), strict=True)
    ]
    real = gaps > np.maximum(ORDER_GAP, ORDER_Z * np.sqrt(variances[0] + variances[1]))
    warning = (
        "The conditionals are incompatible: reversing the sweep's order changes "
        f"{listed([names[i] for i in np.argsort(-gaps) if real[i]], 3)}, by up to "
        f"{gaps[real].max(initial=0):.2f} in standard units. At least one of them is wrong."
    )
    return {
        "finding": f"Reversing the sweep moved {int(real.sum())} of {len(gaps):,} moments beyond chance.",
        "warnings": [warning] if real.any() else [],
    }
