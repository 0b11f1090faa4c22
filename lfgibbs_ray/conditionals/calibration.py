"""This module measures how well a fitted conditional predicts simulations that it has not seen.

If the conditional F is right, the probability integral transform (PIT) u = F(y | x) is uniform and
independent of x. So z = Φ⁻¹(u) has mean 0 and sd 1, and no feature predicts it.
"""

import numpy as np
from scipy import special, stats

from lfgibbs_ray.arrays import Array, Rng, effective_rows
from lfgibbs_ray.notes import Calibration
from lfgibbs_ray.thresholds import MOST_CLOSE_BIAS

_NEAREST = (16, 32, 64, 128, 256)
_BINS = 20
_MOST_FEATURES = 24


def held_out(rows: int, share: float, most: int) -> Array:
    """Mark a scattered set of simulations to hold out. It is the same for every data set and every fit."""
    chosen = np.zeros(rows, bool)
    chosen[np.random.default_rng(0).permutation(rows)[: min(int(rows * share), most)]] = True
    return chosen


def pick_members(rng: Rng, rows: int, members: int, each: int) -> tuple[Array, Array]:
    """Return an index that picks `each` different members in every row."""
    spaced = np.arange(each) * members // each
    start = rng.integers(members, size=(rows, 1)) if each < members else np.zeros((rows, 1), int)
    return np.arange(rows)[:, None], (start + spaced) % members


def calibration(pit: Array, x: Array, weights: Array, members: int) -> Calibration:
    """Summarise PITs, shaped (rows, targets), by their worst target. A simulation has `members` rows."""
    weights = weights / weights.sum()
    z = special.ndtri(np.clip(pit, 1e-6, 1 - 1e-6))
    distances = [_kolmogorov(column, weights) for column in pit.T]
    worst = int(np.argmax(distances))
    mean = weights @ z
    sd = np.sqrt(weights @ np.square(z - mean))
    notes: Calibration = {
        "rows": effective_rows(weights),
        "targets": pit.shape[1],
        "distance": distances[worst],
        "bias": float(mean[np.argmax(np.abs(mean))]),
        "spread": float(sd[np.argmax(np.abs(np.log(np.maximum(sd, 1e-12))))]),
        "histogram": np.histogram(pit[:, worst], _BINS, (0, 1), weights=weights)[0].round(5).tolist(),
    }
    notes |= _pattern((z - mean) / np.maximum(sd, 1e-12), x, weights)
    if members > 1:
        notes |= _coupling(z.reshape(-1, members, z.shape[1]))
    return notes


def close_range(pit: Array, weights: Array) -> Calibration:
    """Return the clearest bias among any data set's few nearest simulations.

    Both arrays are (data sets, simulations from the nearest on, members).
    """
    z = special.ndtri(np.clip(pit, 1e-4, 1 - 1e-4))
    totals, sums, squares = (np.cumsum(v.sum(axis=2), axis=1) for v in (weights, weights * z, weights**2))
    ends = [count - 1 for count in _NEAREST if count <= z.shape[1]]
    bias, rows = (sums / totals)[:, ends], (totals**2 / np.maximum(squares, 1e-300))[:, ends]
    worst = np.unravel_index(
        np.argmax(np.abs(bias) * np.sqrt(rows) * (np.abs(bias) > MOST_CLOSE_BIAS)), bias.shape
    )
    return {
        "close_range": {
            "dataset": int(worst[0]) if len(z) > 1 else None,
            "simulations": ends[worst[1]] + 1,
            "bias": float(bias[worst]),
            "rows": float(rows[worst]),
            "tests": bias.size,
        }
    }


def _kolmogorov(pit: Array, weights: Array) -> float:
    order = np.argsort(pit)
    above = np.cumsum(weights[order]) - pit[order]
    return float(max(above.max(), (weights[order] - above).max()))


def _pattern(z: Array, x: Array, weights: Array) -> Calibration:
    """Measure how much of the errors, and of their sizes, the features still explain.

    PITs can be uniform overall while the fit is wrong in every region.
    """
    x = x[:, np.ptp(x, axis=0) > 0][:, :_MOST_FEATURES]
    ranks = stats.rankdata(x, axis=0) / (len(x) + 1) - 0.5
    first, second = np.triu_indices(x.shape[1])
    near = (second < 6) | (first == second)
    design = np.column_stack([np.ones(len(x)), ranks, ranks[:, first[near]] * ranks[:, second[near]]])
    root = np.sqrt(weights)[:, None]
    responses = np.hstack([np.clip(z, -4, 4), np.minimum(np.abs(z), 4)])
    responses = (responses - weights @ responses) * root
    fitted = design * root @ np.linalg.lstsq(design * root, responses, rcond=1e-8)[0]
    explained = np.square(fitted).sum(axis=0) / np.maximum(np.square(responses).sum(axis=0), 1e-300)
    return {"explained": float(explained.max()), "terms": design.shape[1] - 1}


def _coupling(z: Array) -> Calibration:
    """Measure the correlation between members' errors. If there is any, updating them at once is wrong."""
    z = (z - z.mean(axis=(0, 1))) / np.maximum(z.std(axis=(0, 1)), 1e-12)
    members = z.shape[1]
    neighbours = (z[:, 1:] * z[:, :-1]).mean(axis=1)
    any_pair = (np.square(z.sum(axis=1)) - np.square(z).sum(axis=1)) / (members * (members - 1))
    per_simulation = np.hstack([neighbours, any_pair])
    correlations = per_simulation.mean(axis=0)
    worst = int(np.argmax(np.abs(correlations)))
    return {
        "coupling": float(correlations[worst]),
        "coupling_se": float(per_simulation[:, worst].std() / np.sqrt(len(z))),
    }
