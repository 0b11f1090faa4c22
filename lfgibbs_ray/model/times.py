"""Labels read as times, so that a series can be put in order and its absent steps counted.

The ruler on which the labels lie most evenly is the one that is meant, and its typical gap is one step.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, group_indices
from lfgibbs_ray.model.rulers import Ruler, rulers_for

_CYCLES = ("hour", "day", "week", "month", "quarter", "season")
CALENDAR_UNITS = (*_CYCLES, "date", "year", "yr", "decade")
_OTHER_TIME_WORDS = (
    *("t", "time", "timestamp", "datetime", "when", "minute", "second", "period", "step", "generation"),
    *("visit", "wave", "round", "session", "trial", "occasion", "cycle"),
)
# A gap may differ from a whole number of steps by this share of a step, as months and decimal years do.
_JITTER = 0.25


def names_a_time(name: str, words: Sequence[str] = (*CALENDAR_UNITS, *_OTHER_TIME_WORDS)) -> bool:
    parts = re.findall(r"[a-z]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower())
    return any(part in words or part.removesuffix("s") in words for part in parts)


def gaps_within(series: Array, numbers: Array) -> Array:
    """Return the differences between successive entries of each series, in the order given."""
    order = np.argsort(series, kind="stable")
    return np.diff(numbers[order])[np.diff(series[order]) == 0]


def whole_steps(gaps: Array, step: float) -> Array:
    """Return the number of steps in each gap, or 0 where that is not a whole number."""
    steps = np.rint(gaps / step)
    return np.where(np.abs(gaps / step - steps) <= _JITTER, np.clip(steps, 0, 2**62), 0).astype(np.int64)


@dataclass(frozen=True)
class Timeline:
    """The times of one or more series. `series` says which of them each entry belongs to."""

    ruler: Ruler
    series: Array
    times: Array
    rivals: tuple["Timeline", ...] = ()  # These other readings of the labels are just as even.

    @cached_property
    def order(self) -> Array:
        """The indices that sort the entries by series, and within each series by time."""
        return np.lexsort((self.times, self.series))

    @cached_property
    def gaps(self) -> Array:
        return gaps_within(self.series[self.order], self.times[self.order])

    @cached_property
    def step(self) -> float:
        """The median gap, if all gaps are whole multiples of it, and otherwise 0."""
        gaps = self.gaps
        if not len(gaps) or gaps.min() <= 0:
            return 0.0
        step = float(np.quantile(gaps, 0.5, method="lower"))
        step = float(gaps[whole_steps(gaps, step) == 1].mean())  # Rounded times scatter about their step.
        return step if whole_steps(gaps, step).all() else 0.0

    @cached_property
    def absent(self) -> float:
        """The number of steps that have no entry. It is infinite where the times are uneven."""
        if not len(self.gaps):
            return 0.0
        return float((whole_steps(self.gaps, self.step) - 1.0).sum()) if self.step else np.inf

    @property
    def in_order(self) -> bool:
        return bool((gaps_within(self.series, self.times) > 0).all())

    def may_be_meant(self, name: str) -> bool:
        """Return True if the given order may be intended, although these times do not rise in it.

        For example, ages before the present count down, and the months of a winter wrap round.
        """
        if self.ruler.certain:
            return False
        if self.ruler.guessed or not names_a_time(name) or (gaps_within(self.series, self.times) < 0).all():
            return True
        each = (self.times[entries] for entries in group_indices(self.series))
        return names_a_time(name, _CYCLES) and all((times > np.roll(times, -1)).sum() <= 1 for times in each)

    def is_tracked_by(self, column: Array) -> bool:
        """Return True if a column is in proportion to the time since the entry before, or until the next."""
        if column.ndim > 1 or column.dtype.kind not in "iufm" or not self.gaps.any():
            return False
        values, gaps = column[self.order].astype(float), np.diff(self.times[self.order])
        apart = (np.diff(self.series[self.order]) == 0) & (gaps > 0)
        ratios = (values[1:][apart] / gaps[apart], values[:-1][apart] / gaps[apart])
        return any(ratio.min() > 0 and ratio.max() < (1 + _JITTER) * ratio.min() for ratio in ratios)

    def is_followed_by(self, column: Array) -> bool:
        """Return True if a column is this time itself, in any unit, so that its lag gives the gaps."""
        if column.ndim > 1 or column.dtype.kind not in "iufMm":
            return False
        changes = np.empty(len(column))
        changes[self.order] = np.r_[0, np.diff(column[self.order]).astype(float)]
        return self.is_tracked_by(changes)

    def read_for(self, later: Sequence[Any]) -> "Timeline":
        """Choose the reading that puts `later` labels nearest. 01/02/2020 may be in January or February."""

        def distance(line: Timeline) -> float:
            steps = np.abs(line.ruler.numbers(later) - line.times.max()) / (line.step or 1)
            return float(np.nan_to_num(steps, nan=np.inf).max().round())

        return min((self, *self.rivals), key=distance)

    def labels_between(self, earlier: Any, later: Any, steps: int) -> list[Any]:
        """Return the labels of the absent steps between two labels that lie `steps` apart."""
        assert self.ruler.label is not None
        start, end = self.ruler.numbers([earlier])[0], self.ruler.numbers([later])[0]
        return [self.ruler.label(time, earlier) for time in np.linspace(start, end, steps + 1)[1:-1]]


def read_timeline(
    name: str,
    labels: Sequence[Any],
    series: Array,
    categories: Sequence[Any] = (),
    which: Array | None = None,
) -> Timeline | None:
    """Return None unless the labels are times of which no series has one twice.

    `categories` is their order, if they are ordered categories. With `which`, entry i has the label
    `which[i]`, which saves reading a label that many series share more than once.
    """
    which = np.arange(len(labels)) if which is None else which
    series_of_label = np.zeros(len(labels), int)
    series_of_label[which] = series
    candidates = [
        Timeline(ruler, series, ruler.numbers(labels)[which])
        for ruler in rulers_for(list(labels), series_of_label, categories)
    ]
    usable = [line for line in candidates if np.isfinite(line.times).all() and (line.gaps > 0).all()]
    if names_a_time(name, ["week"]):  # Then 202108 is no August.
        usable = [line for line in usable if line.ruler.reading != "%Y%m"]
    if (best := min(usable, key=lambda line: line.absent, default=None)) is None:
        return None
    alike = [line for line in usable if line.absent == best.absent and (line.order == best.order).all()]
    readings = {line.ruler.reading: line for line in reversed(alike)}
    return replace(best, rivals=tuple(line for line in readings.values() if line is not best))
