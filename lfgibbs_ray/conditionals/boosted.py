"""This module fits a Gaussian conditional whose mean and log variance are boosted trees, from XGBoost."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, prefixed, under
from lfgibbs_ray.conditionals.base_line import apply_base_line, fit_base_line, validation_split
from lfgibbs_ray.conditionals.laws import Normal
from lfgibbs_ray.conditionals.scaling import root_mean_square
from lfgibbs_ray.errors import Error, positive_number, whole_number


@dataclass(frozen=True, kw_only=True)
class TreeOptions:
    trees: int = 160
    depth: int = 4
    learning_rate: float = 0.1

    def __post_init__(self) -> None:
        whole_number("trees", self.trees)
        positive_number("learning_rate", self.learning_rate)
        if whole_number("depth", self.depth) > 10:
            raise Error(f"depth must be at most 10, not {self.depth}.")


def tree_features(fit: Arrays, x: Array) -> tuple[Array, Array]:
    """Return the features with the line's prediction as one more column, and that prediction.

    Trees split on one feature at a time, so they could not find the line themselves.
    """
    z, line = apply_base_line(fit, x)
    return np.concatenate([z, (line - fit["line"][..., :1, :]) / fit["unit"]], axis=-1), line


def boost(
    options: TreeOptions, x: Array, y: Array, weights: Array, split: tuple[Array, Array], **objective: Any
) -> Arrays:
    """Fit as many trees as still help on the validation rows, and return them as flat arrays."""
    import xgboost

    from lfgibbs_ray.conditionals.tree_kernel import flatten_trees

    x, weights = np.clip(x, -1e30, 1e30), weights / weights.mean()
    train, check = (xgboost.DMatrix(x[rows], y[rows], weight=weights[rows], nthread=1) for rows in split)
    settings = {"max_depth": options.depth, "eta": options.learning_rate, "max_bin": 64, "nthread": 1}
    booster = xgboost.train(
        {**settings, "min_child_weight": 20, "base_score": 0.0, "verbosity": 0, **objective},
        train,
        options.trees,
        evals=[(check, "validation")],
        early_stopping_rounds=8,
        verbose_eval=False,
    )
    return flatten_trees(booster[: booster.best_iteration + 1], options.depth)


def evaluate(name: str, fit: Arrays, x: Array) -> Array:
    from lfgibbs_ray.conditionals.tree_kernel import sum_trees

    return sum_trees(under(name, fit), x)


@dataclass(frozen=True, kw_only=True)
class Boosted(TreeOptions):
    """y ~ N(m(x), σ(x)²): trees on the residuals of a line for m, and on their squares for σ²."""

    stackable: ClassVar[bool] = True

    def fit(self, x: Array, y: Array, weights: Array, rng: Rng) -> Arrays:
        fit = fit_base_line(x, y, weights)
        z, line = tree_features(fit, x)
        residuals = (y - line) / fit["unit"]
        split = validation_split(len(x), rng)
        fit |= prefixed("mean", boost(self, z, residuals, weights, split, objective="reg:squarederror"))
        residuals = residuals - evaluate("mean", fit, z)
        # The gamma objective has a log link, so a base score of 1 is a margin of 0.
        squares = np.square(residuals) + 1e-8
        trees = boost(
            self, z, squares, weights, split, objective="reg:gamma", base_score=1.0, max_delta_step=2
        )
        fit |= prefixed("variance", trees)
        # Residuals of the training rows are too small, so the validation rows set the level.
        unseen = split[1]
        standardised = residuals[unseen] / np.exp(0.5 * evaluate("variance", fit, z[unseen]))
        return fit | {"level": root_mean_square(np.clip(standardised, -6, 6), weights[unseen])[None]}

    def predict(self, fit: Arrays, x: Array) -> Normal:
        z, line = tree_features(fit, x)
        sd = fit["level"] * np.exp(0.5 * evaluate("variance", fit, z))
        return Normal(line + fit["unit"] * evaluate("mean", fit, z), fit["unit"] * sd)


def balanced(x: Array, weights: Array, rng: Rng) -> Array:
    """Return the importance weights divided by their local mean, E[w | x].

    A factor that depends on x alone leaves the conditional unchanged. This factor keeps the correction
    between rows with like features, and stops a few heavy rows elsewhere from taking over the fit.
    """
    if weights.max() < 2 * weights.min() or len(x) < 200:
        return weights
    options, level = TreeOptions(trees=60, depth=3, learning_rate=0.3), float(weights.mean())
    split, even = validation_split(len(x), rng), np.ones(len(x))
    trees = boost(
        options, x, weights / level, even, split, objective="reg:gamma", base_score=1.0, max_delta_step=1
    )
    return weights / np.exp(evaluate("", prefixed("", trees), x)[:, 0])
