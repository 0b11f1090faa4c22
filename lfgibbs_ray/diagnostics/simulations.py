"""These findings say whether the simulations succeeded, and whether they cover the data and the posterior.

A fit knows nothing beyond its simulations, so it can be precise there and still give a wrong posterior.
"""

from collections.abc import Sequence

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.diagnostics.accuracy import GROW_THE_BUDGET
from lfgibbs_ray.diagnostics.patterns import unmatched_patterns
from lfgibbs_ray.errors import listed, quoted
from lfgibbs_ray.notes import Finding, ReviewNotes, ShardNotes, SurveyNotes
from lfgibbs_ray.thresholds import FURTHEST_MEAN, LEAST_ROWS, MOST_AT_EDGE


def outside_observation(surveys: Sequence[SurveyNotes], ensemble: bool) -> list[Finding]:
    reasons = {
        notes.first + i: of_dataset
        for notes in surveys
        for i, of_dataset in enumerate(notes.outside)
        if of_dataset
    }
    if not reasons:
        return []
    which = f" (data sets {listed(sorted(reasons))}; the first is shown)" if ensemble else ""
    return [
        Finding(
            "observation-outside",
            f"THE OBSERVATION LIES OUTSIDE THE SIMULATIONS{which}: {'; '.join(reasons[min(reasons)][:3])}. "
            "The posterior is an extrapolation, so do not trust it.",
            "Check the data, its units, the priors and the simulator.",
        )
    ]


def _mend_the_simulator(shards: Sequence[ShardNotes]) -> str:
    errors = (f" The first error, with {n.first_error.splitlines()[0]}" for n in shards if n.first_error)
    return f"If that is not what you mean, mend the simulator.{next(errors, '')}"


def failed_simulations(shards: Sequence[ShardNotes]) -> list[Finding]:
    failed, rows = sum(notes.failed for notes in shards), sum(notes.rows for notes in shards)
    if not failed:
        return []
    cause = (
        f"{failed:,} of {rows:,} simulations ({failed / rows:.1%}) failed or gave NaN or infinity, and were "
        "dropped. The posterior takes a failure as an outcome that the real data did not have."
    )
    return [Finding("failed-simulations", cause, _mend_the_simulator(shards))]


def failed_rows(shards: Sequence[ShardNotes]) -> list[Finding]:
    failed, rows = sum(notes.failed for notes in shards), sum(notes.rows for notes in shards)
    cause = (
        f"{failed:,} of {rows:,} simulated rows failed, or gave only NaN or infinity. The chance of that is "
        "learned too, as an outcome that the observed rows did not have."
    )
    return [Finding("failed-rows", cause, _mend_the_simulator(shards))] if failed else []


def narrow_proposal(names: Sequence[str]) -> list[Finding]:
    sentence = (
        f"The proposal for {quoted(names)} does not cover its prior's support. Any posterior mass outside "
        "it is missed."
    )
    return [Finding("narrow-proposal", sentence, "Widen the proposal.", list(names))] if names else []


def few_weighted_rows(rows: float) -> list[Finding]:
    sentence = f"The sample has too few effective rows: {rows:.0f}."
    finding = Finding("few-weighted-rows", sentence, "Simulate more, or widen the kernel.")
    return [finding] if rows < LEAST_ROWS else []


def in_conflict(names: Sequence[str], scores: Array) -> list[str]:
    """Name the parameters whose draws, as normal `scores` under their priors, lie far out on average."""
    return list(dict.fromkeys(np.array(names)[np.abs(scores.mean(axis=0)) > FURTHEST_MEAN].tolist()))


def misplaced_posterior(reviews: Sequence[ReviewNotes]) -> list[Finding]:
    """Warn of a posterior that lies far out in the priors, at a region's edge, or in the wrong region."""
    findings = []
    if conflict := [name for notes in reviews for name in notes.conflict]:
        findings.append(
            Finding(
                "prior-conflict",
                f"The data conflict with the priors: the posterior of {listed(conflict)} lies over "
                f"{FURTHEST_MEAN} prior sds out.",
                "Check the data's units, and widen those priors.",
                conflict,
            )
        )
    if (edge := max((notes.edge for notes in reviews), default=0)) > MOST_AT_EDGE:
        findings.append(
            Finding(
                "cut-off",
                f"The rounds may have cut off part of the posterior: {edge:.0%} of the draws lie at or "
                "beyond the edge of what the last round simulated.",
                GROW_THE_BUDGET,
            )
        )
    return findings + unmatched_patterns([name for notes in reviews for name in notes.unmatched])


def aimed_elsewhere(from_prior: int) -> Finding:
    return Finding(
        "aimed-elsewhere",
        f"The reused simulations were aimed at other data, and only {from_prior:,} came from the whole "
        "prior.",
        "To serve any data, make the run that lends them with rounds=1.",
    )
