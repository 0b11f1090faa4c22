"""These statistics serve the checks on request. `pipeline/checks.py` makes the draws that they judge."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.errors import listed
from lfgibbs_ray.notes import Finding
from lfgibbs_ray.thresholds import FALSE_ALARMS, ORDER_GAP, ORDER_Z, SURPRISE_SDS

_BATCHES = 20  # The means of so many batches of draws give a usable standard error.
_IMPROVE_THE_FITS = "Ask for more simulations, or give a spelled-out update another family or features."


class Outcome(NamedTuple):
    """A check gives its figures in a sentence, whether or not it has findings."""

    figures: str
    findings: list[Finding]
    histogram: list[float] | None = None


def rank_calibration(truths: Array, draws: Array, labels: Sequence[str], rng: Rng) -> Outcome:
    """Test that the true values rank uniformly among the draws (Talts and others, 2018).

    `draws` is (draws, data sets, scalars).
    """
    below, ties = (draws < truths).sum(axis=0), (draws == truths).sum(axis=0)
    ranks = (below + rng.random(truths.shape) * (ties + 1)) / (len(draws) + 1)
    shape = stats.kstest(ranks, "uniform", axis=0).pvalue
    # The Kolmogorov test is slow to notice a posterior that is too narrow or too wide.
    squares = stats.chi2.cdf(np.square(special.ndtri(ranks)).sum(axis=0), len(ranks))
    p_values = np.minimum(shape, 2 * np.minimum(squares, 1 - squares))
    failing = [labels[i] for i in np.argsort(p_values) if p_values[i] < FALSE_ALARMS / (2 * len(labels))]
    coverage = float((np.abs(ranks - 0.5) < 0.45).mean())
    cause = (
        f"Simulation-based calibration fails for {listed(failing)}: over {len(ranks)} simulated data sets, "
        "the true values do not rank uniformly among the draws. The sampler is biased, too narrow or too "
        "wide."
    )
    return Outcome(
        f"90% intervals covered {coverage:.0%} of the true values in {len(ranks)} simulated data sets.",
        [Finding("uneven-ranks", cause, _IMPROVE_THE_FITS, failing)] if failing else [],
        (np.histogram(ranks, 10, (0, 1))[0] / ranks.size).tolist(),
    )


def surprises(observed: Array, replicated: Array) -> Array:
    """Mark the observed values that lie well beyond every replicate."""
    low, high, sd = replicated.min(axis=0), replicated.max(axis=0), replicated.std(axis=0)
    margin = SURPRISE_SDS * sd + 1e-6 * np.abs(observed)
    return (observed < low - margin) | (observed > high + margin)


def predictive_outcome(surprising: Sequence[str], tried: int) -> Outcome:
    cause = (
        f"The posterior predictive check fails for {listed(surprising)}: simulations from the posterior "
        "never come near the observed value. The model, or the fit, does not explain the data."
    )
    figures = (
        f"{len(surprising):,} of {tried:,} observed statistics lie beyond all simulations from the posterior."
    )
    finding = Finding("unpredicted-data", cause, "Check the simulator and the priors.", rows=list(surprising))
    return Outcome(figures, [finding] if surprising else [])


def order_effect(forward: Array, backward: Array, labels: Sequence[str]) -> Outcome:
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
    beyond_chance = gaps > np.maximum(ORDER_GAP, ORDER_Z * np.sqrt(variances[0] + variances[1]))
    cause = (
        "The conditionals are incompatible: reversing the sweep's order changes "
        f"{listed([names[i] for i in np.argsort(-gaps) if beyond_chance[i]], 3)}, by up to "
        f"{gaps[beyond_chance].max(initial=0):.2f} in standard units. At least one of them is wrong."
    )
    moved = np.union1d(*(np.r_[: len(labels), scalars][beyond_chance] for scalars in (first, second)))
    finding = Finding("order-matters", cause, _IMPROVE_THE_FITS, [labels[i] for i in moved])
    figures = f"Reversing the sweep moved {int(beyond_chance.sum())} of {len(gaps):,} moments beyond chance."
    return Outcome(figures, [finding] if beyond_chance.any() else [])
