"""The report's panels show whether a table's model fits, so their predictions must be able to fail.

Fitted effects and states follow their own rows, and data simulated from them look right under any model. So
there are two other kinds of replicate. For the *same* group, hidden states are drawn anew. For a *new* group,
its effects are too (Gelman, Meng and Stern, 1996).

A point in a panel is the mean of the rows at one time, or in one bin of a covariate. Its replicates are means
of the same rows, so other covariates cannot make a band ragged beside its data.
"""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special, stats

from lfgibbs_ray.arrays import Array, Arrays, Rng, group_indices, join_rows, prefixed, row_count, take_rows
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.columns import as_numbers, label_numbers
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.row_table import RowTable
from lfgibbs_ray.notes import PanelNotes, PreviewNotes
from lfgibbs_ray.pipeline.draws import pooled_draws
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.previews import FEWEST_REPLICATES, KEPT_ELEMENTS, MOST_CELLS
from lfgibbs_ray.pipeline.settings import PREVIEWS
from lfgibbs_ray.prediction.panel_layout import PanelLayout, in_bins
from lfgibbs_ray.prediction.replicates import replicates
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream
from lfgibbs_ray.store import keys

_REPLICATES = 200  # With fewer, the edge of a 90 % band is visibly rough.
_WINNOWING = 5  # Each heat of the search for the worst groups keeps one in so many.
_MOST_PANELS, _MOST_TIMES, _MOST_BINS = 50, 1000, 15


def redrawn(graph: Graph) -> dict[str, set[str]]:
    """Name the parameters that each kind of replicate draws anew."""
    members = {name: prior.plate for name, prior in graph.priors.items() if prior.plate}
    states = graph.with_descendants(name for name, plate in members.items() if plate.previous)
    effects = graph.with_descendants(members)
    return {"same": states} | ({"new": effects} if effects != states else {})


def affordable_rows(graph: Graph, spare: float) -> int:
    """Say how many rows each kind of replicate may simulate, or 0 if that would be too few."""
    assert graph.table is not None
    fewest = FEWEST_REPLICATES * graph.table.size
    kinds = len(redrawn(graph))
    rows = int(min(spare / kinds, max(MOST_CELLS / kinds, _WINNOWING * fewest)))
    return rows if rows >= fewest else 0


def _replicated(job: Job, anew: Collection[str], count: int, rows: Array, rng: Rng) -> Arrays:
    """Simulate some rows of the first data set `count` times, a few draws at a time."""
    graph, observed = job.graph, job.observed(range(1))
    draws = pooled_draws(job, range(1), count)
    kept = {name: x for name, x in draws.items() if name not in anew}
    kept = take_rows(kept, np.arange(count) % row_count(draws))
    step, parts = max(MOST_CELLS // next(iter(observed.values())).size, 1), []
    for start in range(0, count, step):
        some = graph.draw(rng, min(step, count - start), take_rows(kept, slice(start, start + step)))
        parts.append(replicates(graph, observed, some, rng, rows))
    return {name: as_numbers(y) for name, y in join_rows(parts).items()}


def _each_kind(job: Job, count: int, rows: Array, rng: Rng) -> dict[str, Arrays]:
    kinds = redrawn(job.graph)
    made = {"same": _replicated(job, kinds["same"], count, rows, rng)}
    if "new" in kinds:
        with suppress(Error):  # An effect from a vague prior can be more than the simulator can take.
            made["new"] = _replicated(job, kinds["new"], count, rows, rng)
    return made


def _misfits(panels: Array, observed: Array, replicated: Array) -> Array:
    """Say for each panel how much further out its rows lie than the replicates' do.

    Each value gets its normal score among its row's, so that the data count as one more replicate.
    """
    both = np.vstack([observed, replicated])
    scores = special.ndtri(stats.rankdata(np.nan_to_num(both), axis=0) / (len(both) + 1))
    sums = np.array([np.bincount(panels, row) for row in np.square(scores) * ~np.isnan(observed)])
    # A few replicates can agree by chance, so the sd of independent rows is added to theirs.
    return (sums[0] - sums.mean(axis=0)) / (sums[1:].std(axis=0) + np.sqrt(np.bincount(panels)))


def _shown_output(table: RowTable, name: str, observed: Array) -> tuple[str, float | None]:
    """Return what an output's axis says. For text it is the share of one label, whose number follows."""
    if not (labels := table.labels.get(name)):
        return name, None
    numbers = label_numbers(labels)
    common = int(np.argmax([(observed == number).sum() for number in numbers]))
    return f"{name} is {labels[common]}", numbers[common]


@dataclass(frozen=True)
class _Points:
    """These are the points of the panels that are shown. Each is a weighted mean of some of their rows."""

    panels: Array
    x: Array
    shares: sparse.csr_array  # This is (points, rows).

    @classmethod
    def of(cls, panels: Array, x: Array, weights: Array, most: int) -> "_Points":
        points, count = np.full(len(x), -1), 0
        for rows in group_indices(np.where(weights > 0, panels, -1)):
            if weights[rows[0]] > 0:
                points[rows] = count + in_bins(x[rows], most)
                count = points[rows].max() + 1
        rows = np.flatnonzero(points >= 0)
        totals = np.bincount(points[rows], weights[rows])
        entries = weights[rows] / totals[points[rows]], (points[rows], rows)
        shares = sparse.csr_array(entries, (count, len(x)))
        return cls(np.rint(shares @ panels).astype(int), shares @ x, shares)

    def band(self, replicated: Array) -> Array:
        """Return the 5 % quantile, the median and the 95 % quantile of each point."""
        means = self.shares @ np.where(np.isfinite(replicated), replicated, np.nan).T
        return np.nanquantile(means, [0.05, 0.5, 0.95], axis=1)


def _for_histograms(observed: Array, replicated: Array, weights: Array | None) -> Array:
    """Stack the data on some replicates, and keep a few of the rows, each as often as its weight says."""
    totals = np.cumsum(np.ones(len(observed)) if weights is None else weights)
    count = int(np.clip(totals[-1], min(len(observed), KEPT_ELEMENTS), KEPT_ELEMENTS))
    kept = np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1])
    return np.vstack([observed, replicated[:PREVIEWS]])[:, kept]


@dataclass(frozen=True)
class _Candidates:
    """These groups may be the worst. `made` has each kind of replicate of their `rows`."""

    groups: Array
    rows: Array
    made: dict[str, Arrays]

    @property
    def count(self) -> int:
        return row_count(self.made["same"])

    def worst(self, layout: PanelLayout, observed: Arrays, most: int) -> "_Candidates":
        groups, panels = np.unique(layout.panels[self.rows], return_inverse=True)
        misfits = [
            _misfits(panels, y[self.rows], made[name])
            for made in self.made.values()
            for name, y in observed.items()
        ]
        groups = groups[np.argsort(-np.max(misfits, axis=0), kind="stable")[:most]]
        kept = np.isin(layout.panels[self.rows], groups)
        made = {kind: take_rows(outputs, np.s_[:, kept]) for kind, outputs in self.made.items()}
        return _Candidates(groups, self.rows[kept], made)


def _panel_arrays(table: RowTable, layout: PanelLayout, shown: _Candidates, name: str, y: Array) -> Arrays:
    """Return the points of one output in the panels that are `shown`, with their bands."""
    rows, places = shown.rows, np.zeros(len(layout.titles), int)
    places[shown.groups] = np.arange(len(shown.groups))
    x, most = as_numbers(layout.x), _MOST_TIMES if layout.is_time else _MOST_BINS
    if layout.ticks:
        x, most = np.searchsorted(layout.ticks, layout.x), len(layout.ticks)
    weights = ~np.isnan(y) * (1.0 if table.weights is None else table.weights)
    points = _Points.of(places[layout.panels[rows]], x[rows], weights[rows], most)
    label = _shown_output(table, name, y)[1]

    def numbers(values: Array) -> Array:
        return values if label is None else (values == label).astype(float)

    bands = {kind: points.band(numbers(made[name])) for kind, made in shown.made.items()}
    means = points.shares @ numbers(np.nan_to_num(y[rows]))
    return {"panels": points.panels, "x": points.x, "observed": means} | bands


def table_predictions(
    layout: PanelLayout, budget: int, job: Job, isolate: bool
) -> tuple[Arrays, PreviewNotes]:
    """Find the groups that fit worst, and picture them. Each kind of replicate may simulate `budget` rows.

    Among many groups the search goes in heats, and the fewer that are left get ever more replicates.
    """
    table, kinds, groups = job.graph.table, redrawn(job.graph), len(layout.titles)
    assert table is not None
    observed, rows = take_rows(job.observed(range(1)), 0), np.arange(table.size)
    seed_global_state(rng := stream(job.settings.seed, Stage.CHECK, keys.PREVIEW_STREAM))
    at_once = job.graph.dynamics or budget >= _REPLICATES * table.size  # A process plays all series or none.
    later_heats = 0 if at_once else math.ceil(math.log(max(groups / _MOST_PANELS, 1), _WINNOWING))
    count = int(np.clip(budget // (table.size * (1 + later_heats)), FEWEST_REPLICATES, _REPLICATES))
    left = _Candidates(np.arange(groups), rows, _each_kind(job, count, rows, rng))
    simulated, first = count * table.size, left.made["same"]
    if censoring := table.censoring:
        name = censoring.output
        observed[name] = censoring.completed(observed[name], first[name], rng)
    for heats in range(later_heats, 0, -1):
        left = left.worst(layout, observed, _MOST_PANELS * _WINNOWING ** (heats - 1))
        if (count := min((budget - simulated) // (heats * len(left.rows)), _REPLICATES)) > left.count:
            left = replace(left, made=_each_kind(job, count, left.rows, rng))
            simulated += count * len(left.rows)
    shown, arrays = left.worst(layout, observed, _MOST_PANELS), {}
    for name, y in observed.items():
        arrays[f"predicted/{name}"] = _for_histograms(y, first[name], table.weights)
        arrays |= prefixed(f"panels/{name}", _panel_arrays(table, layout, shown, name, y))
    notes = PanelNotes(
        group=layout.group,
        groups=groups,
        titles=[layout.titles[at] for at in shown.groups],
        axis=layout.axis,
        ticks=layout.ticks,
        dated=layout.x.dtype.kind == "M",
        censored=censoring.output if censoring else "",
        has_states=bool(kinds["same"]) or job.graph.has_hidden_states,
        outputs={name: _shown_output(table, name, y)[0] for name, y in observed.items()},
    )
    return arrays, PreviewNotes(simulations=simulated * len(kinds), panels=notes)
