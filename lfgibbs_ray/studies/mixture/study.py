"""This module compares the naive regression, the full one and the block variant on the same simulations."""

import itertools
import sys
from typing import Any

import numpy as np

import lfgibbs_ray as lf
from lfgibbs_ray.arrays import Json
from lfgibbs_ray.studies.mixture.model import (
    MODES,
    OBSERVED,
    SD,
    TRUE_COEFFICIENTS,
    TRUE_WEIGHTS,
    mixture_model,
)

FEATURES = {
    "theta1": ["s1", "s2", "theta2", "b1", "b2"],
    "theta2": ["s1", "s2", "theta1", "b1", "b2"],
    "b1": ["s1", "s2", "theta1", "theta2", "b2"],
    "b2": ["s1", "s2", "theta1", "theta2", "b1"],
}
LINEAR, LOGISTIC = lf.families.Linear(interactions=5), lf.families.Logistic(interactions=5, prune=True)
NAIVE_FEATURES = ["s1", "s2", "theta2"]
_START = {"theta1": 0.0, "theta2": -10.0, "b1": 1, "b2": 0}


def _updates(variant: str) -> list[lf.Regression]:
    if variant == "block":
        # The sign of the correlation of θ₁ and θ₂ changes with b, so one covariance would be wrong.
        gaussian = lf.families.MultivariateGaussian(interactions=3, heteroscedastic=True)
        return [
            lf.Regression(["theta1", "theta2"], ["s1", "s2", "b1", "b2"], gaussian),
            lf.Regression(
                ["b1", "b2"],
                ["s1", "s2", "theta1", "theta2"],
                lf.families.Multinomial(interactions=2, prune=True),
            ),
        ]
    signs = [lf.Regression(name, FEATURES[name], LOGISTIC) for name in ("b1", "b2")]
    if variant == "naive":
        return [
            lf.Regression("theta1", NAIVE_FEATURES),
            lf.Regression("theta2", ["s1", "s2", "theta1"]),
            *signs,
        ]
    return [*(lf.Regression(name, FEATURES[name], LINEAR) for name in ("theta1", "theta2")), *signs]


def run_study(store: str, *, simulations: int, sweeps: int, chains: int, **options: Any) -> dict[str, lf.Run]:
    runs: dict[str, lf.Run] = {}
    for variant in ("full", "block", "naive"):
        if options.get("progress", True):
            print(f"Variant {variant}", file=sys.stderr)
        runs[variant] = lf.sample(
            mixture_model(),
            OBSERVED,
            store=f"{store}/{variant}.zarr",
            updates=_updates(variant),
            simulations=runs.get("full", simulations),
            # The naive variant only has to show its fault.
            draws=min(sweeps, 1000) if variant == "naive" else sweeps,
            chains=chains,
            warmup=500,
            initial=_START,
            **options,
        )
    return runs


def _modes(run: lf.Run) -> Json:
    mode = (2 * run.posterior["b1"] + run.posterior["b2"]).values
    shares = np.stack([(mode == index).mean(axis=1) for index in range(len(MODES))], axis=1)
    return {
        "mode_weights": shares.mean(axis=0).tolist(),
        "mode_weights_se": (shares.std(axis=0, ddof=1) / np.sqrt(len(shares))).tolist()
        if len(shares) > 1
        else None,
        "switches_per_1000_sweeps": float(1000 * (np.diff(mode) != 0).sum() / mode.size),
        "min_ess": float(run.summary()["ess"].min()),
        "warnings": run.warnings,
    }


def results_of(runs: dict[str, lf.Run]) -> Json:
    names = FEATURES["theta1"]
    terms = ["1", *("*".join(term) for size in range(1, 6) for term in itertools.combinations(names, size))]
    full, naive = runs["full"].fit("theta1"), runs["naive"].fit("theta1")
    coefficients = dict(zip(terms, full["coefficients"][:, 0].tolist(), strict=True))
    true = {term: TRUE_COEFFICIENTS.get(term, 0.0) for term in terms}
    return {
        **_modes(runs["full"]),
        "true_mode_weights": TRUE_WEIGHTS,
        "coefficients": coefficients,
        "true_coefficients": true,
        "largest_coefficient_error": max(abs(coefficients[term] - true[term]) for term in terms),
        "sd": full["sd"].item(),
        "block": _modes(runs["block"]),
        "naive": {
            **_modes(runs["naive"]),
            "coefficients": naive["coefficients"][:, 0].tolist(),
            "sd": naive["sd"].item(),
        },
    }


def table(results: Json) -> str:
    naive = results["naive"]
    lines = [
        f"Naive regression of theta1 on 1, {', '.join(NAIVE_FEATURES)}: "
        + ", ".join(f"{c:.2f}" for c in naive["coefficients"])
        + f"; sd {naive['sd']:.2f}",
        "",
    ]
    lines.append(f"{'term of theta1':<16}{'fitted':>8}{'true':>8}")
    lines += [
        f"{term:<16}{results['coefficients'][term]:8.3f}{true:8.3f}"
        for term, true in TRUE_COEFFICIENTS.items()
    ]
    lines.append(f"{'sd':<16}{results['sd']:8.3f}{SD:8.3f}")
    lines += [f"Largest error among all 32 coefficients: {results['largest_coefficient_error']:.3f}", ""]
    lines.append(
        f"{'weight of b =':<16}" + "".join(f"{mode!s:>8}" for mode in MODES) + "  switches per 1,000 sweeps"
    )
    lines.append(f"{'true':<16}" + "".join(f"{weight:8.3f}" for weight in TRUE_WEIGHTS))
    for name, variant_results in (("full", results), ("block", results["block"]), ("naive", naive)):
        lines.append(
            f"{name:<16}"
            + "".join(f"{w:8.3f}" for w in variant_results["mode_weights"])
            + f"  {variant_results['switches_per_1000_sweeps']:.1f}"
        )
    return "\n".join(lines)
