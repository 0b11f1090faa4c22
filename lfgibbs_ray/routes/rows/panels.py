"""The report's panels show whether a table's model fits, so their predictions must be able to fail.

Fitted effects and states follow their own rows, and data simulated from them look right under any model. So
there are two other kinds of replicate. For the *same* group, hidden states are drawn anew. For a *new* group,
its effects are too (Gelman, Meng and Stern, 1996). `diagnostics/panels.py` turns them into points and bands.
"""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, join_rows, prefixed, row_count, take_rows
from lfgibbs_ray.diagnostics.panels import Points, shown_output
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.columns import as_numbers
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.notes import PanelNotes, PreviewNotes
from lfgibbs_ray.pipeline.draws import pooled_draws
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.previews import FEWEST_REPLICATES, KEPT_ELEMENTS, MOST_CELLS
from lfgibbs_ray.pipeline.settings import PREVIEWS
from lfgibbs_ray.prediction.panel_layout import PanelLayout
from lfgibbs_ray.prediction.replicates import Replicator, written_out
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream
from lfgibbs_ray.store import keys

_REPLICATES = 200  # With fewer, the edge of a 90 % band is visibly rough.
_WINNOWING = 5  # Each heat of the search for the worst groups keeps one in so many.
_MOST_PANELS = 50


def redrawn(graph: Graph) -> dict[str, set[str]]:
    """Name the parameters that each kind of replicate draws anew."""
    members = {name: prior.plate for name, prior in graph.priors.items() if prior.plate}
    states = graph.with_descendants(name for name, plate in members.items() if plate.previous)
    effects = graph.with_descendants(members)
    return {"same": states} | ({"new": effects} if effects != states else {})


def affordable_rows(graph: Graph, spare: float) -> int:
    """Say how many rows each kind of replicate may simulate, or 0 if that would be too few."""
    assert graph.table is not None
    fewest, kinds = FEWEST_REPLICATES * len(written_out(graph.table)), len(redrawn(graph))
    rows = int(min(spare / kinds, max(MOST_CELLS / kinds, _WINNOWING * fewest)))
    return rows if rows >= fewest else 0


def _replicated(job: Job, replicator: Replicator, anew: Collection[str], count: int, rng: Rng) -> Arrays:
    """Make `count` replicates, a few draws at a time."""
    graph, draws = job.graph, pooled_draws(job, range(1), count)
    assert graph.table is not None
    kept = {name: x for name, x in draws.items() if name not in anew}
    kept = take_rows(kept, np.arange(count) % row_count(draws))
    step, parts = max(MOST_CELLS // max(graph.table.size, len(replicator.rows)), 1), []
    for start in range(0, count, step):
        some = graph.draw(rng, min(step, count - start), take_rows(kept, slice(start, start + step)))
        parts.append(replicator(some, rng))
    return {name: as_numbers(y) for name, y in join_rows(parts).items()}


def _each_kind(job: Job, replicator: Replicator, count: int, rng: Rng) -> dict[str, Arrays]:
    kinds = redrawn(job.graph)
    made = {"same": _replicated(job, replicator, kinds["same"], count, rng)}
    if "new" in kinds:
        with suppress(Error):  # An effect from a vague prior can be more than the simulator can take.
            made["new"] = _replicated(job, replicator, kinds["new"], count, rng)
    return made


@dataclass(frozen=True)
class _Candidates:
    """These groups may be the worst. `made` has each kind of replicate of their cases."""

    layout: PanelLayout
    labels: dict[str, float | None]  # An output that holds text shows the share of this label.
    groups: Array
    replicator: Replicator
    made: dict[str, Arrays]

    @property
    def cases(self) -> int:
        return len(self.replicator.rows)

    def _points(self) -> dict[str, Points]:
        rows, data = self.replicator.rows, self.replicator.data
        return {name: Points.of(self.layout, rows, y, self.labels[name]) for name, y in data.items()}

    def worst(self, most: int) -> "_Candidates":
        misfits = [
            points.misfits(made[name])[self.groups]
            for name, points in self._points().items()
            for made in self.made.values()
        ]
        groups = self.groups[np.argsort(-np.max(misfits, axis=0), kind="stable")[:most]]
        kept = np.isin(self.layout.panels[self.replicator.rows], groups)
        made = {kind: take_rows(outputs, np.s_[:, kept]) for kind, outputs in self.made.items()}
        return replace(self, groups=groups, replicator=self.replicator.of_cases(kept), made=made)

    def arrays(self) -> Arrays:
        """Return each output's points and bands. Panels are numbered in the order of `groups`."""
        places, arrays = np.zeros(len(self.layout.titles), int), Arrays()
        places[self.groups] = np.arange(len(self.groups))
        for name, points in self._points().items():
            drawn = {"panels": places[points.panels], "x": points.x, "observed": points.observed}
            arrays |= prefixed(
                name, drawn | {kind: points.band(made[name]) for kind, made in self.made.items()}
            )
        return arrays


def table_predictions(
    layout: PanelLayout, budget: int, job: Job, isolate: bool
) -> tuple[Arrays, PreviewNotes]:
    """Find the groups that fit worst, and picture them. Each kind of replicate may simulate `budget` rows.

    Among many groups the search goes in heats, and the fewer that are left get ever more replicates.
    """
    table, kinds = job.graph.table, redrawn(job.graph)
    assert table is not None
    seed_global_state(rng := stream(job.settings.seed, Stage.CHECK, keys.PREVIEW_STREAM))
    whole = Replicator.of(job.graph, job.observed(range(1)), rng)
    cases, groups = len(whole.rows), np.unique(layout.panels[whole.rows])
    outputs = {name: shown_output(name, y, table.labels.get(name, ())) for name, y in whole.data.items()}
    at_once = job.graph.dynamics or budget >= _REPLICATES * cases  # A process plays all series or none.
    later_heats = 0 if at_once else math.ceil(math.log(max(len(groups) / _MOST_PANELS, 1), _WINNOWING))
    count = int(np.clip(budget // (cases * (1 + later_heats)), FEWEST_REPLICATES, _REPLICATES))
    made, simulated = _each_kind(job, whole, count, rng), count * cases
    left = _Candidates(layout, {name: label for name, (_, label) in outputs.items()}, groups, whole, made)
    for heats in range(later_heats, 0, -1):
        left = left.worst(_MOST_PANELS * _WINNOWING ** (heats - 1))
        if (more := min((budget - simulated) // (heats * left.cases), _REPLICATES)) > count:
            left, count = replace(left, made=_each_kind(job, left.replicator, more, rng)), more
            simulated += count * left.cases
    shown, kept = left.worst(_MOST_PANELS), np.sort(rng.permutation(cases)[:KEPT_ELEMENTS])
    both = {name: np.vstack([y, made["same"][name][:PREVIEWS]])[:, kept] for name, y in whole.data.items()}
    notes = PanelNotes(
        group=layout.group,
        groups=len(groups),
        titles=[layout.titles[at] for at in shown.groups],
        axis=layout.axis,
        ticks=layout.ticks,
        dated=layout.dated,
        censored=table.censoring.output if table.censoring else "",
        has_states=bool(kinds["same"]) or job.graph.has_hidden_states,
        outputs={name: words for name, (words, _) in outputs.items()},
    )
    arrays = prefixed("predicted", both) | prefixed("panels", shown.arrays())
    return arrays, PreviewNotes(simulations=simulated * len(kinds), panels=notes)
