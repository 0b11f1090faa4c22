"""These findings say whether the chains have converged, and where their updates took them."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Json, under
from lfgibbs_ray.diagnostics.convergence import scalar_labels
from lfgibbs_ray.diagnostics.fits import STATE_THE_CONSTRAINT
from lfgibbs_ray.errors import listed
from lfgibbs_ray.notes import Finding
from lfgibbs_ray.thresholds import (
    FEWEST_DIVERGED,
    LEAST_ACCEPTANCE,
    LEAST_ESS,
    LEAST_SEPARATION,
    LEAST_TAIL_ESS,
    LONGEST_TAIL,
    MOST_DIVERGED,
    MOST_FAILING,
    MOST_MORE_DRAWS,
    MOST_OUTSIDE,
    MOST_R_HAT,
)


def _more_draws(ess: Array) -> str:
    """Advise enough draws for twice the least ESS, unless the chains are too slow for that to be known."""
    factor = math.ceil(2 * LEAST_ESS / np.fmin.reduce(ess, axis=None, initial=LEAST_ESS))
    if factor <= MOST_MORE_DRAWS:
        return f"Ask for more draws, about {factor} times as many."
    return (
        "Ask for more draws only if there are very few. Compare the chains in `run.posterior`. If they sit "
        "in separate places, there are several modes: give a prior that admits one. If they drift, they lie "
        "on a ridge, where the data tell only a sum or a product of some parameters: fix one of those, or "
        "give it a narrower prior."
    )


def poor_convergence(
    summary: Arrays,
    outputs: Sequence[Json],
    coords: Mapping[str, Any],
    ensemble: bool,
    derived: Collection[str] = (),
) -> list[Finding]:
    """Judge the chains by R-hat and ESS. A `derived` value may well be constant."""
    labels, findings = scalar_labels(outputs, coords), []

    def worst(values: Any, bad: Any) -> str:
        dataset, scalar = np.unravel_index(np.argmax(np.where(bad, values, -np.inf)), bad.shape)
        where = f" of data set {dataset}" if ensemble else ""
        return (
            f"{int(bad.sum()):,} of {bad.size:,} parameters (worst: {labels[scalar]}{where}, "
            f"{abs(values[dataset, scalar]):.3g})"
        )

    def affected(bad: Any) -> list[str]:
        return [labels[scalar] for scalar in np.flatnonzero(bad.any(axis=0))]

    r_hat, ess, frozen = summary["r_hat"], summary["ess"], summary["sd"] == 0
    should_move = [o["name"] not in derived for o in outputs for _ in range(int(np.prod(o["shape"])))]
    # An older release's summaries do not say how far the chains are apart.
    apart = (r_hat > MOST_R_HAT) & (summary.get("separation", 0) > LEAST_SEPARATION)
    more_draws = _more_draws(ess[~frozen])
    if apart.any():
        findings.append(
            Finding(
                "several-modes",
                "The chains have not converged, and the posterior seems to have several modes: each chain is "
                f"steady by itself, but they lie apart. R-hat is above {MOST_R_HAT} for "
                f"{worst(r_hat, apart)}. The share of chains in a mode is not its probability, so more draws "
                "will not help.",
                "Compare the chains in `run.posterior`. Then give a prior that admits one mode, such as a "
                "positive sign or ordered means, and fit each mode that matters by itself.",
                affected(apart),
            )
        )
    elif (bad := r_hat > MOST_R_HAT).any():
        findings.append(
            Finding(
                "high-r-hat",
                f"The chains have not converged: R-hat is above {MOST_R_HAT} for {worst(r_hat, bad)}.",
                more_draws,
                affected(bad),
            )
        )
    if (bad := (ess < LEAST_ESS) & ~frozen & ~apart.any(axis=1, keepdims=True)).any():
        findings.append(
            Finding(
                "low-ess",
                f"The effective sample size (ESS) is below {LEAST_ESS} for {worst(-ess, bad)}.",
                more_draws,
                affected(bad),
            )
        )
    # The inverse is 0 where the bulk rules out a slow tail, and in an older release's summaries.
    tail_ess = 1 / (summary.get("inverse tail ess", np.zeros(ess.shape)) + 1e-300)
    if not findings and (bad := tail_ess < LEAST_TAIL_ESS).any():
        findings.append(
            Finding(
                "slow-tail",
                "The chains seldom reach a tail of the posterior, and then stay long, so an sd or the end of "
                f"an interval may be far off: the tail's ESS is below {LEAST_TAIL_ESS} for "
                f"{worst(-tail_ess, bad)}.",
                _more_draws(tail_ess * LEAST_ESS / LEAST_TAIL_ESS),
                affected(bad),
            )
        )
    if np.isnan(ess).all():
        findings.append(
            Finding(
                "too-few-draws",
                "There are too few draws to judge convergence by R-hat or ESS.",
                "Ask for more draws.",
            )
        )
    elif stuck := affected(frozen & np.array(should_move, bool)):
        findings.append(
            Finding(
                "never-moved",
                f"{listed(stuck)} never moved, so R-hat cannot judge convergence. That is right only if the "
                "data leave no doubt.",
                "Otherwise check its update, and the starting values.",
                stuck,
            )
        )
    return findings


def troubled_updates(tallies: Arrays) -> list[Finding]:
    """Warn of updates that too often crossed a border, left the simulations, or were rejected."""
    shares = {name: counts[:, 0] / np.maximum(counts[:, 1], 1) for name, counts in tallies.items()}
    outside = {name: s.max() for name, s in under("outside", shares).items() if s.max() > MOST_OUTSIDE}
    stuck = [name for name, s in under("accepted", shares).items() if s.min() < LEAST_ACCEPTANCE]
    failing = [name for name, s in under("failing", shares).items() if s.max() > MOST_FAILING]
    findings = []
    if failing:
        findings.append(
            Finding(
                "against-border",
                f"Over {MOST_FAILING:.0%} of the draws for {listed(failing)} fell where the simulator always "
                "fails, and were drawn again. The posterior lies against that border, where the "
                "conditional fits poorly.",
                STATE_THE_CONSTRAINT,
                failing,
            )
        )
    if outside:
        findings.append(
            Finding(
                "extrapolated",
                "The chains visited states outside what was simulated, so the conditional of "
                f"{listed(outside)} extrapolated, in up to {max(outside.values()):.0%} of updates.",
                "Use more rounds or simulations, or a proposal.",
                list(outside),
            )
        )
    if stuck:
        findings.append(
            Finding(
                "low-acceptance",
                f"ABC-PaSS accepted under {LEAST_ACCEPTANCE:.0%} of its proposals for {listed(stuck)}.",
                "Raise the tolerance.",
                stuck,
            )
        )
    return findings


def divergent_paths(tallies: Arrays) -> list[Finding]:
    """Chains seldom enter a place where paths diverge, so R-hat and ESS may not show that it is missing."""
    shares = {
        names: max((hits / paths for hits, paths in counts if hits >= FEWEST_DIVERGED), default=0)
        for names, counts in under("diverged", tallies).items()
    }
    return [
        Finding(
            "divergent-paths",
            f"{share:.0%} of the Hamiltonian paths diverged, so the draws may miss a part of the posterior "
            "that is far narrower than the rest. The usual cause is a scale that can be near 0, and whose "
            "effects paths cannot carry along, such as the noise of rows that each have their own effect.",
            "Give that scale a prior that keeps it away from 0, such as a narrow log-normal.",
            names.split(", "),
        )
        for names, share in shares.items()
        if share > MOST_DIVERGED
    ]


def far_draws(summary: Arrays, labels: Sequence[str], continuous: Array) -> list[Finding]:
    """A regression's tails are its weakest part, so an sd that a few draws make is not to be trusted."""
    bulk = summary.get("clipped sd", summary["sd"])
    if not (long := (continuous & (summary["sd"] > LONGEST_TAIL * bulk) & (bulk > 0)).any(axis=0)).any():
        return []
    names = np.array(labels)[long].tolist()
    return [
        Finding(
            "far-draws",
            f"The mean and sd of {listed(names)} rest on a few far draws, where the "
            "learned conditionals are least exact.",
            "Use the interval, or ask for ten times the simulations.",
            names,
        )
    ]
