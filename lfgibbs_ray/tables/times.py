"""This module reads times of day and their zones. It leaves the date in each cell to `dates`."""

import datetime
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lfgibbs_ray.errors import Error
from lfgibbs_ray.tables.cells import as_text
from lfgibbs_ray.tables.dates import parse_dates
from lfgibbs_ray.tables.reader import Columns

# After a month's name, a time needs a colon or AM or PM, or it could be a year or a day.
_TIME = re.compile(
    r"""(?ix)
    (?P<day>\d{8} | \d+\s?[-/.年]\s?\d+\s?[-/.月]\s?\d+[日.]? | .*?[a-z]{3}.*?\d(?=\D+\d\d?(?::|\s*[ap]\.?m)))
    (?:[T\s,_:]+|\s+at\s+|(?<=^\d{8}))
    (?P<hour>\d\d?)
    (?: [:.h]? (?P<minute>\d\d) (?: [:.]? (?P<second>\d\d (?:[.,]\d+)?) )? )?
    (?: \s* (?P<half>[ap]) \.?m\.? )?
    (?: \s* (?P<zone>[a-z]{1,5})? \s* (?P<offset>[-+]\d\d? (?::?\d\d)?)? )
    (?: \s* [\[(] [\w/\s+-]+ [\])] )?
    """
)
_YEAR_LAST = re.compile(r"^(.*[a-zA-Z] +\d\d?) (\d\d:.*) (\d{4})$")  # It matches Mon Jan 15 08:30 2024.
_HAS_TIME = re.compile(r"(?i)\d:\d|\d\s*[ap]\.?m\b|^(?:\d{8}|\d+\D\d+\D\d+)[T\s,_]+\d|^\d{9}")


def _offset_minutes(match: re.Match[str]) -> float:
    """Return the minutes ahead of UTC, or NaN. A name such as CST gives NaN, since several zones share it."""
    if offset := match["offset"]:
        digits = offset[1:].replace(":", "")
        hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
        return (60 * int(hours) + int(minutes)) * (-1 if offset[0] == "-" else 1)
    return 0 if (match["zone"] or "").upper() in ("Z", "UTC", "GMT") else np.nan


def _parts(text: str) -> tuple[str, float, float] | None:
    """Return the day, the seconds since midnight and the minutes ahead of UTC, or None for a bad time."""
    if not _HAS_TIME.search(text):
        return text, 0, np.nan
    text = _YEAR_LAST.sub(r"\1 \3 \2", text)
    if not (match := _TIME.fullmatch(text)):
        return None
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    second, offset = float((match["second"] or "0").replace(",", ".")), _offset_minutes(match)
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    seconds = 3600 * hour + 60 * minute + second
    impossible = minute > 59 or second >= 61 or seconds > 86_400 or abs(offset) >= 24 * 60
    return None if impossible else (match["day"], seconds, offset)


def without_time(text: str) -> str:
    return parts[0] if (parts := _parts(text)) else text


def _in_zone(times: pd.Series, zone: Any) -> pd.Series:
    """Put times in the zone. Times that name none are left as they are if its clock skips or repeats one."""
    if zone is None or times.dt.tz is not None:
        return times if zone is None else times.dt.tz_convert(zone)
    placed = times.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    return placed if placed.count() == times.count() else times


def parse_times(
    columns: Columns, name: str, order: str | None = None, zone: Any = None
) -> tuple[pd.Series, str | None]:
    """Return the times, in `zone` if there is one, and a note if their offsets from UTC had to be dropped."""
    cells = columns.cells[name]
    if pd.api.types.is_datetime64_any_dtype(cells.dtype):
        return _in_zone(cells, zone), None
    codes, unique = pd.factorize(cells.to_numpy(object), use_na_sentinel=False)
    parsed: list[tuple[str, float, float]] = []
    for cell in unique:
        if (parts := _parts(as_text(cell))) is None:
            raise Error(
                f"{cell!r} in {columns.place(np.argmax(codes == len(parsed)))} is not a date with a time. "
                "Write it like 2016-01-31 14:30."
            )
        parsed.append(parts)
    days, seconds, offsets = (np.array(part)[codes] for part in zip(*parsed, strict=True))
    dated = replace(columns, cells=pd.DataFrame({name: days}, cells.index, dtype=object))
    since_midnight = np.rint(seconds * 1e6).astype("timedelta64[us]")
    clock = pd.Series(parse_dates(dated, name, order, periods=True) + since_midnight, cells.index)
    distinct = np.unique(offsets[clock.notna()])
    if np.isnan(distinct).all():
        return _in_zone(clock, zone), None
    if not np.isnan(distinct).any() and (zone is not None or len(distinct) == 1):
        utc = (clock - np.nan_to_num(offsets).astype("timedelta64[m]")).dt.tz_localize("UTC")
        zone = zone or datetime.timezone(datetime.timedelta(minutes=int(distinct[0])))
        return utc.dt.tz_convert(zone), None
    return clock, (
        f"The times in the column {columns.spellings.get(name, name)!r} differ in their offsets from UTC. "
        "Each keeps its local clock time, so a span across two offsets is off by their difference."
    )
