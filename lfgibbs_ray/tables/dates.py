"""People and programs write dates in many ways, so this module finds the one that suits a whole column."""

import datetime
import re
import unicodedata
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from dateutil import parser

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error, one_of
from lfgibbs_ray.tables.cells import is_missing, possible_conventions
from lfgibbs_ray.tables.reader import Columns

ORDERS = ("dmy", "mdy", "ymd")
_NUMERIC = re.compile(
    r"(\d{1,4})\s?[-/.年]\s?(\d{1,2})\s?[-/.月]\s?(\d{1,4})[日.]?(?:[T ,_]+\d{1,2}[:.]?\d{2}.*)?"
)
MONTH_NAME = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]*"
# Stata writes 2024m3, 2024q1, 2024h2 and 2024w9. SPSS writes 1 Q 2024 and 9 WK 2024.
PERIOD = r"(\d{4})([mqhw])(\d\d?)|(\d\d?) (Q|WK) (\d{4})"
_COMPACT = re.compile(r"((?:19|20)\d{2})(\d{2})(\d{2})(?:\.0|[T ]?\d{2}:?\d{2}.*)?")


def _from_parts(parts: tuple[str, ...], order: str) -> datetime.date | None:
    by_letter = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
    try:
        pattern = "%Y %m %d" if len(by_letter["y"]) == 4 else "%y %m %d"
        return datetime.datetime.strptime(" ".join(by_letter[letter] for letter in "ymd"), pattern).date()
    except ValueError:
        return None


def _with_month_name(text: str, order: str) -> datetime.date | None:
    """Parse a date such as 4 Jan 2016. It is parsed with two different defaults, so a missing part shows."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dates = {
                parser.parse(
                    text, default=datetime.datetime(2000 + n, n, n), yearfirst=order == "ymd", ignoretz=True
                ).date()
                for n in (1, 3)
            }
    except (ValueError, OverflowError):
        return None
    return dates.pop() if len(dates) == 1 else None


def _period_start(text: str) -> datetime.date | None:
    """Return the first day of a period such as 2024q1. In Stata and SPSS, week 1 starts on 1 January."""
    if match := re.fullmatch(PERIOD, text, re.IGNORECASE):
        year, unit, number = match.group(1, 2, 3) if match[1] else match.group(6, 5, 4)
        before, unit = int(number) - 1, unit[0].lower()
        with suppress(ValueError):
            if unit != "w":
                return datetime.date(int(year), 1 + before * {"m": 1, "q": 3, "h": 6}[unit], 1)
            if 0 <= before < 53:
                return datetime.date(int(year), 1, 1) + datetime.timedelta(weeks=before)
    for pattern in ("%Y-%m", "%b %Y", "%B %Y"):
        with suppress(ValueError):
            return datetime.datetime.strptime(text, pattern).date()
    return None


def date_in(cell: object, order: str, periods: bool = False) -> datetime.date | None:
    """Return the cell's day in its local time, or None. With `periods`, a month counts as its first day."""
    if isinstance(cell, datetime.date | np.datetime64):
        return pd.Timestamp(cell).date()
    text = unicodedata.normalize("NFKC", str(cell)).strip().lstrip("'")
    if periods and (start := _period_start(text)):
        return start
    if match := _NUMERIC.fullmatch(text) or _COMPACT.fullmatch(text):
        return _from_parts(match.groups(), order)
    return _with_month_name(text, order) if re.search(MONTH_NAME, text) else None


def parse_dates(columns: Columns, name: str, order: str | None = None, periods: bool = False) -> Array:
    """Return datetime64[D], with NaT for a missing cell. One order of day and month must suit every cell."""
    if order is not None:
        one_of("date_order", order, ORDERS)
    cells = columns.cells[name]
    if pd.api.types.is_datetime64_any_dtype(cells.dtype):
        return cells.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
    codes, unique = pd.factorize(cells.to_numpy(object), use_na_sentinel=False)

    def shown(index: int) -> str:
        return f"{unique[index]!r} in {columns.place(np.argmax(codes == index))}"

    missing = np.array([is_missing(cell) for cell in unique], bool)

    def dates_in(order: str) -> Array:
        dates = [None if is_missing(cell) else date_in(cell, order, periods) for cell in unique]
        return np.array(dates, "datetime64[D]")

    readings = {candidate: dates_in(candidate) for candidate in ([order] if order else ORDERS[:2])}
    failing = {candidate: np.isnat(dates) & ~missing for candidate, dates in readings.items()}
    possible = possible_conventions(
        failing,
        shown,
        invalid=f"is not a date{f' in the order {order}' if order else ''}. Write it like 2016-01-31, or "
        "remove the row. A spreadsheet's day numbers must be formatted as dates.",
        mixed="The dates mix two orders of day and month",
    )
    if len(differing := np.flatnonzero(~missing & (readings[possible[0]] != readings[possible[-1]]))):
        options = " or ".join(str(readings[candidate][differing[0]]) for candidate in possible)
        raise Error(
            f"The order of day and month is ambiguous: {shown(differing[0])} could be {options}. "
            "Settle it with --date-order dmy or --date-order mdy."
        )
    return readings[possible[0]][codes]
