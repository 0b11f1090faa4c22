"""A learned row density is judged where it matters: on the observed rows, at draws from the posterior.

If the log likelihood changes by a small g(θ), the posterior mean of θ moves by about Cov(θ, g). Here g is the
gap between a fit on all the simulations and one on half, which is about as large as the first one's error.
"""

from collections.abc import Sequence

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, flat_rows, row_count, take_rows
from lfgibbs_ray.conditionals.rows.density import RowServer
from lfgibbs_ray.density.likelihood import RowLikelihood
from lfgibbs_ray.diagnostics.accuracy import simulations_needed
from lfgibbs_ray.errors import listed, quoted
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.notes import Finding, ReviewNotes
from lfgibbs_ray.thresholds import (
    MOST_DISAGREEMENT,
    MOST_ERROR,
    MOST_EXCESS,
    MOST_UNCOVERED,
    NEVER_DENSITY,
    RARE_DENSITY,
)

_CELLS_AT_ONCE = 200_000  # This many densities, of rows times draws, are held in memory at a time.
_NAMED_ROWS = 8  # A warning stays readable if it names no more rows than this.
_RETURN_A_DISTRIBUTION = "If you know an output's density, return a SciPy distribution for it."


def _shifts(draws: Array, gaps: Array) -> Array:
    """Return the squared shift of each mean, in sds, if the log density changes by `gaps`.

    The noise of the estimate is subtracted.
    """
    products = (draws - draws.mean(axis=0)) / (draws.std(axis=0) + 1e-300) * (gaps - gaps.mean(axis=0))
    return np.square(products.mean(axis=0)) - products.var(axis=0) / len(draws)


def _errors(graph: Graph, draws: Arrays, gaps: Arrays, floor: float) -> Arrays:
    """Return each scalar's error, in posterior sds.

    `gaps` hold, for each level, the fits' difference in each member's log density, at each draw. `floor` is
    the squared error of the best possible fit to so many simulations.
    """
    scope, squares = graph.scope, {}
    recorded = [value.name for value in scope.recorded]
    values = scope.with_derived(draws, recorded)
    for name in (*graph.priors, *recorded):
        level = scope.level_of[name] if scope.level_of[name] in gaps else GLOBAL
        cells = flat_rows(values[name], 2) if level != GLOBAL else flat_rows(values[name])[:, None]
        squares[name] = _shifts(cells.astype(float), gaps[level][..., None]).ravel()
    outer = [squares[name] for name in graph.priors if name not in graph.plate_of]
    shared, errors = max(float(np.concatenate(outer).mean()), 0) if outer else 0.0, {}
    for name, square in squares.items():
        # One scalar's estimate is itself noisy, so it is blended with its variable's.
        pooled, least = (
            (max(square.mean(), 0), min(floor, shared)) if name in graph.plate_of else (shared, floor)
        )
        errors[name] = np.sqrt((np.maximum(square, 0) + pooled) / 2 + least)
    return errors


def _compare(
    likelihood: RowLikelihood, whole: RowServer, half: RowServer, draws: Arrays, gaps: Arrays
) -> tuple[list[tuple[float, int, int]], set[str]]:
    """Add the difference between the two fits to `gaps`.

    Return the density, output and index of each strange row, and the parents that leave the simulations.
    """
    count, scored = row_count(draws), likelihood.scored[0]
    size, members = len(scored), {GLOBAL: np.zeros(len(scored), int), **likelihood.members}
    density, disagreement, outside = np.zeros((1, size)), np.zeros(size), np.zeros(len(likelihood.low))
    for start in range(0, count, step := max(_CELLS_AT_ONCE // size, 1)):
        part = slice(start, min(start + step, count))
        request = likelihood.request(take_rows(draws, part), np.zeros(part.stop - start, int))
        shape = (part.stop - start, size)
        gap = np.broadcast_to(
            np.subtract(*(fit.log_density(request.parents, request.outputs) for fit in (half, whole))), shape
        )
        disagreement += np.abs(gap).sum(axis=0) / count
        for level, index in members.items():
            gaps[level][part] += [
                np.bincount(index, row, gaps[level].shape[1]) for row in likelihood.weighted(gap)
            ]
        density = density + [
            np.broadcast_to(np.exp(log_density), shape).sum(axis=0) / count
            for log_density in whole.each_output(request.parents, request.outputs, standard=True)
        ]
        for parent, excess in likelihood.excess(request.parents).items():
            outside[parent] += np.broadcast_to(excess > MOST_EXCESS, shape).sum(axis=0) @ scored / count
    lowest = density.min(axis=0)
    strange = np.flatnonzero(
        scored & ((lowest < NEVER_DENSITY) | ((lowest < RARE_DENSITY) & (disagreement > MOST_DISAGREEMENT)))
    )
    astray = np.array(likelihood.parent_names)[outside > MOST_UNCOVERED * scored.sum()]
    return [(lowest[row], int(density[:, row].argmin()), int(row)) for row in strange], set(astray.tolist())


def review(
    graph: Graph,
    densities: Sequence[tuple[RowLikelihood, RowServer, RowServer]],
    draws: Arrays,
    floor: float,
    dataset: int,
) -> tuple[Arrays, ReviewNotes]:
    """Return each parameter's estimated error in posterior sds, and the notes. `draws` are of one data set.

    Each likelihood comes with its fit on all the simulations, and its fit on half of them.
    """
    levels = {GLOBAL, *(level for likelihood, *_ in densities for level in likelihood.members)}
    gaps = {level: np.zeros((row_count(draws), graph.scope.sizes[level])) for level in levels}
    strange, named, outside = 0, [], set[str]()
    for likelihood, whole, half in densities:
        rows, astray = _compare(likelihood, whole, half, draws, gaps)
        strange, outside = strange + len(rows), outside | astray
        named += [likelihood.place(output, row) for _, output, row in sorted(rows)[:_NAMED_ROWS]]
    errors = _errors(graph, draws, gaps, floor)
    by_variable = {name: float(np.sqrt(np.mean(np.square(errors[name])))) for name in graph.priors}
    return errors, ReviewNotes(
        dataset=dataset,
        strange=strange,
        named=named[:_NAMED_ROWS],
        outside=sorted(outside),
        errors=by_variable,
    )


def density_findings(
    reviews: Sequence[ReviewNotes],
    simulations: int,
    *,
    ensemble: bool,
    reused: bool = False,
    whole_data: bool = False,
    saturated: bool = False,
    hidden: bool = False,
) -> list[Finding]:
    """Turn reviews into findings.

    The remedies depend on whether the density was `reused`, whether its rows are the values of a `whole_data`
    set, and whether it is `saturated`, so that it can use no more simulations. With `hidden` states, no
    exact density can take its place.
    """

    def where(notes: ReviewNotes, among: Sequence[ReviewNotes]) -> str:
        return (
            f" of data set {notes.dataset} (affected: {listed(other.dataset for other in among)})"
            if ensemble
            else ""
        )

    findings, anew = [], "Simulate anew for these data, without `simulations=run`."
    if affected := [notes for notes in reviews if notes.outside]:
        remedy = anew if reused else "Check the data's units and the priors, or ask for more `simulations`."
        findings.append(
            Finding(
                "uncovered",
                f"THE SIMULATIONS DO NOT COVER THE POSTERIOR{where(affected[0], affected)}: it takes "
                f"{listed(affected[0].outside)} far from every simulated row, where the learned density is a "
                "guess. Do not trust it.",
                remedy,
                affected[0].outside,
            )
        )
    if any(notes.coverage_unknown for notes in reviews):
        findings.append(
            Finding(
                "coverage-unknown",
                "The density was borrowed with no record of the rows that it was learned from, so they may "
                "lie far from these.",
                "Borrow it from the run that simulated them, in a new store.",
            )
        )
    if endless := sorted({name for notes in reviews for name in notes.endless}):
        findings.append(
            Finding(
                "endless-output",
                f"Some simulated values of {quoted(endless)} are NaN or infinite. Those do not count as "
                "lying beyond a censored value.",
                "For an event that never comes, return one finite value beyond all the data.",
            )
        )
    if affected := [notes for notes in reviews if notes.strange]:
        first = affected[0]
        more = f" and {first.strange - len(first.named):,} more" if first.strange > len(first.named) else ""
        findings.append(
            Finding(
                "strange-rows",
                f"The simulator practically never produces {first.strange:,} of the observed "
                f"{'values' if whole_data else 'rows'}{where(first, affected)}: "
                f"{', '.join(first.named)}{more}. Their density cannot be learned, "
                "so their pull is limited, yet they may still distort the posterior.",
                "Correct them, "
                + ("" if whole_data else "leave their outputs missing, ")
                + "or let the simulator produce outliers."
                + ("" if whole_data else f" {_RETURN_A_DISTRIBUTION} Its rows then have their full pull."),
                rows=first.named,
            )
        )
    if affected := [notes for notes in reviews if max(notes.errors.values()) > MOST_ERROR]:
        worst = max(affected, key=lambda notes: max(notes.errors.values()))
        error = max(worst.errors.values())
        wanted = simulations_needed(simulations, error)
        remedy = (
            f"Simulate about {wanted} rows, or move known arithmetic into `derived`. {_RETURN_A_DISTRIBUTION}"
        )
        if hidden:
            remedy = f"Simulate about {wanted} rows, or move known arithmetic into `derived`."
        if whole_data:
            remedy = f"Ask for about {wanted} simulations, or write the model with lf.Rows."
        if saturated:
            remedy = "It can use no more simulations. Write the model with lf.Rows."
        names = [name for name, gap in worst.errors.items() if gap > MOST_ERROR]
        findings.append(
            Finding(
                "imprecise-density",
                "The learned row density is not precise enough: the means of "
                f"{listed(names)}{where(worst, affected)} may be "
                f"off by about {error:.1f} posterior sds.",
                anew if reused else remedy,
                names,
            )
        )
    return findings


def shrinkage_findings(reviews: Sequence[ReviewNotes]) -> list[Finding]:
    if not (names := sorted({name for notes in reviews for name in notes.overshrunk})):
        return []
    return [
        Finding(
            "overshrunk",
            f"The rows would fit far better if {listed(names)} could leave the range that the prior gives. "
            "Either the prior is at odds with the data, or the chains are in a poor mode, where a scale is "
            "too small.",
            "Rescale the data to the units that the priors assume, or widen the prior of that scale.",
            names,
        )
    ]


def exact_findings(reviews: Sequence[ReviewNotes], *, ensemble: bool) -> list[Finding]:
    """Warn where the posterior's draws show that an exact density is not what the trial took it for."""
    findings = []
    if varying := sorted({name for notes in reviews for name in notes.varying}):
        findings.append(
            Finding(
                "random-density",
                f"The distribution of {quoted(varying)} was taken as its exact density, but at the posterior "
                "its arguments are random, or depend on other rows. Do not trust the result.",
                "Return draws in its place, as with .rvs(random_state=rng), and use a new store.",
            )
        )
    if first := next((notes for notes in reviews if notes.ruled_out), None):
        where = f" of data set {first.dataset}" if ensemble else ""
        findings.append(
            Finding(
                "ruled-out",
                f"At some draws the exact density is 0 or infinite for {listed(first.ruled_out)}{where}, so "
                "those draws are not from the posterior.",
                "Check those values, or give `initial` values that allow every row.",
                rows=first.ruled_out,
            )
        )
    return findings
