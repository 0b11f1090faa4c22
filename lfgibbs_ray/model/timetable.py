"""A timetable says in which order a process passes through a table's rows, and in how many steps."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property

import numpy as np
import pandas as pd

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.columns import from_numbers

_ROUNDED_STEP = 1e-3  # Times in a file are rounded, so a gap may pass a whole number of steps by this much.
_MOST_STEPS = 1_000_000  # Each step is a call in Python, so one series of more would take minutes.


@dataclass(frozen=True)
class Timetable:
    """Each array has an entry for each row of the table, in the table's order."""

    series: Array  # Series are numbered from 0.
    times: Array
    begins: Array  # The gap that ends at the row begins at this time.
    steps: Array  # The gap is cut into so many.
    dated: bool  # The times are days since 1970.
    zone: tzinfo | None = None  # They are in UTC, but the user's functions get them on this clock.

    @classmethod
    def of(
        cls,
        series: Array,
        times: Array,
        origins: Array | None,
        dt: float | None,
        dated: bool,
        place: Callable[[int], str],
    ) -> "Timetable":
        """`origins` gives each row the origin of its series. `place` names a row for a message."""
        order = np.lexsort((times, series))
        is_first = np.r_[True, np.diff(series[order]) != 0]
        begins, firsts = np.empty(len(times)), order[is_first]
        begins[order[1:]] = times[order[:-1]]
        begins[firsts] = (times if origins is None else origins)[firsts]
        gaps = times - begins
        if (twice := np.flatnonzero(~is_first & (gaps[order] == 0))).size:
            raise Error(
                f"Two rows of one series have the same time: {place(order[twice[0] - 1])} and "
                f"{place(order[twice[0]])}. If the table holds several series, name their column with "
                "series=. Otherwise merge the rows, with a column for each output."
            )
        if (gaps < 0).any():
            raise Error(f"The origin comes after {place(int(gaps.argmin()))}. Move it, or drop the row.")
        steps = (gaps > 0) * (np.maximum(np.ceil(gaps / dt - _ROUNDED_STEP), 1) if dt else 1.0)
        if (most := np.bincount(series, steps).max()) > _MOST_STEPS:
            raise Error(
                f"With dt={dt}, one series takes {most:,.0f} steps, and the limit is {_MOST_STEPS:,}. Give "
                f"a longer dt, in {'days' if dated else 'the units of the times'}, and check the origin."
            )
        return cls(series, times, begins, steps.astype(np.int64), dated)

    @cached_property
    def order(self) -> Array:
        """These are the rows of one series after another, each in order of time."""
        return np.lexsort((self.times, self.series))

    @cached_property
    def lengths(self) -> Array:
        return np.bincount(self.series)

    @cached_property
    def starts(self) -> Array:
        """Each series begins at this place in `order`."""
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def positions(self) -> Array:
        """Each row has so many before it in its series."""
        return np.argsort(self.order) - self.starts[self.series]

    @cached_property
    def gaps(self) -> Array:
        return self.times - self.begins

    @property
    def most_steps(self) -> int:
        return int(np.bincount(self.series, self.steps).max())

    @cached_property
    def step_lengths(self) -> Array:
        return self.gaps / np.maximum(self.steps, 1)

    def typed(self, times: Array) -> Array:
        """Return times as the user's functions get them."""
        if not self.dated:
            return times
        dates = from_numbers(times, "M", ())
        if self.zone is None:
            return dates
        return pd.DatetimeIndex(dates, tz="UTC").tz_convert(self.zone).tz_localize(None).to_numpy()

    def is_steady(self, column: Array) -> bool:
        """Tell whether a column keeps one value throughout each series."""
        return bool((column == column[self.order[self.starts]][self.series]).all())

    def so_far(self, accumulate: np.ufunc, members: Array) -> Array:
        """Return, for each row, the maximum or minimum of `members` over its series up to there."""
        # The offsets keep each series out of reach of those before it.
        offsets = self.series * (members.max() + 2) * (1 if accumulate is np.maximum else -1)
        running = np.empty_like(members)
        running[self.order] = accumulate.accumulate((members + offsets)[self.order])
        return running - offsets
