"""A check or a picture needs the fitted table simulated anew, in a form that can be compared with its data.

So a row that stands for several is simulated that many times, and replicates are censored as the data were.
"""

from dataclasses import dataclass, replace

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, row_count, take_rows
from lfgibbs_ray.model.across_rows import PROBED_DRAWS
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.row_table import RowTable
from lfgibbs_ray.prediction.forwards import fitted_rows
from lfgibbs_ray.prediction.series import afresh

_MOST_COPIES = 10_000  # Weights can stand for millions of rows. Fewer copies only make a check more lenient.


def written_out(table: RowTable) -> Array:
    """List the rows, each about as often as its weight says."""
    if table.weights is None:
        return np.arange(table.size)
    totals = np.cumsum(table.weights)
    count = int(np.clip(np.rint(totals[-1]), 1, max(_MOST_COPIES, table.size)))
    return np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1])


@dataclass(frozen=True)
class Replicator:
    """This simulates some `rows` of one data set. A weighted row stands for many cases, so it is repeated."""

    graph: Graph
    observed: Arrays  # These are the whole table's outputs, as (1, rows).
    rows: Array
    limits: dict[str, Array]  # A censored output is recorded between these, which are (2, cases).

    @classmethod
    def of(cls, graph: Graph, observed: Arrays, rng: Rng) -> "Replicator":
        assert graph.table is not None
        rows, limits = written_out(graph.table), {}
        if censoring := graph.table.censoring:
            limits[censoring.output] = censoring.limits(observed[censoring.output][0], rows, rng)
        return cls(graph, observed, rows, limits)

    @property
    def data(self) -> Arrays:
        return take_rows(self.observed, (0, self.rows))

    def of_cases(self, kept: Array) -> "Replicator":
        return replace(self, rows=self.rows[kept], limits=take_rows(self.limits, np.s_[:, kept]))

    def __call__(self, draws: Arrays, rng: Rng) -> Arrays:
        """Return each output as (draws, cases)."""
        graph, first = self.graph, np.zeros(row_count(draws), int)
        assert graph.table is not None
        if graph.dynamics:
            made = afresh(graph, self.observed, strict=False)(draws, first, rng)
            return {name: made[name][:, self.rows] for name in self.observed}
        few = take_rows(draws, np.arange(PROBED_DRAWS) % len(first))
        forwards = fitted_rows(graph, self.observed, few, wanted=self.rows)
        made = forwards(draws, first, rng) if graph.table.weights is None else forwards.copies(draws, rng)
        return made | {name: np.clip(made[name], *limits) for name, limits in self.limits.items()}
