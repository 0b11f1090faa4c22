"""Learning the density of a process's rows, each given its series' past, from simulated series."""

from collections.abc import Iterator

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows, join_rows, take_rows
from lfgibbs_ray.conditionals.rows.density import RowServer
from lfgibbs_ray.conditionals.series.density import SeriesDensity
from lfgibbs_ray.conditionals.series.fitting import fit_series_density
from lfgibbs_ray.conditionals.series.panel import Panel, new_panel
from lfgibbs_ray.conditionals.series.simulated import BY_CELL, BY_COPY, BY_PLACE, SimulatedSeries
from lfgibbs_ray.errors import Error
from lfgibbs_ray.notes import Envelope, FitNotes
from lfgibbs_ray.simulation.series_shards import dynamics_of, unpacked
from lfgibbs_ray.simulation.stored import Simulations
from lfgibbs_ray.updates.protocols import Fitted
from lfgibbs_ray.updates.rows.learner import HALF, RowLearner

_FEWEST_COPIES = 8  # Some must be held out, and the rest must show a spread.


class SeriesLearner(RowLearner):
    def server(self, fits: list[Arrays]) -> RowServer:
        return RowServer(fits, SeriesDensity.of)

    def _shards(self, simulations: Simulations) -> Iterator[tuple[Array, Arrays, Arrays]]:
        """Yield the latest round's copies, and then the earlier ones whose parameters lie in their range."""
        lengths, low, high = dynamics_of(self.graph).table.timetable.lengths, np.inf, -np.inf
        for shard in reversed(range(len(simulations.sizes))):
            series, by_copy, by_cell = unpacked(self.graph, self.schema, simulations.matrix(shard))
            firsts = np.cumsum(lengths[series]) - lengths[series]
            parents = by_copy | {n: x[firsts] for n, x in by_cell.items() if n not in self.schema.summaries}
            x = np.hstack([flat_rows(value) for value in parents.values()])
            if shard >= simulations.latest and len(x):
                low, high = np.minimum(low, x.min(axis=0)), np.maximum(high, x.max(axis=0))
            kept = np.asarray(((x >= low) & (x <= high)).all(axis=1))
            kept[1::2] &= self.name != HALF
            yield series[kept], take_rows(by_copy, kept), take_rows(by_cell, np.repeat(kept, lengths[series]))

    def _panel(self, observed: Arrays, names: list[str]) -> Panel:
        table = dynamics_of(self.graph).table
        timetable, order = table.timetable, table.timetable.order
        return new_panel(
            order,
            timetable.lengths,
            timetable.gaps[order],
            np.array([observed[name][0, order] for name in names]),
            table.steps[order] < table.first_scored,
            np.array([name in table.labels for name in names]),
        )

    def _parents(self, by_copy: Arrays, by_cell: Arrays) -> list[tuple[int, Array]]:
        """Return a column for each element of each parent, in the order that the likelihood asks with."""
        order, parents = dynamics_of(self.graph).table.timetable.order, []
        for name in self.graph.parents:
            if self.graph.scope.batched(name):
                kind, held = (BY_COPY, by_copy) if name in by_copy else (BY_CELL, by_cell)
                parents += [(kind, np.ascontiguousarray(column)) for column in flat_rows(held[name]).T]
            else:
                columns = self.graph.scope.row_numbers([name], {})
                parents += [(BY_PLACE, np.broadcast_to(column[0], len(order))[order]) for column in columns]
        return parents

    def fit(self, simulations: Simulations, observed: Arrays, rng: Rng) -> Fitted:
        graph, dynamics = self.graph, dynamics_of(self.graph)
        all_series, all_by_copy, all_by_cell = zip(*self._shards(simulations), strict=True)
        series, by_copy, by_cell = np.concatenate(all_series), join_rows(all_by_copy), join_rows(all_by_cell)
        del all_by_cell
        if len(series) < _FEWEST_COPIES:
            raise Error(
                f"Only {len(series)} simulated series have finite parents. Simulate more rows, and check the "
                "derived values."
            )
        outputs, timetable = dynamics.table.outputs, dynamics.table.timetable
        # An output that is never observed tells nothing. Those with few values are the easiest, and go first.
        seen = [at for at, name in enumerate(outputs) if not np.isnan(observed[name]).all()]
        order = np.array(sorted(seen, key=lambda at: len(np.unique(by_cell[outputs[at]][:10_000])) > 16))
        names = [outputs[at] for at in order]
        for name in (name for name in names if np.isnan(by_cell[name]).all()):
            raise Error(
                f"The process gave no finite value of {name!r} in any row. Mend it, and use a new store."
            )
        parents = self._parents(by_copy, by_cell)
        simulated = SimulatedSeries(
            self._panel(observed, names), series, parents, np.array([by_cell.pop(n) for n in names])
        )
        columns = [name for name in graph.parents for _ in range(int(np.prod(graph.parent_shapes[name])))]
        text = [at for at, name in enumerate(columns) if name in graph.labels]
        times = timetable.times[timetable.order] if dynamics.takes_time else None
        density = fit_series_density(simulated, order, text, times, rng, rough=self.rough)
        kinds = (
            f"{name} as {factor.outcome.words()}" for name, factor in zip(names, density.factors, strict=True)
        )
        notes = FitNotes(
            family=f"Metropolis steps on a learned density of {', then '.join(kinds)}, with a memory of "
            f"{len(density.memory[0])} units",
            transform="rows",
            features=list(graph.parents),
            localised=False,
            rows=simulated.outputs.shape[1],
            effective_rows=simulated.outputs.shape[1],
            columns=len(parents),
            envelope=Envelope(*([float(end(values)) for _, values in parents] for end in (np.min, np.max))),
        )
        return Fitted(density.arrays(), notes)
