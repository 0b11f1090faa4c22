"""How far a whole-data run may lie from the exact posterior, in posterior sds, and when to say so."""

from collections.abc import Sequence

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.diagnostics.patterns import unmatched_patterns
from lfgibbs_ray.errors import listed
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.notes import FitNotes, ReviewNotes, ScoreNotes

MOST_ERROR, _WANTED_ERROR = 0.2, 0.1
_MOST_SPREAD, _MOST_AT_EDGE, _FURTHEST_MEAN = 1.15, 0.02, 4.5
_LONGEST_TAIL = 1.3  # an sd, in units of that of the draws clipped to their 95 % interval
_MOST_TAKEN_WHOLE, MOST_OFFERED, _FEWEST_NEAR = 16, 64, 10
_FEWEST_TO_JUDGE = 500  # with fewer simulations, the estimate of the error is mostly noise
_GO_ON = "A larger `simulations` goes on with more rounds, and keeps those that are paid for."


def simulations_needed(simulations: int, error: float) -> str:
    return f"{float(f'{simulations * min((error / _WANTED_ERROR) ** 2, 1000):.1g}'):,.0f}"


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
    own = [squares[name][:, cells].mean(axis=1) for name, cells in learned.items() if cells.any()]
    pooled = np.mean(own, axis=0)[:, None] if own else np.zeros((len(next(iter(squares.values()))), 1))
    errors = {
        name: np.sqrt(np.where(learned[name], np.maximum(square, (square + pooled) / 2), pooled))
        for name, square in squares.items()
    }
    for value in graph.scope.recorded:
        size = graph.scope.sizes[value.level] * int(np.prod(value.shape))
        errors[value.name] = np.repeat(np.sqrt(pooled), size, axis=1)
    return errors


def in_conflict(names: Sequence[str], scores: Array) -> list[str]:
    return list(dict.fromkeys(np.array(names)[np.abs(scores.mean(axis=0)) > _FURTHEST_MEAN].tolist()))


def imprecise(reviews: Sequence[ReviewNotes], simulations: int, *, rounds: bool) -> list[str]:
    worst = max(reviews, key=lambda notes: max(notes.errors.values()), default=None)
    kept = ": those that are paid for are kept." if rounds else ", in a new store."
    if worst is None or (error := max(worst.errors.values())) <= MOST_ERROR:
        sentence = (
            f"{simulations} simulations are too few to tell how precise the learned conditionals are. Ask "
            f"for {4 * _FEWEST_TO_JUDGE:,} or more{kept}"
        )
        return [sentence] if simulations < _FEWEST_TO_JUDGE else []
    return [
        "The learned conditionals are not precise enough: the means of "
        f"{listed(name for name, own in worst.errors.items() if own > MOST_ERROR)} may be off by about "
        f"{error:.1f} posterior sds. Ask for about {simulations_needed(simulations, error)} simulations{kept}"
    ]


def may_lose_information(elements: int) -> str:
    """Why the error of regressions on so many values cannot be estimated, if it cannot."""
    sentence = (
        f"the regressions see the {elements:,} observed values through generated features, and no check can "
        "tell what those drop"
    )
    return sentence if elements > _MOST_TAKEN_WHOLE else ""


def lost_information(reviews: Sequence[ReviewNotes], elements: int, *, rounds: bool) -> list[str]:
    near = min((notes.near for notes in reviews if notes.near is not None), default=np.inf)
    sparse = bool(elements) and near < _FEWEST_NEAR
    # Features found over the whole prior drop more than those found near the data.
    if not sparse and elements <= (MOST_OFFERED if rounds else _MOST_TAKEN_WHOLE):
        return []
    cause = ", and almost no simulation resembles the data" if sparse else ""
    remedy = (
        f" {_GO_ON}" * sparse
        if rounds
        else " Or sample one data set at a time, with the default `rounds` and thousands of simulations."
    )
    return [
        f"The posterior may be off, and too wide: the {elements:,} observed values are seen only through "
        f"generated features{cause}. If they are rows or a series, write the model with lf.Rows. Otherwise "
        f"return a few summaries that you trust.{remedy}"
    ]


def far_draws(summary: Arrays, labels: Sequence[str], continuous: Array) -> list[str]:
    """A regression's tails are its weakest part, so an sd that a few draws make is not to be trusted."""
    bulk = summary.get("clipped sd", summary["sd"])
    if not (long := (continuous & (summary["sd"] > _LONGEST_TAIL * bulk) & (bulk > 0)).any(axis=0)).any():
        return []
    return [
        f"The mean and sd of {listed(np.array(labels)[long].tolist())} rest on a few far draws, where the "
        "learned conditionals are least exact. Use the interval, or ask for ten times the simulations."
    ]


def region_doubts(reviews: Sequence[ReviewNotes]) -> list[str]:
    found = []
    if conflict := [name for notes in reviews for name in notes.conflict]:
        found.append(
            f"The data conflict with the priors: the posterior of {listed(conflict)} lies over "
            f"{_FURTHEST_MEAN} prior sds out. Check the data's units, and widen those priors."
        )
    if (edge := max((notes.edge for notes in reviews), default=0)) > _MOST_AT_EDGE:
        found.append(
            f"The rounds may have cut off part of the posterior: {edge:.0%} of the draws lie at or "
            f"beyond the edge of what the last round simulated. {_GO_ON}"
        )
    return found + unmatched_patterns([name for notes in reviews for name in notes.unmatched])


def aimed_elsewhere(from_prior: int) -> str:
    return (
        f"The reused simulations were aimed at other data, and only {from_prior:,} came from the whole "
        "prior. To serve any data, make the run that lends them with rounds=1."
    )


def overconfident(test: ScoreNotes, times: float = 1) -> bool:
    return bool(abs(np.log(test.spread)) > times * np.log(_MOST_SPREAD))


def score_doubts(test: ScoreNotes) -> list[str]:
    sentence = (
        f"On held-out simulations the learned density errs {test.spread:.1f} times as much as it claims, so "
        f"the posterior may be off, and of the wrong width. {_GO_ON} Or write the model with lf.Rows, "
        "and put its arithmetic in `derived`."
    )
    return [sentence] if overconfident(test) else []
