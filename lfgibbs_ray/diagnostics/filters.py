"""Particle filters check the learned likelihood, and can see what the network's memory has lost.

If the exact log likelihood exceeds the learned one by g(θ), the posterior mean of θ is off by about
Cov(θ, g). Each series' g is regressed on the coordinates that it depends on, and the lines are summed.

A filter's estimate is unbiased, so its log is low by half its variance, which changes with θ. Two filters
with the log estimates a and b give (a + b) / 2 + (a − b)² / 4, which has no such bias if they are Gaussian.
Real estimates are skewed, and what bias remains adds up over the series. So the correction itself is taken as
uncertain, by its whole size and for all series together.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows, group_indices, row_count
from lfgibbs_ray.errors import listed
from lfgibbs_ray.model.coordinates import Levels
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.notes import FilterCheck, Finding, PlanRow, ReviewNotes
from lfgibbs_ray.thresholds import FILTER_GAP_Z, MOST_ERROR, MOST_FILTER_VARIANCE, SPARE_FILTER_DRAWS

_NOISE_DRAWS = 100  # So many gaps of pure noise show what the check would find by chance.


def _coordinates(graph: Graph, levels: Levels, draws: Arrays) -> Arrays:
    """Return the unconstrained form of each parameter that the process takes, as (draws, members, width)."""
    found = {}
    for name in graph.simulated:
        plate = graph.priors[name].plate
        level, members = levels.get(plate.name if plate else GLOBAL), plate.size if plate else 1
        value = draws[name].reshape(row_count(draws), members, -1).astype(float)
        found[name] = level.maps[name].forward(value) if level and name in level.maps else value
    return found


def _places_by_series(graph: Graph, coordinates: Arrays) -> list[Array]:
    """Return, for each series, the places of the coordinates that it depends on, among all in one row."""
    assert graph.dynamics is not None
    table, ends = graph.dynamics.table, np.cumsum([x[0].size for x in coordinates.values()])
    places = []
    for rows in group_indices(table.series):
        of_series = []
        for (name, x), end in zip(coordinates.items(), ends, strict=True):
            plate = graph.priors[name].plate
            members = (
                np.unique(table.members[plate.name][rows])
                if plate and plate.name in table.members
                else slice(None)
            )
            of_series.append(np.arange(end - x[0].size, end).reshape(x.shape[1:])[members].ravel())
        places.append(np.concatenate(of_series))
    return places


@dataclass(frozen=True)
class Gap:
    """Each array has an entry for each scalar of a variable, in posterior sds."""

    errors: Arrays  # The means are off by this much, beyond what the filters' noise explains.
    resolutions: Arrays  # That noise is this large.
    beyond_chance: list[str]
    checked: Array  # This marks the series that entered.


class Measured(NamedTuple):
    """Each array is by filtered draw and series."""

    gaps: Array  # This is g, or NaN where the filters' weights or their difference show a collapse.
    corrections: Array  # So much of g makes up for the log's bias.
    variances: Array  # The weights suggest these.


def measured_gaps(estimates: Array, variances: Array, learned: Array, steady: Array) -> Measured:
    """Only the `steady` series count."""
    with np.errstate(all="ignore"):
        bias = np.square(estimates[..., 0] - estimates[..., 1]) / 4
        usable = steady & (variances <= MOST_FILTER_VARIANCE) & (bias <= 5 * MOST_FILTER_VARIANCE)
        return Measured(np.where(usable, estimates.mean(axis=2) + bias - learned, np.nan), bias, variances)


def _slopes(x: Array, measured: Measured, shares: Array, rng: Rng) -> Array:
    """Regress one series' gaps on `x`. The first column has the slopes, and the others those of pure noise.

    In each of those, the correction is wrong by one of these `shares` of itself.
    """
    gaps, corrections, variances = measured
    roots = 1 / np.sqrt(variances * (1 + variances) + np.median(variances) + 1e-9)
    x, y = roots[:, None] * np.column_stack([np.ones(len(gaps)), x]), roots * (gaps - gaps.mean())
    lines = np.linalg.pinv(x, rtol=1e-6)
    # A residual understates its noise by its leverage.
    residuals = (y - x @ (lines @ y)) / np.sqrt(np.maximum(1 - np.einsum("ij,ji->i", x, lines), 0.05))
    noise = residuals[:, None] * rng.normal(size=(len(y), len(shares))) + np.outer(
        roots * corrections, shares
    )
    return lines[1:] @ np.column_stack([y, noise])


def filter_gap(
    graph: Graph, levels: Levels, filtered_at: Arrays, measured: Measured, draws: Arrays, rng: Rng
) -> Gap:
    """The gaps were `measured` at the draws `filtered_at`. `draws` are many of the posterior's."""
    gaps, shares = measured.gaps, rng.normal(size=_NOISE_DRAWS)
    coordinates = _coordinates(graph, levels, draws)
    posterior, tried = (
        np.hstack([flat_rows(x) for x in each.values()])
        for each in (coordinates, _coordinates(graph, levels, filtered_at))
    )
    centre, sds = posterior.mean(axis=0), posterior.std(axis=0) + 1e-300
    slopes, checked = np.zeros((len(centre), 1 + _NOISE_DRAWS)), np.zeros(gaps.shape[1], bool)
    for series, places in enumerate(_places_by_series(graph, coordinates)):
        usable = np.flatnonzero(np.isfinite(gaps[:, series]))
        if len(usable) >= len(places) + SPARE_FILTER_DRAWS:
            x = (tried[np.ix_(usable, places)] - centre[places]) / sds[places]
            slopes[places] += _slopes(x, Measured(*(part[usable, series] for part in measured)), shares, rng)
            checked[series] = True
    total = (posterior - centre) / sds @ slopes
    recorded = [derived.name for derived in graph.scope.recorded]
    values, errors, resolutions, beyond_chance = graph.scope.with_derived(draws, recorded), {}, {}, []
    for name in (*graph.priors, *recorded):
        x = flat_rows(values[name]).astype(float)
        squares = np.square(((x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300)).T @ total / len(x))
        noise, pooled = squares[:, 1:].mean(axis=1), squares.mean(axis=0)
        excess, spread = pooled[0] - pooled[1:].mean(), pooled[1:].std()
        # Among many scalars, a few would stand out by chance.
        alone = squares[:, 0] - (1 + 2 * np.log(len(noise) + 1)) * noise
        errors[name] = np.sqrt(np.maximum(alone, max(excess - spread, 0)))
        resolutions[name] = np.sqrt(noise)
        if excess > FILTER_GAP_Z * spread and name in graph.priors:
            beyond_chance.append(name)
    return Gap(errors, resolutions, beyond_chance, checked)


def filter_findings(notes: ReviewNotes, simulations: int) -> list[Finding]:
    check, findings = notes.filters, []
    assert check is not None
    if names := [name for name in check.beyond_chance if check.errors[name] > MOST_ERROR]:
        findings.append(
            Finding(
                "filter-gap",
                f"Particle filters disagree with the learned likelihood: the means of {listed(names)} may be "
                f"off by about {max(check.errors[name] for name in names):.1f} posterior sds.",
                f"Ask for more `simulations`, such as {3 * simulations:,}. If some rows fit badly, "
                "mend that first, since the learned likelihood is least sure where simulations are rare. "
                "If you know an output's distribution, let `observe` return it, for the filters' sake.",
                names,
            )
        )
    if check.noisy:
        more = (
            f" and {check.noisy - len(check.named_series):,} more"
            if check.noisy > len(check.named_series)
            else ""
        )
        findings.append(
            Finding(
                "noisy-filter",
                f"The particle filter is too noisy for {', '.join(check.named_series)}{more}, above all in "
                f"{listed(check.named_rows)}. So the hidden states there are unreliable, and that part of "
                "the likelihood has no independent check.",
                "Check those rows, or give `step` or `observe` more noise, so that it can reach them. More "
                "`simulations` also pay for more particles.",
                rows=check.named_rows,
            )
        )
    return findings


def unfollowed(reviews: Sequence[ReviewNotes]) -> list[Finding]:
    """Warn of rows that the series' past makes almost impossible."""
    if not (notes := next((notes for notes in reviews if notes.strange), None)):
        return []
    more = f" and {notes.strange - len(notes.named):,} more" if notes.strange > len(notes.named) else ""
    return [
        Finding(
            "cannot-follow",
            f"The model cannot follow the data at {', '.join(notes.named)}{more}. Given the rows before, it "
            "practically never produces such a value, which may distort the posterior.",
            "Correct the value or leave it missing, or let `step` or `observe` produce such jumps.",
            rows=notes.named,
        )
    ]


def describe_filters(check: FilterCheck) -> PlanRow:
    fewest, most = check.particles
    how = f"particle filters at {check.paths:,} draws. At {check.draws:,}, pairs with {fewest:,} to {most:,} "
    if not check.checked:
        how += "particles could check no series' likelihood"
    else:
        worst = max(check.resolutions, key=check.resolutions.__getitem__)
        how += (
            f"particles checked the likelihood of {check.checked:,} of {check.series:,} series, to within "
            f"{check.resolutions[worst]:.2f} posterior sds for {worst}, where they see least"
        )
    if check.checked and check.unchecked:
        how += f". They could not check {', '.join(check.unchecked)}" + " and others" * (
            check.series - check.checked > len(check.unchecked)
        )
    return {"parameters": "the hidden states", "how": how, "features": []}
