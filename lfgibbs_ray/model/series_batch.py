"""Many copies of a table's series pass through their rows side by side, so that one call steps them all.

A *cell* is one row of one copy. Cells are numbered through one copy after another, each in order of time.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, take_rows
from lfgibbs_ray.model.timetable import Timetable


def counting(lengths: Array) -> Array:
    """Return 0, 1, ... up to each of the `lengths` in turn."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


class Turn(NamedTuple):
    """These copies are at one position in their series. They are the first of those of the turn before."""

    position: int
    copies: Array
    rows: Array
    cells: Array
    inputs: Arrays
    steps: tuple[int, int]  # The copies take from the first to the second number of steps to get here.


@dataclass(frozen=True)
class SeriesBatch:
    """The values that the user's functions take are held once for each copy, each cell or each row."""

    timetable: Timetable
    series: Array  # Each copy is of this series.
    by_copy: Arrays
    by_cell: Arrays
    by_row: Arrays

    @classmethod
    def of(
        cls, timetable: Timetable, inputs: Arrays, draws: Array, series: Array, steady: Collection[str] = ()
    ) -> "SeriesBatch":
        """Make a copy of each of the `series`, at the draw beside it.

        `inputs` are shaped (draws or 1, rows or 1, ...). The `steady` ones do not change within a series.
        """
        batch, firsts = cls(timetable, series, {}, {}, {}), timetable.order[timetable.starts[series]]
        for name, value in inputs.items():
            at_draws = draws * (len(value) > 1)
            if name in steady or value.shape[1] == 1:
                batch.by_copy[name] = value[at_draws, firsts * (value.shape[1] > 1)]
            elif len(value) == 1:
                batch.by_row[name] = value[0]
            else:
                batch.by_cell[name] = value[np.repeat(at_draws, batch.lengths), batch.rows]
        return batch

    @classmethod
    def of_all(
        cls, timetable: Timetable, inputs: Arrays, draws: int, steady: Collection[str] = ()
    ) -> "SeriesBatch":
        """Make a copy of every series at every draw."""
        at_draws, series = np.divmod(np.arange(draws * len(timetable.lengths)), len(timetable.lengths))
        return cls.of(timetable, inputs, at_draws, series, steady)

    @cached_property
    def lengths(self) -> Array:
        return self.timetable.lengths[self.series]

    @cached_property
    def first_cells(self) -> Array:
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def rows(self) -> Array:
        """Each cell stands for this row of the table."""
        starts = np.repeat(self.timetable.starts[self.series], self.lengths)
        return self.timetable.order[starts + counting(self.lengths)]

    def turns(self) -> Iterator[Turn]:
        """Yield each position in order. The longest copies come first, so those that end drop off the end."""
        by_length = np.argsort(-self.lengths, kind="stable")
        counts = np.searchsorted(-self.lengths[by_length], -np.arange(self.lengths.max()))
        # All is gathered at once, since a replay spends most of its time on the calls of each turn.
        copies, positions = by_length[counting(counts)], np.repeat(np.arange(len(counts)), counts)
        cells, ends = self.first_cells[copies] + positions, np.cumsum(counts)
        rows = self.timetable.order[self.timetable.starts[self.series][copies] + positions]
        steady = {name: value[by_length] for name, value in self.by_copy.items()}
        changing = take_rows(self.by_cell, cells) | take_rows(self.by_row, rows)
        fewest, most = (
            end.reduceat(self.timetable.steps[rows], ends - counts) for end in (np.minimum, np.maximum)
        )
        steps = zip(fewest.tolist(), most.tolist(), strict=True)
        for position, (count, end) in enumerate(zip(counts.tolist(), ends.tolist(), strict=True)):
            if count < len(by_length):
                steady, by_length = take_rows(steady, slice(count)), by_length[:count]
            here = slice(end - count, end)
            yield Turn(
                position, by_length, rows[here], cells[here], steady | take_rows(changing, here), next(steps)
            )

    def on_table(self, by_cell: Array) -> Array:
        """Arrange the cells of a batch that `of_all` made as (draws, the table's rows, ...)."""
        shaped = by_cell.reshape(-1, len(self.timetable.order), *by_cell.shape[1:])
        return shaped[:, self.timetable.starts[self.timetable.series] + self.timetable.positions]


def in_cell_order(parts: list[Array], cells: list[Array]) -> Array:
    """Join what each turn gave. The result has the widest of their types."""
    joined = np.concatenate(parts)
    ordered = np.empty_like(joined)
    ordered[np.concatenate(cells)] = joined
    return ordered
