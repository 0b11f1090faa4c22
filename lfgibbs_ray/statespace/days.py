"""The model sees one estimate a day.

This module makes those from dated values, and counts what it leaves out.
"""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error, listed
from lfgibbs_ray.statespace import gandk
from lfgibbs_ray.tables.cells import folded
from lfgibbs_ray.tables.dates import parse_dates
from lfgibbs_ray.tables.numbers import parse_numbers
from lfgibbs_ray.tables.reader import Columns, from_frame, named, read_columns

FEWEST_VALUES = 20
_LONGEST_GAP, _MOST_DAYS = 366, 20_000
_SCORES = np.linspace(-2.3, 2.3, 47)


@dataclass(frozen=True)
class Days:
    """This covers every calendar day from the first to the last. An unobserved day's estimates are NaN."""

    dates: Array
    counts: Array
    estimates: Array
    misfit: Array  # This is the largest gap between a day's empirical and fitted distribution functions.
    notes: list[str]  # These say which rows were left out.
    warnings: list[str]

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.estimates[:, 0])

    def table(self) -> pd.DataFrame:
        table = pd.DataFrame(self.estimates, pd.Index(self.dates.astype(str), name="date"), gandk.NAMES)
        table.insert(0, "n", self.counts)
        return table[self.counts > 0]


def _columns(
    data: Any, date: Any, value: Any, encoding: str | None, sheet: str | None
) -> tuple[Columns, str, str]:
    if data is None:
        if np.ndim(date) != 1 or np.shape(date) != np.shape(value):
            raise Error("With no data frame or file, date and value must be two arrays of the same length.")
        data = pd.DataFrame({"date": pd.Series(date).array, "value": pd.Series(value).array})
        date = "date"
        value = "value"
    if not isinstance(date, str) or not isinstance(value, str) or folded(date) == folded(value):
        raise Error("date and value must name two different columns of the data.")
    pick, wanted = named(date, value), f"both {date!r} and {value!r}"
    if isinstance(data, str | os.PathLike):
        return read_columns(data, pick, wanted, encoding, sheet), folded(date), folded(value)
    if not isinstance(data, pd.DataFrame):
        raise Error(f"data must be a pandas DataFrame or a file's path, not {type(data).__name__}.")
    return from_frame(data, pick, wanted, "the data"), folded(date), folded(value)


def _check_span(columns: Columns, rows: Array, dates: Array) -> None:
    distinct = np.unique(dates)
    gaps = np.diff(distinct).astype(int)
    if len(gaps) and gaps.max() > max(_LONGEST_GAP, len(distinct)):
        at = int(np.argmax(gaps))
        stray = distinct[at + ((dates <= distinct[at]).mean() > 0.5)]
        raise Error(
            f"The date {stray} in {columns.place(int(rows[np.argmax(dates == stray)]))} lies {gaps[at]:,} "
            "days from the rest, and the model would need a state for each day between. Correct it, or fit "
            "the parts apart."
        )
    if gaps.sum() >= _MOST_DAYS:
        raise Error(
            f"The dates run from {distinct[0]} to {distinct[-1]}, and the limit is {_MOST_DAYS:,} "
            "days. Check them."
        )


def read_days(
    data: Any,
    date: Any,
    value: Any,
    *,
    log: bool,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
) -> Days:
    columns, date, value = _columns(data, date, value, encoding, sheet)
    dates, values = parse_dates(columns, date, date_order), parse_numbers(columns, [value], decimal)[:, 0]
    skipped = columns.skipped.copy()
    skipped["rows with no value"] += int(np.isnan(values).sum())
    undated = np.flatnonzero(np.isnat(dates) & ~np.isnan(values))
    skipped["rows with a value but no date"] += len(undated)
    rows = np.flatnonzero(~np.isnan(values) & ~np.isnat(dates))
    if not len(rows):
        raise Error(f"No row of {columns.source} has both a date and a value.")
    dates, values = dates[rows], values[rows]
    if log and (bad := np.flatnonzero(values <= 0)).size:
        raise Error(
            f"The value {values[bad[0]]:g} in {columns.place(int(rows[bad[0]]))} is not positive, so it has "
            f"no logarithm ({len(bad):,} in all). Correct or empty such cells, or drop --log."
        )
    _check_span(columns, rows, dates)
    notes = [f"Left out {reason}: {count:,}." for reason, count in skipped.items() if count]
    days = summarise_days(dates, np.log(values) if log else values, notes)
    days.warnings.extend(columns.notes)
    if len(undated):
        days.warnings.append(
            f"Left out values with no date: {len(undated):,}, first in {columns.place(int(undated[0]))}."
        )
    return days


def summarise_days(dates: Array, values: Array, notes: list[str]) -> Days:
    calendar = np.arange(dates.min(), dates.max() + np.timedelta64(1, "D"))
    day = (dates - calendar[0]).astype(int)
    counts = np.bincount(day)
    groups = np.split(values[np.lexsort((values, day))], np.cumsum(counts)[:-1])
    enough = counts >= FEWEST_VALUES
    varied = np.array([len(group) > 0 and group[0] < group[-1] for group in groups])
    moments = [
        gandk.l_moments(group) if usable else np.full(4, np.nan)
        for group, usable in zip(groups, enough & varied, strict=True)
    ]
    estimates = gandk.estimate(np.array(moments))
    unmatched = enough & varied & np.isnan(estimates[:, 0])
    misfit = np.full(len(calendar), np.nan)
    for t in np.flatnonzero(~np.isnan(estimates[:, 0])):
        below = np.searchsorted(groups[t], gandk.quantile(_SCORES, estimates[t])) / counts[t]
        misfit[t] = np.abs(below - special.ndtr(_SCORES)).max()
    reasons = {
        "are missing": counts == 0,
        f"have fewer than {FEWEST_VALUES} values": (counts > 0) & ~enough,
        "have identical values": enough & ~varied,
        "match no valid g-and-k distribution": unmatched,
    }
    warnings = [
        f"Days that {reason} are treated as unobserved ({which.sum():,}): {_runs(calendar[which])}."
        for reason, which in reasons.items()
        if which.any()
    ]
    return Days(calendar, counts, estimates, misfit, notes, warnings)


def _runs(dates: Array) -> str:
    runs = np.split(dates, np.flatnonzero(np.diff(dates).astype(int) > 1) + 1)
    return listed(
        (f"{run[0]} to {run[-1]}" if len(run) > 3 else ", ".join(map(str, run)) for run in runs), 200
    )
