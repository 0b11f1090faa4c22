"""Posteriors from the exact likelihood, for the tables that come with no reference."""

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.aliases import Array, Json


def wells_posterior(table: pd.DataFrame) -> Json:
    """By Laplace's method, whose error is negligible with tens of thousands of rows."""
    x = np.column_stack([np.ones(len(table)), table["dist"] / 100, table["arsenic"], table["educ"] / 4])
    prior, slopes = np.diag([2.5**-2, 1, 1, 1]), np.zeros(4)
    for _ in range(20):
        chance = special.expit(x @ slopes)
        precision = (x.T * (chance * (1 - chance))) @ x + prior
        slopes += np.linalg.solve(precision, x.T @ (table["switched"] - chance) - prior @ slopes)
    names = ["intercept", "b_dist", "b_arsenic", "b_educ"]
    return {"parameter": names, "mean": slopes, "sd": np.sqrt(np.diag(np.linalg.inv(precision)))}


def insteval_posterior(table: pd.DataFrame, sweeps: int = 12_000, warmup: int = 500) -> Json:
    """Gibbs sampling on the latent scores (Albert and Chib, 1993), with the cuts drawn free of them."""
    rng, rating, service = np.random.default_rng(0), table["rating"].to_numpy(), table["service"].to_numpy()
    groups = {name: np.unique(table[name], return_inverse=True) for name in ("student", "lecturer")}
    effects, sds = (
        {name: np.zeros(len(labels)) for name, (labels, _) in groups.items()},
        dict.fromkeys(groups, 0.4),
    )
    cuts, b = special.ndtri(np.cumsum(np.bincount(rating))[1:5] / len(rating)), 0.0
    centre, kept = np.zeros(len(rating)), []

    def levels(cuts: Array) -> tuple[Array, Array, float]:
        ends = np.r_[-np.inf, cuts, np.inf]
        low, high = special.ndtr(ends[rating - 1] - centre), special.ndtr(ends[rating] - centre)
        return low, high, np.log(high - low).sum() - ((cuts[0] + 1) ** 2 + np.square(np.diff(cuts)).sum()) / 2

    for sweep in range(warmup + sweeps):
        proposed = cuts + 0.004 * rng.standard_normal(4)
        (low, high, old), new = levels(cuts), levels(proposed)
        if np.log(rng.random()) < new[2] - old:
            cuts, low, high = proposed, new[0], new[1]
        noise = special.ndtri(low + rng.random(len(low)) * (high - low))
        for name, (_, index) in groups.items():
            counts, present = np.bincount(index), effects[name]
            precision = counts + sds[name] ** -2
            drawn = rng.normal((np.bincount(index, noise) + counts * present) / precision, precision**-0.5)
            noise -= (drawn - present)[index]
            # All effects and cuts can shift together, and no rating would tell.
            weight = len(drawn) / sds[name] ** 2 + 1
            shift = rng.normal(-(drawn.sum() / sds[name] ** 2 + cuts[0] + 1) / weight, weight**-0.5)
            effects[name], cuts = drawn + shift, cuts + shift
            sd = np.sqrt(np.square(effects[name]).sum() / rng.chisquare(len(drawn) - 1))
            sds[name] = sd if np.log(rng.random()) < (sds[name] ** 2 - sd**2) / 2 else sds[name]
        b = rng.normal((noise + b * service) @ service / (service.sum() + 1), (service.sum() + 1) ** -0.5)
        centre = b * service + sum(effects[name][index] for name, (_, index) in groups.items())
        if sweep >= warmup:
            kept.append(
                np.concatenate(
                    [list(sds.values()), [b, cuts[0]], np.diff(cuts), *effects.values()], dtype="f"
                )
            )
    names = ["sd_student", "sd_lecturer", "b", "first_cut", "gaps[0]", "gaps[1]", "gaps[2]"]
    names += [f"{name}_effect[{label}]" for name, (labels, _) in groups.items() for label in labels]
    return {
        "parameter": names,
        "mean": np.mean(kept, axis=0, dtype=float),
        "sd": np.std(kept, axis=0, dtype=float),
    }
