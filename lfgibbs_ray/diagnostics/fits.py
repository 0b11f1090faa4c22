"""These findings are about the fits, which are judged on held-out simulations.

A fit is calibrated if the held-out values are uniform under its distribution function. Their normal scores
then have mean 0 and sd 1, and no feature explains them.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from lfgibbs_ray.diagnostics.accuracy import GROW_THE_BUDGET
from lfgibbs_ray.errors import listed
from lfgibbs_ray.notes import Calibration, Finding, FitNotes, ScoreNotes
from lfgibbs_ray.thresholds import (
    COUPLING_Z,
    EXPLAINED_LEEWAY,
    FALSE_ALARMS,
    LEAST_ROWS,
    LEAST_ROWS_PER_COLUMN,
    MOST_BIAS,
    MOST_CLOSE_BIAS,
    MOST_COUPLING,
    MOST_DISTANCE,
    MOST_EXPLAINED,
    MOST_MAGNIFIED,
    MOST_SPREAD,
    MOST_UNEXPLAINED,
    MOST_UNUSABLE,
    SHARED_TERMS,
)

_MOST_SPELLED_OUT = 5  # Further fits with the same fault are only named, to keep the warnings short.
STATE_THE_CONSTRAINT = (
    "Write the constraint into the priors, as in high=lambda low: stats.uniform(low, 1 - low)."
)


def miscalibration(notes: Calibration, fits: int = 1) -> list[str]:
    """Say what is wrong with one fit's held-out predictions. `fits` is how many are being tested."""
    rows, level = notes["rows"], FALSE_ALARMS / (fits * notes["targets"])
    z, faults = stats.norm.isf(level / 2), []
    if abs(notes["bias"]) > max(MOST_BIAS, z / np.sqrt(rows)):
        faults.append(f"it is off centre by {abs(notes['bias']):.2f} sd")
    if abs(np.log(max(notes["spread"], 1e-12))) > max(np.log(MOST_SPREAD), z / np.sqrt(rows)):
        faults.append(f"its errors are {notes['spread']:.2f} times as wide as it claims")
    if notes["distance"] > max(MOST_DISTANCE, np.sqrt(np.log(2 / level) / (2 * rows))):
        faults.append(f"its shape is wrong (Kolmogorov distance {notes['distance']:.2f})")
    if notes["terms"]:
        chance = notes["terms"] / rows
        if notes["explained"] > max(
            MOST_EXPLAINED + chance, EXPLAINED_LEEWAY * stats.chi2.isf(level, notes["terms"]) / rows
        ):
            faults.append(f"its features still explain {notes['explained'] - chance:.0%} of its errors")
    if (close := notes.get("close_range")) and abs(close["bias"]) > max(
        MOST_CLOSE_BIAS, stats.norm.isf(level / (2 * close["tests"])) / np.sqrt(max(close["rows"], 1e-300))
    ):
        which = "the observation" if close["dataset"] is None else f"data set {close['dataset']}"
        faults.append(
            f"it is off centre by {abs(close['bias']):.2f} sd on the {close['simulations']} simulations "
            f"nearest to {which}"
        )
    return faults


def poor_fits(fits: Sequence[FitNotes]) -> list[Finding]:
    by_problem: dict[tuple[str, str], list[tuple[str, Any]]] = defaultdict(list)
    for notes in fits:
        for code, detail in _problems(notes, len(fits)):
            by_problem[code, notes.name].append((detail, notes.dataset))
    findings = []
    for code, (cause, remedy) in FIT_FAULTS.items():
        cases = {name: hits for (fault, name), hits in by_problem.items() if fault == code}
        for name, hits in list(cases.items())[:_MOST_SPELLED_OUT]:
            many = sum(notes.name == name for notes in fits) > 1
            which = f" (data sets {listed(sorted(dataset for _, dataset in hits), 4)})" if many else ""
            findings.append(Finding(code, cause.format(name=name + which, detail=hits[0][0]), remedy, [name]))
        if len(cases) > _MOST_SPELLED_OUT:
            last, others = findings[-1], list(cases)[_MOST_SPELLED_OUT:]
            remedy = f"{remedy} The same holds for {listed(others)}."
            findings[-1] = Finding(code, last.cause, remedy, last.parameters + others)
    if (share := max((notes.failures.unexplained for notes in fits), default=0)) > MOST_UNEXPLAINED:
        findings.append(
            Finding(
                "unlearned-border",
                f"At least {share:.0%} of the simulations lie in a region where the simulator seems always "
                "to fail, and whose border could not be learned. Some draws may lie in it.",
                STATE_THE_CONSTRAINT,
            )
        )
    return findings


# Each code has a cause and a remedy.
FIT_FAULTS = {
    "miscalibrated": (
        "The conditional of {name} is miscalibrated on simulations near the observation: {detail}.",
        "Try more simulations or rounds, or a spelled-out update with another family, features or kernel.",
    ),
    "coupled-members": (
        "The plate's members are not independent given the features of {name}: their errors have correlation "
        "{detail}. Drawing them all at once is then wrong.",
        "Make what they share a parameter and a feature, or take them out of the plate.",
    ),
    "few-effective-rows": (
        "The conditional of {name} rests on too few effective rows: {detail}.",
        "Simulate more, or widen its kernel or proposal.",
    ),
    "calibration-unchecked": (
        "The conditional of {name} could not be checked for calibration: too few held-out simulations are "
        "near the observation.",
        "Simulate more, or widen its kernel.",
    ),
    "unusable-features": (
        "The features of {name} were NaN or infinite in {detail} of its rows, which were left out.",
        "Define them for every value that the priors allow.",
    ),
}


def _problems(notes: FitNotes, fits: int) -> list[tuple[str, str]]:
    """Return the code and the details of each fault of one fit."""
    problems, held_out = [], notes.calibration
    if not held_out:
        problems.append(("calibration-unchecked", ""))
    elif faults := miscalibration(held_out, fits):
        problems.append(("miscalibrated", ", and ".join(faults)))
    if abs(held_out.get("coupling", 0)) > max(MOST_COUPLING, COUPLING_Z * held_out.get("coupling_se", 0)):
        problems.append(("coupled-members", f"{held_out['coupling']:.2f}"))
    if notes.effective_rows < max(LEAST_ROWS, LEAST_ROWS_PER_COLUMN * notes.columns):
        problems.append(("few-effective-rows", f"{notes.effective_rows:.0f} for {notes.columns} features"))
    if notes.unusable > MOST_UNUSABLE:
        problems.append(("unusable-features", f"{notes.unusable:.0%}"))
    return problems


def magnified_errors(fits: Sequence[FitNotes], members: Mapping[str, int], sweeps: float) -> dict[str, float]:
    """Estimate how far each plate's fit moves the parameters outside the plate, in posterior sds.

    `members` counts those that share each fit, and `sweeps` is the longest autocorrelation time. A fit is off
    by the same amount for all members. At every sweep that pushes the parameters outside the plate by
    √members times as much, and they forget it slowly.
    """
    return {
        notes.name: float(
            np.sqrt(SHARED_TERMS * members[notes.name] / notes.effective_rows * max(sweeps - 1, 0) / 2)
        )
        for notes in fits
        if notes.name in members
    }


def large_plates(errors: Mapping[str, float]) -> list[Finding]:
    if not (large := [name for name, error in errors.items() if error > MOST_MAGNIFIED]):
        return []
    return [
        Finding(
            "large-plate",
            f"The conditional of {listed(large)} rests on too few effective rows for so large a plate. "
            "Its small errors add up over the members, so the parameters outside the plate may be off by "
            f"about {max(errors.values()):.1f} posterior sds.",
            "A spelled-out regression with few features and a large `max_rows` does better.",
            large,
        )
    ]


def overconfident(test: ScoreNotes, times: float = 1) -> bool:
    """Tell whether a score test's spread is off by more than `times` the limit, on a log scale."""
    return bool(abs(np.log(test.spread)) > times * np.log(MOST_SPREAD))


def overconfident_density(test: ScoreNotes) -> list[Finding]:
    sentence = (
        f"On held-out simulations the learned density errs {test.spread:.1f} times as much as it claims, so "
        "the posterior may be off, and of the wrong width."
    )
    remedy = f"{GROW_THE_BUDGET} Or write the model with lf.Rows, and put its arithmetic in `derived`."
    return [Finding("overconfident-density", sentence, remedy)] if overconfident(test) else []
