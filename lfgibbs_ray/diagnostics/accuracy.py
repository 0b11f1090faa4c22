"""How far a whole-data run may lie from the exact posterior, in posterior sds, and when to say so."""

from collections.abc import Sequence

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.diagnostics.patterns import unmatched_patterns
from lfgibbs_ray.diagnostics.thresholds import (
    FEWEST_NEAR,
    FEWEST_TO_JUDGE,
    FURTHEST_MEAN,
    LONGEST_TAIL,
    MOST_AT_EDGE,
    MOST_ERROR,
    MOST_OFFERED,
    MOST_SPREAD,
    MOST_TAKEN_WHOLE,
    WANTED_ERROR,
)
from lfgibbs_ray.errors import listed
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.notes import Finding, FitNotes, ReviewNotes, ScoreNotes

_GO_ON = "A larger `simulations` goes on with more rounds, and keeps those that are paid for."


def simulations_needed(simulations: int, error: float) -> str:
    return f"{float(f'{simulations * min((error / WANTED_ERROR) ** 2, 1000):.1g}'):,.0f}"


def held_out_error(notes: FitNotes) -> float:
    """What chance leaves in a fit of this size, and whatever misfit beyond chance its calibration shows."""
    square, held_out = (notes.columns + 1) / max(notes.effective_rows, 1), notes.calibration
    if held_out:
        rows, terms = held_out["rows"], held_out["terms"]
        square += max(held_out["bias"] ** 2 - 4 / rows, 0)
        square += max(held_out["explained"] - (terms + 3.5 * np.sqrt(2 * terms) + 2) / rows, 0)
    return float(np.sqrt(square))


def squared_shift(shifts: Array | None, datasets: int) -> Array | float:
    """From (data sets × draws, members) to (data sets, members). One member's is noisy, so it is blended."""
    if shifts is None:
        return 0.0
    squares = np.square(shifts.reshape(datasets, -1, shifts.shape[1]).mean(axis=1))
    return (squares + squares.mean(axis=1, keepdims=True)) / 2


def shared_out(graph: Graph, squares: Arrays, learned: Arrays) -> Arrays:
    """Parameters inform each other, so each also carries the others' error. Exact ones have only that."""
    by_parameter = [squares[name][:, cells].mean(axis=1) for name, cells in learned.items() if cells.any()]
    pooled = (
        np.mean(by_parameter, axis=0)[:, None]
        if by_parameter
        else np.zeros((len(next(iter(squares.values()))), 1))
    )
    errors = {
        name: np.sqrt(np.where(learned[name], np.maximum(square, (square + pooled) / 2), pooled))
        for name, square in squares.items()
    }
    for value in graph.scope.recorded:
        size = graph.scope.sizes[value.level] * int(np.prod(value.shape))
        errors[value.name] = np.repeat(np.sqrt(pooled), size, axis=1)
    return errors


def in_conflict(names: Sequence[str], scores: Array) -> list[str]:
    return list(dict.fromkeys(np.array(names)[np.abs(scores.mean(axis=0)) > FURTHEST_MEAN].tolist()))


def imprecise(reviews: Sequence[ReviewNotes], simulations: int, *, rounds: bool) -> list[Finding]:
    worst = max(reviews, key=lambda notes: max(notes.errors.values()), default=None)
    kept = ": those that are paid for are kept." if rounds else ", in a new store."
    if worst is None or (error := max(worst.errors.values())) <= MOST_ERROR:
        cause = f"{simulations} simulations are too few to tell how precise the learned conditionals are."
        finding = Finding("too-few-simulations", cause, f"Ask for {4 * FEWEST_TO_JUDGE:,} or more{kept}")
        return [finding] if simulations < FEWEST_TO_JUDGE else []
    names = [name for name, gap in worst.errors.items() if gap > MOST_ERROR]
    cause = (
        f"The learned conditionals are not precise enough: the means of {listed(names)} may be off by about "
        f"{error:.1f} posterior sds."
    )
    remedy = f"Ask for about {simulations_needed(simulations, error)} simulations{kept}"
    return [Finding("imprecise-conditionals", cause, remedy, names)]


def may_lose_information(elements: int) -> str:
    """Why the error of regressions on so many values cannot be estimated, if it cannot."""
    sentence = (
        f"the regressions see the {elements:,} observed values through generated features, and no check can "
        "tell what those drop"
    )
    return sentence if elements > MOST_TAKEN_WHOLE else ""


def lost_information(reviews: Sequence[ReviewNotes], elements: int, *, rounds: bool) -> list[Finding]:
    near = min((notes.near for notes in reviews if notes.near is not None), default=np.inf)
    sparse = bool(elements) and near < FEWEST_NEAR
    # Features found over the whole prior drop more than those found near the data.
    if not sparse and elements <= (MOST_OFFERED if rounds else MOST_TAKEN_WHOLE):
        return []
    cause = ", and almost no simulation resembles the data" if sparse else ""
    remedy = (
        f" {_GO_ON}" * sparse
        if rounds
        else " Or sample one data set at a time, with the default `rounds` and thousands of simulations."
    )
    return [
        Finding(
            "lost-information",
            f"The posterior may be off, and too wide: the {elements:,} observed values are seen only through "
            f"generated features{cause}.",
            "If they are rows or a series, write the model with lf.Rows. Otherwise "
            f"return a few summaries that you trust.{remedy}",
        )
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


def region_doubts(reviews: Sequence[ReviewNotes]) -> list[Finding]:
    found = []
    if conflict := [name for notes in reviews for name in notes.conflict]:
        found.append(
            Finding(
                "prior-conflict",
                f"The data conflict with the priors: the posterior of {listed(conflict)} lies over "
                f"{FURTHEST_MEAN} prior sds out.",
                "Check the data's units, and widen those priors.",
                conflict,
            )
        )
    if (edge := max((notes.edge for notes in reviews), default=0)) > MOST_AT_EDGE:
        found.append(
            Finding(
                "cut-off",
                f"The rounds may have cut off part of the posterior: {edge:.0%} of the draws lie at or "
                "beyond the edge of what the last round simulated.",
                _GO_ON,
            )
        )
    return found + unmatched_patterns([name for notes in reviews for name in notes.unmatched])


def aimed_elsewhere(from_prior: int) -> Finding:
    return Finding(
        "aimed-elsewhere",
        f"The reused simulations were aimed at other data, and only {from_prior:,} came from the whole "
        "prior.",
        "To serve any data, make the run that lends them with rounds=1.",
    )


def overconfident(test: ScoreNotes, times: float = 1) -> bool:
    return bool(abs(np.log(test.spread)) > times * np.log(MOST_SPREAD))


def score_doubts(test: ScoreNotes) -> list[Finding]:
    sentence = (
        f"On held-out simulations the learned density errs {test.spread:.1f} times as much as it claims, so "
        "the posterior may be off, and of the wrong width."
    )
    remedy = f"{_GO_ON} Or write the model with lf.Rows, and put its arithmetic in `derived`."
    return [Finding("overconfident-density", sentence, remedy)] if overconfident(test) else []
