"""This estimates how far the means of a run on regressions lie from the exact ones, in posterior sds.

A regression with p columns on n effective rows errs by about √((p + 1) / n) sds by chance. Its squared error
adds any misfit on held-out simulations, and the squared shift under a second fit on half of them.
"""

from collections.abc import Sequence

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.errors import listed
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.notes import Finding, FitNotes, ReviewNotes
from lfgibbs_ray.thresholds import (
    FEWEST_NEAR,
    FEWEST_TO_JUDGE,
    MOST_ERROR,
    MOST_OFFERED,
    MOST_TAKEN_WHOLE,
    WANTED_ERROR,
)

GROW_THE_BUDGET = "A larger `simulations` goes on with more rounds, and keeps those that are paid for."


def simulations_needed(simulations: int, error: float) -> str:
    """Advise a budget, to one digit. The error falls as the root of the number of simulations."""
    return f"{float(f'{simulations * min((error / WANTED_ERROR) ** 2, 1000):.1g}'):,.0f}"


def held_out_error(notes: FitNotes) -> float:
    """Return what chance leaves in a fit of this size, with any misfit that its calibration shows."""
    square, held_out = (notes.columns + 1) / max(notes.effective_rows, 1), notes.calibration
    if held_out:
        rows, terms = held_out["rows"], held_out["terms"]
        square += max(held_out["bias"] ** 2 - 4 / rows, 0)
        square += max(held_out["explained"] - (terms + 3.5 * np.sqrt(2 * terms) + 2) / rows, 0)
    return float(np.sqrt(square))


def squared_shift(shifts: Array | None, datasets: int) -> Array | float:
    """Turn shifts of (data sets × draws, members) into squared means of (data sets, members).

    One member's estimate is noisy, so it is averaged with that of all members.
    """
    if shifts is None:
        return 0.0
    squares = np.square(shifts.reshape(datasets, -1, shifts.shape[1]).mean(axis=1))
    return (squares + squares.mean(axis=1, keepdims=True)) / 2


def shared_out(graph: Graph, squares: Arrays, learned: Arrays) -> Arrays:
    """Return each scalar's error, from the `squares` of the errors of those that are `learned`.

    Parameters inform each other, so each also carries the others' error. An exact update has only that.
    """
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


def imprecise(
    reviews: Sequence[ReviewNotes], simulations: int, *, can_grow: bool, automatic: bool
) -> list[Finding]:
    """Warn of too large an error. The remedy depends on whether the budget `can_grow` in the same store.

    An `automatic` choice among fits needs some hundreds of simulations before its error can be told at all.
    """
    worst = max(reviews, key=lambda notes: max(notes.errors.values()), default=None)
    kept = ": those that are paid for are kept." if can_grow else ", in a new store."
    if worst is None or (error := max(worst.errors.values())) <= MOST_ERROR:
        cause = f"{simulations} simulations are too few to tell how precise the learned conditionals are."
        finding = Finding("too-few-simulations", cause, f"Ask for {4 * FEWEST_TO_JUDGE:,} or more{kept}")
        return [finding] if automatic and simulations < FEWEST_TO_JUDGE else []
    names = [name for name, gap in worst.errors.items() if gap > MOST_ERROR]
    cause = (
        f"The learned conditionals are not precise enough: the means of {listed(names)} may be off by about "
        f"{error:.1f} posterior sds."
    )
    remedy = f"Ask for about {simulations_needed(simulations, error)} simulations{kept}"
    return [Finding("imprecise-conditionals", cause, remedy, names)]


def may_lose_information(elements: int) -> str:
    """Say why the error of regressions on so many values cannot be estimated, if it cannot."""
    sentence = (
        f"the regressions see the {elements:,} observed values through generated features, and no check can "
        "tell what those drop"
    )
    return sentence if elements > MOST_TAKEN_WHOLE else ""


def lost_information(reviews: Sequence[ReviewNotes], elements: int, *, can_grow: bool) -> list[Finding]:
    near = min((notes.near for notes in reviews if notes.near is not None), default=np.inf)
    sparse = bool(elements) and near < FEWEST_NEAR
    # Features found over the whole prior drop more than those found near the data.
    if not sparse and elements <= (MOST_OFFERED if can_grow else MOST_TAKEN_WHOLE):
        return []
    cause = ", and almost no simulation resembles the data" if sparse else ""
    remedy = (
        f" {GROW_THE_BUDGET}" * sparse
        if can_grow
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
