"""Labels read as times, so that a series can be put in order and its absent steps counted.

A *ruler* turns labels into numbers and back. Dates have several: they may count calendar months, local clock
time, elapsed time or weekdays. The ruler on which the labels lie most evenly is the one that is meant, and
its typical gap is one step of the series.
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

_CYCLES = ("hour", "day", "week", "month", "quarter", "season")
CALENDAR_UNITS = (*_CYCLES, "date", "year", "yr", "decade")
_OTHER_TIME_WORDS = (
    *("t", "time", "timestamp", "datetime", "when", "minute", "second", "period", "step", "generation"),
    *("visit", "wave", "round", "session", "trial", "occasion", "cycle"),
)
_DATE_FORMATS = (
    *(f"%Y-%m-%d{clock}" for clock in ("", " %H:%M", " %H:%M:%S", "T%H:%M", "T%H:%M:%S", "T%H:%M:%SZ")),
    *("%Y-%m", "%Y/%m", "%Y/%m/%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%m/%Y"),
    *("%d %b %Y", "%d %B %Y", "%b %Y", "%B %Y", "%b-%y", "%b", "%B"),
)
_CODED_DATES = {6: "%Y%m", 8: "%Y%m%d"}  # by their number of digits
_LAST_NUMBER = re.compile(r"(.*?)(\d+)(\D*)", re.DOTALL)
# A gap may differ from a whole number of steps by this share of a step, as months and decimal years do.
_JITTER = 0.25
_MICROSECOND = pd.Timedelta(1, "us")


def names_a_time(name: str, words: Sequence[str] = (*CALENDAR_UNITS, *_OTHER_TIME_WORDS)) -> bool:
    parts = re.findall(r"[a-z]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower())
    return any(part in words or part.removesuffix("s") in words for part in parts)


@dataclass(frozen=True)
class Ruler:
    """`label(number, like)` is the inverse of `numbers`, in the type and style of the label `like`."""

    numbers: Callable[[Sequence[Any]], Array]  # NaN for a label that is not on this ruler
    label: Callable[[float, Any], Any] | None
    certain: bool = False  # whether such labels can only be times, whatever they are named
    plain_holes: bool = True  # whether an absent label surely means an absent step, unlike a holiday
    guessed: bool = False  # whether even the order may be another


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
    """In the series' own zone. A time with no zone is taken to be on its local clock."""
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
        days = (local(labels).normalize() - pd.Timestamp("1970-01-05")).days.to_numpy(float)  # a Monday
        return np.where(days % 7 < 5, days // 7 * 5 + days % 7, np.nan)

    def weekday(number: float, like: Any) -> Any:
        return written(local([like])[0] + pd.offsets.BDay(round(number - weekdays([like])[0])), like)

    if clock.is_month_end.all() or len(set(zip(series, clock.day, strict=True))) == len(set(series)):
        yield Ruler(lambda labels: (12 * (at := local(labels)).year + at.month).to_numpy(float), month, True)
    yield Ruler(
        lambda labels: ((local(labels) - clock_origin) / _MICROSECOND).to_numpy(float),
        lambda number, like: written(clock_origin + round(number) * _MICROSECOND, like),
        True,
    )
    if zone is not None:
        yield Ruler(
            lambda labels: ((read(labels) - origin) / _MICROSECOND).to_numpy(float),
            lambda number, like: write(origin + round(number) * _MICROSECOND, like),
            True,
        )
    yield Ruler(weekdays, weekday, True, plain_holes=False)


def _written_dates(labels: Sequence[Any], series: Array, style: str) -> Iterator[Ruler]:
    """Dates that are written as text, or as whole numbers such as 202401."""

    def read(some: Sequence[Any]) -> pd.DatetimeIndex:
        return pd.to_datetime([str(label) for label in some], format=style, errors="coerce")

    def write(moment: pd.Timestamp, like: Any) -> Any:
        return type(like)(moment.strftime(style))

    if read(labels[:1]).notna().all() and (fitted := read(labels)).notna().all():
        certain = isinstance(labels[0], str) and "%y" in style.lower()
        yield from (replace(ruler, certain=certain) for ruler in _date_rulers(fitted, series, read, write))


def _number_rulers(labels: Sequence[Any], series: Array) -> Iterator[Ruler]:
    numbers = _each(float, labels)
    digits = {len(str(label)) for label in labels}
    # Whole numbers that begin with a year, such as 202352 for a week, jump at each new year.
    coded = len(digits) == 1 and all(re.fullmatch(r"(1[89]|2[01])\d{3,}", str(label)) for label in labels)
    if coded and (style := _CODED_DATES.get(digits.pop())):
        yield from _written_dates(labels, series, style)
    if np.isfinite(numbers).all():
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
    if len(patterns) == len(set(series)):  # such as "visit 1" and "visit 2"
        around = {pattern[1:] for pattern in patterns}

        def number(label: Any) -> float:
            part = _LAST_NUMBER.fullmatch(str(label))
            return int(part[2]) if part and (len(around) > 1 or (part[1], part[3]) in around) else np.nan

        def numbered(number: float, like: str) -> str:
            part = _LAST_NUMBER.fullmatch(like)
            assert part is not None
            return f"{part[1]}{round(number):0{len(part[2]) * part[2].startswith('0')}d}{part[3]}"

        yield Ruler(partial(_each, number), numbered)
    else:  # such as "2023 week 52", whose order can be guessed but not its gaps
        ordered = sorted(set(labels), key=lambda label: re.sub(r"\d+", lambda n: n[0].zfill(20), label))
        yield Ruler(partial(_each, {label: at for at, label in enumerate(ordered)}.get), None, guessed=True)


def _rulers(labels: Sequence[Any], series: Array, categories: Sequence[Any]) -> Iterator[Ruler]:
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
        readings = (
            list(read(texts, series)) for read in (_number_rulers, _calendar_rulers, _numbered_rulers)
        )
        for ruler in next(filter(None, readings), []):
            yield ruler if every(str) else replace(ruler, label=None)


def gaps_within(series: Array, numbers: Array) -> Array:
    """The differences between successive entries of each series, in the order in which they are given."""
    order = np.argsort(series, kind="stable")
    return np.diff(numbers[order])[np.diff(series[order]) == 0]


def whole_steps(gaps: Array, step: float) -> Array:
    """How many steps make each gap, or 0 where no whole number of them does."""
    steps = np.rint(gaps / step)
    return np.where(np.abs(gaps / step - steps) <= _JITTER, np.clip(steps, 0, 2**62), 0).astype(np.int64)


@dataclass(frozen=True)
class Timeline:
    """The times of one or more series. `series` says which of them each entry belongs to."""

    ruler: Ruler
    series: Array
    times: Array

    @property
    def order(self) -> Array:
        """The entries by series, and within each by time."""
        return np.lexsort((self.times, self.series))

    @property
    def gaps(self) -> Array:
        return gaps_within(self.series[self.order], self.times[self.order])

    @property
    def step(self) -> float:
        """The gap that at least half of all gaps have, if the rest are multiples of it, and otherwise 0."""
        gaps = self.gaps
        if not len(gaps) or gaps.min() <= 0:
            return 0.0
        step = float(np.quantile(gaps, 0.5, method="lower"))
        return step if whole_steps(gaps, step).all() else 0.0

    @property
    def absent(self) -> float:
        """How many steps have no entry. It is infinite where the times are uneven."""
        if not len(self.gaps):
            return 0.0
        return float((whole_steps(self.gaps, self.step) - 1.0).sum()) if self.step else np.inf

    @property
    def in_order(self) -> bool:
        return bool((gaps_within(self.series, self.times) > 0).all())

    def may_be_meant(self, name: str) -> bool:
        """Whether an order that is not that of these times may be right all the same.

        Ages before the present count down, and the months of a winter wrap round.
        """
        if self.ruler.certain:
            return False
        if self.ruler.guessed or not names_a_time(name) or (gaps_within(self.series, self.times) < 0).all():
            return True
        order = np.argsort(self.series, kind="stable")
        each = np.split(self.times[order], np.flatnonzero(np.diff(self.series[order])) + 1)
        return names_a_time(name, _CYCLES) and all((times > np.roll(times, -1)).sum() <= 1 for times in each)

    def is_tracked_by(self, column: Array) -> bool:
        """Whether a covariate is in proportion to the time since the entry before, or until the next."""
        if column.ndim > 1 or column.dtype.kind not in "iufm" or not self.gaps.any():
            return False
        values, gaps = column[self.order].astype(float), np.diff(self.times[self.order])
        apart = (np.diff(self.series[self.order]) == 0) & (gaps > 0)
        ratios = (values[1:][apart] / gaps[apart], values[:-1][apart] / gaps[apart])
        return any(ratio.min() > 0 and ratio.max() < (1 + _JITTER) * ratio.min() for ratio in ratios)

    def is_followed_by(self, column: Array) -> bool:
        """Whether a covariate is this time itself, in any unit, so that its lag gives the gaps."""
        if column.ndim > 1 or column.dtype.kind not in "iufMm":
            return False
        changes = np.empty(len(column))
        changes[self.order] = np.r_[0, np.diff(column[self.order]).astype(float)]
        return self.is_tracked_by(changes)

    def labels_between(self, earlier: Any, later: Any, steps: int) -> list[Any]:
        """The labels of the absent steps, where these two labels lie so many `steps` apart."""
        assert self.ruler.label is not None
        start, end = self.ruler.numbers([earlier])[0], self.ruler.numbers([later])[0]
        return [self.ruler.label(time, earlier) for time in np.linspace(start, end, steps + 1)[1:-1]]


def read_timeline(
    labels: Sequence[Any], series: Array, categories: Sequence[Any] = (), which: Array | None = None
) -> Timeline | None:
    """Return None unless the labels are times of which no series has one twice.

    `categories` is their order, if they are ordered categories. With `which`, entry i has the label
    `which[i]`, which saves reading a label that many series share more than once.
    """
    which = np.arange(len(labels)) if which is None else which
    series_of_label = np.zeros(len(labels), int)
    series_of_label[which] = series
    found = [
        Timeline(ruler, series, ruler.numbers(labels)[which])
        for ruler in _rulers(list(labels), series_of_label, categories)
    ]
    usable = [line for line in found if np.isfinite(line.times).all() and (line.gaps > 0).all()]
    return min(usable, key=lambda line: line.absent, default=None)
