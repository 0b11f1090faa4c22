"""Simulated series are held compactly, and become a network's features only a batch at a time.

Ten million rows of a dozen parameters would take gigabytes as features, but most of those repeat.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.conditionals.series.density import Cells
from lfgibbs_ray.conditionals.series.panel import Panel

BY_COPY, BY_CELL, BY_PLACE = range(3)


@dataclass(frozen=True)
class SimulatedSeries:
    """Each copy is of one of the panel's `series`. Its cells follow each other, as its places do."""

    panel: Panel
    series: Array
    parents: list[tuple[int, Array]]  # Each says whether it has a value for each copy, cell or place.
    outputs: Array  # This is (outputs, cells), and NaN where the simulator gave no value.

    @cached_property
    def first_cells(self) -> Array:
        return np.cumsum(lengths := self.panel.lengths[self.series]) - lengths

    @cached_property
    def first_places(self) -> Array:
        return self.panel.starts[self.series]

    @cached_property
    def lengths(self) -> Array:
        """A copy counts up to its first failed output, since no observed row follows such a past."""
        lengths = self.panel.lengths[self.series]
        outputs, cells = np.nonzero(np.isnan(self.outputs))
        copies = np.searchsorted(self.first_cells, cells, side="right") - 1
        positions = cells - self.first_cells[copies]
        seen = self.panel.scored[outputs, self.first_places[copies] + positions]
        np.minimum.at(lengths, copies[seen], positions[seen] + 1)
        return lengths

    def with_panel(self, panel: Panel) -> "SimulatedSeries":
        return replace(self, panel=panel)

    def at(self, copies: Array, positions: Array) -> tuple[list[Array], Cells]:
        """Return the parents and the cells at these `positions`, which broadcast with the `copies`."""
        lengths = self.lengths[copies]
        held = np.minimum(positions, lengths - 1)
        indices = copies, self.first_cells[copies] + held, self.first_places[copies] + held
        cells = Cells.of(self.panel, self.outputs, indices[BY_PLACE], indices[BY_CELL], positions < lengths)
        return [values[indices[kind]] for kind, values in self.parents], cells

    def sample(self, count: int, rng: np.random.Generator) -> tuple[list[Array], Cells]:
        """Return cells picked at random, or all of them if there are no more than `count`."""
        ends = np.cumsum(self.lengths)
        picks = np.sort(rng.choice(ends[-1], min(count, ends[-1]), replace=False))
        copies = np.searchsorted(ends, picks, side="right")
        return self.at(copies, picks - (ends - self.lengths)[copies])
