"""A *ruler* turns labels into times, as numbers, and back.

One set of labels can have several. Dates may count calendar months, local clock time, elapsed time or
weekdays, and text may be written in many styles. `times.py` chooses among them.
"""

import datetime
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from lfgibbs_ray.arrays import Array

_DATE_FORMATS = (
    *(f"%Y-%m-%d{clock}" for clock in ("", " %H:%M", " %H:%M:%S", "T%H:%M", "T%H:%M:%S", "T%H:%M:%SZ")),
    *("%Y-%m", "%Y/%m", "%Y/%m/%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%m/%Y"),
    *("%d %b %Y", "%d %B %Y", "%b %Y", "%B %Y", "%b-%y", "%b", "%B"),
)
_CODED_DATES = {6: "%Y%m", 8: "%Y%m%d"}  # The key is the number of digits.
_LAST_NUMBER = re.compile(r"(.*?)(\d+)(\D*)", re.DOTALL)
_MICROSECOND = pd.Timedelta(1, "us")


@dataclass(frozen=True)
class Ruler:
    """One way to read labels as times. `label(number, like)` inverts `numbers`, in the style of `like`."""

    numbers: Callable[[Sequence[Any]], Array]  # It gives NaN for a label that is not on this ruler.
    label: Callable[[float, Any], Any] | None
    certain: bool = False  # Such labels can only be times, whatever their column is named.
    plain_holes: bool = True  # An absent label surely means an absent step, and not a holiday.
    guessed: bool = False  # Even the order of the labels is a guess.
    reading: str = ""  # This says how text or digits were parsed, where there are several ways.


def _each(read: Callable[[Any], Any], labels: Sequence[Any]) -> Array:
    numbers = np.full(len(labels), np.nan)
    for at, label in enumerate(labels):
        with suppress(ValueError, TypeError, OverflowError):
            numbers[at] = read(label)
    return numbers


def _number_like(number: float, like: Any) -> Any:
    value = round(number) if isinstance(like, Integral) else float(f"{number:.12g}")
    return f"{value:.12g}" if isinstance(like, str) else type(like)(value)


def _moment_like(moment: pd.Timestamp, like: Any) -> Any:
    return moment.date() if type(like) is datetime.date else moment


def _moments(labels: Sequence[Any], zone: Any) -> pd.DatetimeIndex:
    """Convert labels to times in the series' zone. A time with no zone is taken to be on its local clock."""
    zoned = any(getattr(label, "tzinfo", None) for label in labels)
    moments = pd.DatetimeIndex(pd.to_datetime(list(labels), utc=zoned and zone is not None, errors="coerce"))
    if zone is None:
        return moments.tz_localize(None)
    return moments.tz_convert(zone) if zoned else moments.tz_localize(zone, "NaT", "NaT")


def _date_rulers(
    fitted: pd.DatetimeIndex,
    series: Array,
    read: Callable[[Sequence[Any]], pd.DatetimeIndex],
    write: Callable[[pd.Timestamp, Any], Any],
) -> Iterator[Ruler]:
    zone, origin = fitted.tz, fitted.min()
    clock, clock_origin = fitted.tz_localize(None), origin.tz_localize(None)

    def local(labels: Sequence[Any]) -> pd.DatetimeIndex:
        return read(labels).tz_localize(None)

    def written(moment: pd.Timestamp, like: Any) -> Any:
        return write(moment.tz_localize(zone, True, "shift_forward"), like)

    def month(number: float, like: Any) -> Any:
        start = local([like])[0]
        moment = start + pd.DateOffset(months=round(number) - 12 * start.year - start.month)
        return written(moment + pd.offsets.MonthEnd(0) if clock.is_month_end.all() else moment, like)

    def weekdays(labels: Sequence[Any]) -> Array:
        # Days are counted from a Monday.
        days = (local(labels).normalize() - pd.Timestamp("1970-01-05")).days.to_numpy(float)
        return np.where(days % 7 < 5, days // 7 * 5 + days % 7, np.nan)

    def weekday(number: float, like: Any) -> Any:
        return written(local([like])[0] + pd.offsets.BDay(round(number - weekdays([like])[0])), like)

    if clock.is_month_end.all() or len(set(zip(series, clock.day, strict=True))) == len(set(series)):
        yield Ruler(lambda labels: (12 * (at := local(labels)).year + at.month).to_numpy(float), month, True)
    on_the_clock = Ruler(
        lambda labels: ((local(labels) - clock_origin) / _MICROSECOND).to_numpy(float),
        lambda number, like: written(clock_origin + round(number) * _MICROSECOND, like),
        True,
    )
    elapsed = Ruler(
        lambda labels: ((read(labels) - origin) / _MICROSECOND).to_numpy(float),
        lambda number, like: write(origin + round(number) * _MICROSECOND, like),
        True,
    )
    # When the clocks change, days stay at their hour, but hours keep their length.
    daily = len(set(zip(series, clock.time, strict=True))) == len(set(series))
    yield from [on_the_clock] if zone is None else [on_the_clock, elapsed][:: 1 if daily else -1]
    yield Ruler(weekdays, weekday, True, plain_holes=False)


def _written_dates(labels: Sequence[Any], series: Array, style: str) -> Iterator[Ruler]:
    """Yield rulers for dates that are written as text, or as whole numbers such as 202401."""

    def read(some: Sequence[Any]) -> pd.DatetimeIndex:
        return pd.to_datetime([str(label) for label in some], format=style, errors="coerce")

    def write(moment: pd.Timestamp, like: Any) -> Any:
        return type(like)(moment.strftime(style))

    if read(labels[:1]).notna().all() and (fitted := read(labels)).notna().all():
        certain = isinstance(labels[0], str) and "%y" in style.lower()
        for ruler in _date_rulers(fitted, series, read, write):
            yield replace(ruler, certain=certain, reading=style)


def _number_rulers(labels: Sequence[Any], series: Array) -> Iterator[Ruler]:
    numbers = _each(float, labels)
    digits = {len(str(label)) for label in labels}
    # Whole numbers that begin with a year, such as 202352 for a week, jump at each new year.
    coded = len(digits) == 1 and all(re.fullmatch(r"(1[89]|2[01])\d{3,}", str(label)) for label in labels)
    if coded and (style := _CODED_DATES.get(digits.pop())):
        yield from _written_dates(labels, series, style)
    if np.isfinite(numbers).all():
        # So do 2020.4 for a quarter, and 2020.12 for a month.
        dotted = all(re.fullmatch(r"(1[89]|2[01])\d\d\.\d\d?", str(label)) for label in labels)
        coded |= dotted and bool(np.isin(np.diff(np.unique(numbers)).round(6), (0.1, 0.01)).any())
        yield Ruler(partial(_each, float), _number_like, plain_holes=not coded)


def _calendar_rulers(labels: Sequence[str], series: Array) -> Iterator[Ruler]:
    for style in _DATE_FORMATS:
        yield from _written_dates(labels, series, style)
    if all(re.fullmatch(r"\d{4}-W\d\d", label) for label in labels):
        yield Ruler(
            partial(_each, lambda label: datetime.date.fromisoformat(str(label)).toordinal()),
            lambda number, like: datetime.date.fromordinal(round(number)).strftime("%G-W%V"),
            True,
        )
    if all(re.fullmatch(r"\d{4}\W?Q[1-4]|Q[1-4]\W?\d{4}", label) for label in labels):

        def quarters(label: Any) -> float:
            quarter = re.search("Q([1-4])", str(label))
            return 4 * int(re.sub(r"Q.|\W", "", str(label))) + int(quarter[1]) - 1 if quarter else np.nan

        def written(number: float, like: str) -> str:
            year, quarter = divmod(round(number), 4)
            return re.sub(r"Q.|\d{4}", lambda part: f"Q{quarter + 1}" if "Q" in part[0] else str(year), like)

        yield Ruler(partial(_each, quarters), written, True)


def _numbered_rulers(labels: Sequence[str], series: Array) -> Iterator[Ruler]:
    parts = [_LAST_NUMBER.fullmatch(label) for label in labels]
    if not all(parts):
        return
    patterns = {(at, part[1], part[3]) for at, part in zip(series, parts, strict=True) if part}
    if len(patterns) == len(set(series)):  # The labels are like "visit 1" and "visit 2".
        around = {pattern[1:] for pattern in patterns}

        def number(label: Any) -> float:
            part = _LAST_NUMBER.fullmatch(str(label))
            return int(part[2]) if part and (len(around) > 1 or (part[1], part[3]) in around) else np.nan

        def numbered(number: float, like: str) -> str:
            part = _LAST_NUMBER.fullmatch(like)
            assert part is not None
            return f"{part[1]}{round(number):0{len(part[2]) * part[2].startswith('0')}d}{part[3]}"

        yield Ruler(partial(_each, number), numbered, reading="its last number")
    else:  # The labels are like "2023 week 52". Their order can be guessed, but not their gaps.
        ordered = sorted(set(labels), key=lambda label: re.sub(r"\d+", lambda n: n[0].zfill(20), label))
        yield Ruler(partial(_each, {label: at for at, label in enumerate(ordered)}.get), None, guessed=True)


def rulers_for(labels: Sequence[Any], series: Array, categories: Sequence[Any]) -> Iterator[Ruler]:
    """Yield every way to read these labels as times, the likeliest first. `series` is each one's series."""

    def every(kind: Any) -> bool:
        return all(isinstance(label, kind) for label in labels)

    if every(datetime.date | np.datetime64):
        read = partial(_moments, zone=getattr(labels[0], "tzinfo", None))
        yield from _date_rulers(read(labels), series, read, _moment_like)
    elif every(datetime.timedelta | np.timedelta64):
        yield Ruler(
            partial(_each, lambda label: pd.Timedelta(label) / _MICROSECOND),
            lambda number, like: round(number) * _MICROSECOND,
            True,
        )
    elif every(pd.Period):
        yield Ruler(
            partial(_each, lambda label: pd.Period(label, labels[0].freq).ordinal),
            lambda number, like: pd.Period(ordinal=round(number), freq=like.freq),
            True,
        )
    elif every(Real) and not every(bool):
        yield from _number_rulers(labels, series)
    elif len(categories):
        ranks = {str(category): at for at, category in enumerate(categories)}
        yield Ruler(
            partial(_each, lambda label: ranks.get(str(label))),
            lambda number, like: categories[round(number)],
            True,
        )
    elif every(str | tuple):
        texts = [str(label) for label in labels]
        readings = (_number_rulers, _calendar_rulers, _numbered_rulers)
        rulers = [ruler for read in readings for ruler in read(texts, series)]
        for ruler in [ruler for ruler in rulers if not ruler.guessed] or rulers:
            yield ruler if every(str) else replace(ruler, label=None)
