"""The checks on every run. Each returns its findings, and `thresholds.py` holds their limits."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from lfgibbs_ray.arrays import Arrays, Json
from lfgibbs_ray.conditionals.calibration import LEAST_CLOSE_BIAS
from lfgibbs_ray.diagnostics.convergence import scalar_labels
from lfgibbs_ray.diagnostics.thresholds import (
    FALSE_ALARMS,
    LEAST_ACCEPTANCE,
    LEAST_ESS,
    LEAST_ROWS,
    LEAST_ROWS_PER_COLUMN,
    MOST_BIAS,
    MOST_COUPLING,
    MOST_DISTANCE,
    MOST_EXPLAINED,
    MOST_FAILING,
    MOST_MAGNIFIED,
    MOST_OUTSIDE,
    MOST_R_HAT,
    MOST_SPREAD,
    MOST_UNEXPLAINED,
    MOST_UNUSABLE,
)
from lfgibbs_ray.errors import listed, quoted
from lfgibbs_ray.notes import Calibration, Finding, FitNotes, ShardNotes, SurveyNotes

_SHARED_TERMS = 5
_STATE_THE_CONSTRAINT = (
    "Write the constraint into the priors, as in high=lambda low: stats.uniform(low, 1 - low)."
)


def outside_observation(surveys: Sequence[SurveyNotes], ensemble: bool) -> list[Finding]:
    reasons = {notes.first + i: found for notes in surveys for i, found in enumerate(notes.outside) if found}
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


def poor_convergence(
    summary: Arrays,
    outputs: Sequence[Json],
    coords: Mapping[str, Any],
    ensemble: bool,
    derived: Collection[str] = (),
) -> list[Finding]:
    """A `derived` value may well be constant."""
    labels, found = scalar_labels(outputs, coords), []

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
    if (bad := r_hat > MOST_R_HAT).any():
        found.append(
            Finding(
                "high-r-hat",
                f"The chains have not converged: R-hat is above {MOST_R_HAT} for {worst(r_hat, bad)}.",
                "Ask for more draws. If chains sit in separate modes, use many chains, or update the "
                "parameters as one block.",
                affected(bad),
            )
        )
    if (bad := (ess < LEAST_ESS) & ~frozen).any():
        found.append(
            Finding(
                "low-ess",
                f"The effective sample size (ESS) is below {LEAST_ESS} for {worst(-ess, bad)}.",
                "Ask for more draws.",
                affected(bad),
            )
        )
    if np.isnan(ess).all():
        found.append(
            Finding(
                "too-few-draws",
                "There are too few draws to judge convergence by R-hat or ESS.",
                "Ask for more draws.",
            )
        )
    elif (
        frozen := frozen
        & [o["name"] not in derived for o in outputs for _ in range(int(np.prod(o["shape"])))]
    ).any():
        stuck = affected(frozen)
        found.append(
            Finding(
                "never-moved",
                f"{listed(stuck)} never moved, so R-hat cannot judge convergence. That is right only if the "
                "data leave no doubt.",
                parameters=stuck,
            )
        )
    return found


def miscalibration(notes: Calibration, fits: int = 1) -> list[str]:
    """What is wrong with one fit's held-out predictions. `fits` is how many are being tested."""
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
            MOST_EXPLAINED + chance, 1.2 * stats.chi2.isf(level, notes["terms"]) / rows
        ):
            faults.append(f"its features still explain {notes['explained'] - chance:.0%} of its errors")
    if (close := notes.get("close_range")) and abs(close["bias"]) > max(
        LEAST_CLOSE_BIAS, stats.norm.isf(level / (2 * close["tests"])) / np.sqrt(max(close["rows"], 1e-300))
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
        for kind, detail in _problems(notes, len(fits)):
            by_problem[kind, notes.name].append((detail, notes.dataset))
    found = []
    for kind, (cause, remedy) in _SENTENCES.items():
        cases = {name: hits for (fault, name), hits in by_problem.items() if fault == kind}
        for name, hits in list(cases.items())[:5]:
            many = sum(notes.name == name for notes in fits) > 1
            which = f" (data sets {listed(sorted(dataset for _, dataset in hits), 4)})" if many else ""
            found.append(Finding(kind, cause.format(name=name + which, detail=hits[0][0]), remedy, [name]))
        if len(cases) > 5:
            last, others = found[-1], list(cases)[5:]
            remedy = f"{remedy} The same holds for {listed(others)}.".lstrip()
            found[-1] = Finding(kind, last.cause, remedy, last.parameters + others)
    if (share := max((notes.failures.unexplained for notes in fits), default=0)) > MOST_UNEXPLAINED:
        found.append(
            Finding(
                "unlearned-border",
                f"At least {share:.0%} of the simulations lie in a region where the simulator seems always "
                "to fail, and whose border could not be learned. Some draws may lie in it.",
                _STATE_THE_CONSTRAINT,
            )
        )
    return found


# Each code has a cause and a remedy.
_SENTENCES = {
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
        "",
    ),
    "unusable-features": (
        "The features of {name} were NaN or infinite in {detail} of its rows, which were left out.",
        "",
    ),
}


def _problems(notes: FitNotes, fits: int) -> list[tuple[str, str]]:
    problems, held_out = [], notes.calibration
    if not held_out:
        problems.append(("calibration-unchecked", ""))
    elif faults := miscalibration(held_out, fits):
        problems.append(("miscalibrated", ", and ".join(faults)))
    if abs(held_out.get("coupling", 0)) > max(MOST_COUPLING, 4.5 * held_out.get("coupling_se", 0)):
        problems.append(("coupled-members", f"{held_out['coupling']:.2f}"))
    if notes.effective_rows < max(LEAST_ROWS, LEAST_ROWS_PER_COLUMN * notes.columns):
        problems.append(("few-effective-rows", f"{notes.effective_rows:.0f} for {notes.columns} features"))
    if notes.unusable > MOST_UNUSABLE:
        problems.append(("unusable-features", f"{notes.unusable:.0%}"))
    return problems


def magnified_errors(fits: Sequence[FitNotes], members: Mapping[str, int], sweeps: float) -> dict[str, float]:
    """`members` counts those of each fit that a plate shares. `sweeps` is the longest autocorrelation time.

    A fit on n rows is off by about √(5/n) sds, for all members alike. At every sweep that pushes the
    parameters outside the plate by √members times as much, and they forget slowly.
    """
    return {
        notes.name: float(
            np.sqrt(_SHARED_TERMS * members[notes.name] / notes.effective_rows * max(sweeps - 1, 0) / 2)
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


def outside_states(tallies: Arrays) -> list[Finding]:
    shares = {name: counts[:, 0] / np.maximum(counts[:, 1], 1) for name, counts in tallies.items()}
    outside = {
        n.removeprefix("outside/"): s.max()
        for n, s in shares.items()
        if n.startswith("outside/") and s.max() > MOST_OUTSIDE
    }
    stuck = [
        n.removeprefix("accepted/")
        for n, s in shares.items()
        if n.startswith("accepted/") and s.min() < LEAST_ACCEPTANCE
    ]
    failing = [
        n.removeprefix("failing/")
        for n, s in shares.items()
        if n.startswith("failing/") and s.max() > MOST_FAILING
    ]
    found = []
    if failing:
        found.append(
            Finding(
                "against-border",
                f"Over {MOST_FAILING:.0%} of the draws for {listed(failing)} fell where the simulator always "
                "fails, and were drawn again. The posterior lies against that border, where the "
                "conditional fits poorly.",
                _STATE_THE_CONSTRAINT,
                failing,
            )
        )
    if outside:
        found.append(
            Finding(
                "extrapolated",
                "The chains visited states outside what was simulated, so the conditional of "
                f"{listed(outside)} extrapolated, in up to {max(outside.values()):.0%} of updates.",
                "Use more rounds or simulations, or a proposal.",
                list(outside),
            )
        )
    if stuck:
        found.append(
            Finding(
                "low-acceptance",
                f"ABC-PaSS accepted under {LEAST_ACCEPTANCE:.0%} of its proposals for {listed(stuck)}.",
                "Raise the tolerance.",
                stuck,
            )
        )
    return found


def failed_simulations(shards: Sequence[ShardNotes]) -> list[Finding]:
    failed, rows = sum(notes.failed for notes in shards), sum(notes.rows for notes in shards)
    if not failed:
        return []
    first = next(
        (f" The first error, with {n.first_error.splitlines()[0]}" for n in shards if n.first_error), ""
    )
    cause = (
        f"{failed:,} of {rows:,} simulations ({failed / rows:.1%}) failed or gave NaN or infinity, and were "
        f"dropped. The posterior takes a failure as an outcome that the real data did not have.{first}"
    )
    return [Finding("failed-simulations", cause)]


def failed_rows(shards: Sequence[ShardNotes]) -> list[Finding]:
    failed, rows = sum(notes.failed for notes in shards), sum(notes.rows for notes in shards)
    first = next(
        (f" The first error, with {n.first_error.splitlines()[0]}" for n in shards if n.first_error), ""
    )
    sentence = (
        f"{failed:,} of {rows:,} simulated rows failed, or gave only NaN or infinity. The chance of that is "
        f"learned too, as an outcome that the observed rows did not have.{first}"
    )
    return [Finding("failed-rows", sentence)] if failed else []


def narrow_proposal(names: Sequence[str]) -> list[Finding]:
    sentence = (
        f"The proposal for {quoted(names)} does not cover its prior's support. Any posterior mass outside "
        "it is missed."
    )
    return [Finding("narrow-proposal", sentence, parameters=list(names))] if names else []


def few_weighted_rows(rows: float) -> list[Finding]:
    sentence = f"The sample has too few effective rows: {rows:.0f}."
    finding = Finding("few-weighted-rows", sentence, "Simulate more, or widen the kernel.")
    return [finding] if rows < LEAST_ROWS else []
