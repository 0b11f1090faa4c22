"""A series density answers the questions of a row density, but each row's answer also rests on earlier rows.

Each output is read, transformed and standardised as in `conditionals/rows`. Its parents there are the
model's, then the panel's features of the past, and then the row's earlier outputs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, prefixed, under
from lfgibbs_ray.conditionals.rows.factor import Encoded, Factor
from lfgibbs_ray.conditionals.series.panel import Panel
from lfgibbs_ray.conditionals.series.scoring import Scorer, Sheet
from lfgibbs_ray.learning.memory import check_memory
from lfgibbs_ray.learning.network import Layers

# A sheet of this many cells is worth its calls in Python. With fewer lanes, a step's fixed costs dominate.
_SHEET_CELLS, _FEWEST_LANES = 8192, 32
_MOST_PADDING = 0.25  # Series share a sheet only if the shortest leaves no more than this share idle.


@dataclass(frozen=True)
class Cells:
    """These are the outputs of some series, and their features of the past. All broadcast to one shape."""

    places: Array
    history: list[Array]
    outputs: list[Array]  # A missing one has its fill.
    scored: list[Array]

    @classmethod
    def of(cls, panel: Panel, outputs: Array, places: Array, cells: Array, within: Array) -> "Cells":
        """Cells that are not `within` their series only pad it."""
        here, scored = [], []
        for at, y in enumerate(outputs):
            scored.append(panel.scored[at][places] & within)
            here.append(np.where(scored[-1], y[cells], panel.fills[at]))
        return cls(places, panel.history(outputs, places, cells), here, scored)

    def parents_of(self, output: int, parents: Sequence[Array], panel: Panel) -> list[Array]:
        earlier = [np.nan_to_num(y, nan=panel.fills[at]) for at, y in enumerate(self.outputs[:output])]
        return [*parents, *self.history, *panel.earlier_outputs(earlier, self.places)]


def encoded(
    factors: Sequence[Factor], panel: Panel, parents: Sequence[Array], cells: Cells, shape: tuple[int, ...]
) -> tuple[Sheet, list[Encoded]]:
    """`shape` has the positions first, and then the axes of the lanes."""
    parts = [
        factor.encoded(cells.parents_of(at, parents, panel), cells.outputs[at], shape)
        for at, factor in enumerate(factors)
    ]
    counted = [
        np.broadcast_to(scored & ~part.impossible, shape).flatten()
        for scored, part in zip(cells.scored, parts, strict=True)
    ]
    return Sheet([part.data for part in parts], counted, int(np.prod(shape[1:]))), parts


def alike_in_length(lengths: Array) -> Iterator[Array]:
    """Yield groups of series that can share a sheet."""
    left = np.argsort(-lengths, kind="stable")
    while len(left):
        longest = lengths[left[0]]
        most = max(_SHEET_CELLS // longest, _FEWEST_LANES)
        # A few short series cost less as padding than as a sheet of their own.
        idle = np.cumsum(longest - lengths[left[:most]])
        count = (idle <= np.maximum(_MOST_PADDING * longest * np.arange(1, len(idle) + 1), 500)).sum()
        yield left[:count]
        left = left[count:]


@dataclass(frozen=True)
class _Group:
    """These observed series share a sheet. Arrays are (positions, 1, series)."""

    rows: Array
    within: Array
    cells: Cells


class SeriesDensity:
    """The methods take parents that broadcast to (states, rows), and the outputs of one data set."""

    def __init__(
        self, panel: Panel, order: Array, steady: Array, memory: Layers, factors: list[Factor]
    ) -> None:
        """The `factors` take the outputs in this `order`. The `steady` parents never change in a series."""
        check_memory(memory, len(factors[0].inputs.kinds))
        self.panel, self.order, self.steady, self.memory, self.factors = panel, order, steady, memory, factors
        self.layers = (*memory, *(layer for factor in factors for layer in factor.layers))
        self._latest: tuple[Array, list[_Group]] | None = None  # This is only a cache.

    @classmethod
    def of(cls, arrays: Arrays) -> "SeriesDensity":
        memory = arrays["memory/first"], arrays["memory/cell"]
        factors = [Factor.of(under(str(at), arrays), len(memory[0])) for at in range(len(arrays["order"]))]
        return cls(Panel.of(under("panel", arrays)), arrays["order"], arrays["steady"], memory, factors)

    def arrays(self) -> Arrays:
        arrays = {"order": self.order, "steady": self.steady} | prefixed("panel", vars(self.panel))
        arrays |= {"memory/first": self.memory[0], "memory/cell": self.memory[1]}
        for at, factor in enumerate(self.factors):
            arrays |= prefixed(str(at), factor.arrays())
        return arrays

    @cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self.layers, [factor.head for factor in self.factors])

    def _groups(self, outputs: Sequence[Array]) -> list[_Group]:
        panel, observed = self.panel, np.array([outputs[at][0] for at in self.order])
        if self._latest is None or not np.array_equal(self._latest[0], observed, equal_nan=True):
            by_place, groups = np.where(panel.scored, observed[:, panel.order], panel.given), []
            for series in alike_in_length(panel.lengths):
                positions, lengths = np.arange(panel.lengths[series[0]])[:, None, None], panel.lengths[series]
                places = panel.starts[series] + np.minimum(positions, lengths - 1)
                within = positions < lengths
                groups.append(
                    _Group(panel.order[places], within, Cells.of(panel, by_place, places, places, within))
                )
            self._latest = observed, groups
        return self._latest[1]

    def _sheets(
        self, parents: Sequence[Array], outputs: Sequence[Array]
    ) -> Iterator[tuple[_Group, slice, Sheet, list[Encoded]]]:
        """Yield each group of series at some of the states."""
        count = max(map(len, parents))
        for group in self._groups(outputs):
            length, _, series = group.rows.shape
            most = max(_SHEET_CELLS // group.rows.size, -(-_FEWEST_LANES // series))
            each = -(-count // max(round(count / most), 1))
            for start in range(0, count, each):
                states, columns = slice(start, min(start + each, count)), []
                for parent, is_steady in zip(parents, self.steady, strict=True):
                    parent = parent[states] if len(parent) > 1 else parent
                    rows = group.rows[: 1 if is_steady else None, 0]
                    columns.append(parent[None] if parent.shape[1] == 1 else parent[:, rows].swapaxes(0, 1))
                shape = length, states.stop - start, series
                yield group, states, *encoded(self.factors, self.panel, columns, group.cells, shape)

    def each_output(
        self,
        parents: Sequence[Array],
        outputs: Sequence[Array],
        *,
        standard: bool = False,
        normalised: bool = False,
    ) -> list[Array]:
        """Return each output's log density given the series' earlier rows, as (states, rows)."""
        found = np.zeros((len(outputs), max(map(len, parents)), len(self.panel.order)))
        with np.errstate(all="ignore"):
            for group, states, sheet, parts in self._sheets(parents, outputs):
                scores, within = self._scorer.log_densities(self.layers, sheet, standard), group.within[:, 0]
                for at, (factor, part) in enumerate(zip(self.factors, parts, strict=True)):
                    density = factor.finished(part, scores[at], standard=standard)
                    density = density + factor.log_slope(part.parents, part.y) if normalised else density
                    density = np.where(group.cells.scored[at], density, 0).swapaxes(0, 1)
                    found[self.order[at], states][:, group.rows[:, 0][within]] = density[:, within]
        return list(found)

    def log_density(self, parents: Sequence[Array], outputs: Sequence[Array]) -> Array:
        first, *others = self.each_output(parents, outputs)
        return sum(others, first)

    def normalised(self, parents: Sequence[Array], outputs: Sequence[Array]) -> Array:
        """Return the log density with the terms in the outputs alone, which only comparing models needs."""
        return np.sum(self.each_output(parents, outputs, normalised=True), axis=0)

    def parent_slopes(
        self, parents: Sequence[Array], outputs: Sequence[Array], places: Sequence[int]
    ) -> Array:
        """Return the slopes of a series' log density in each row's parents, as (places, states, rows)."""
        found = np.empty((len(places), max(map(len, parents)), len(self.panel.order)))
        with np.errstate(all="ignore"):
            for group, states, sheet, parts in self._sheets(parents, outputs):
                by_data, within = self._scorer.data_slopes(self.layers, sheet), group.within[:, 0]
                first, *others = (
                    factor.slopes_through(parts[at], by_data[at], places, group.cells.scored[at])
                    for at, factor in enumerate(self.factors)
                )
                found[:, states][..., group.rows[:, 0][within]] = sum(others, first).swapaxes(1, 2)[
                    ..., within
                ]
        return found
