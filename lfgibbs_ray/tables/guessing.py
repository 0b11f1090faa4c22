"""A model that is a function of a table states no types, so this module guesses them from the cells."""

import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lfgibbs_ray.tables.cells import as_label, as_text, folded, is_missing
from lfgibbs_ray.tables.dates import MONTH_NAME, ORDERS, PERIOD, date_in
from lfgibbs_ray.tables.numbers import has_label_word, number_in
from lfgibbs_ray.tables.reader import Columns
from lfgibbs_ray.tables.times import without_time

# An id has leading zeros, more digits than a float holds, or an E with neither a point nor a sign.
_LIKE_AN_ID = re.compile(r"'?(?:0\d+(?:\.\d+)?|\d{16,}|\d+E\d+)")
_CODE = re.compile(r"[A-Za-z]+[-_ ]?\d[\w.]*")
_YEAR = r"(?:1[5-9]|2[0-2])\d\d"
_CLEAR_DATE = re.compile(
    rf"{_YEAR}\s?[-/.年]\s?\d\d?\s?[-/.月]\s?\d\d?[日.]?|\d\d?\s?[-/.]\s?\d\d?\s?[-/.]\s?{_YEAR}\.?"
    rf"|\d\d?/\d\d?/\d\d|{PERIOD}"
    rf"|(?:\w+,? )?(?:\d\d?\w{{0,2}}[-/. ]*{MONTH_NAME}[-/., ]*{_YEAR}"
    rf"|{MONTH_NAME}\.? \d\d?\w{{0,2}},? {_YEAR})"
    rf"|\d\d?[-/ ]{MONTH_NAME}[-/ ]\d\d|\d\d{MONTH_NAME}\d\d"
)
_SHORT_DATE = re.compile(r"\d\d?([-.])\d\d?\1\d\d")


@dataclass(frozen=True)
class Guess:
    """A column's likely type, as NumPy's letter. Text that could be numbers or dates has an `otherwise`."""

    kind: str
    otherwise: str | None = None
    merged: tuple[str, str] | None = None  # These two labels would be equal as numbers.


def _first_equal_pair(value_of: Callable[[str], Hashable], labels: Iterable[str]) -> tuple[str, str] | None:
    first_with: dict[Hashable, str] = {}
    for label in labels:
        if (first := first_with.setdefault(value_of(label), label)) != label:
            return first, label
    return None


def _distinct_texts(cells: pd.Series) -> list[str]:
    return list(dict.fromkeys(as_text(cell) for cell in cells.unique() if not is_missing(cell)))


def same_number(cells: pd.Series) -> tuple[str, str] | None:
    """Find two cells that are the same number, such as 1.1 and 1.10. Whole numbers are compared exactly."""
    return _first_equal_pair(
        lambda text: int(text) if re.fullmatch(r"[0-9]{1,18}", text) else number_in(text),
        (text for text in _distinct_texts(cells) if not np.isnan(number_in(text))),
    )


def _among_numbers(texts: list[str], numbers: dict[str, float], stored_as_numbers: set[str]) -> Guess:
    merged = _first_equal_pair(numbers.get, numbers)
    ids = bool(merged) or any(_LIKE_AN_ID.fullmatch(text) for text in texts if text not in stored_as_numbers)
    if non_numbers := [text for text in texts if text not in numbers]:
        # One mistyped measurement must be an error, and not turn its column into labels.
        ids = (
            ids
            or len(non_numbers) > 1
            or bool(_CODE.fullmatch(non_numbers[0]))
            or all(map(str.isdigit, numbers))
        )
    elif min(numbers.values()) < 0:
        return Guess("f")
    return Guess("U", "f", merged) if ids else Guess("f")


def _dates_or_text(texts: list[str], order: str | None) -> Guess:
    sample = texts[:: len(texts) // 200 + 1]
    days = [without_time(text) for text in sample]
    valid = [day for day in days if any(date_in(day, candidate, periods=True) for candidate in ORDERS)]
    if sum(bool(_CLEAR_DATE.fullmatch(day)) for day in valid) >= len(days) / 2:
        return Guess("M")
    if sum(bool(_SHORT_DATE.fullmatch(day)) for day in valid) <= len(days) / 2:
        return Guess("U")
    # Sections and versions are numbered like this too: 1.2.10.
    fitting = [
        candidate for candidate in ORDERS[:2] if all(date_in(without_time(text), candidate) for text in texts)
    ]
    padded = all(len(day) == 8 for day in days)
    return Guess("M") if order or days != sample or (padded and len(fitting) == 1) else Guess("U", "M")


def guess(columns: Columns, name: str, date_order: str | None) -> Guess:
    cells = columns.cells[name]
    if isinstance(cells.dtype, pd.CategoricalDtype):
        if name in columns.codes:
            return Guess("U", "f")
        cells = cells.astype(object)
    if cells.dtype.kind in "bMmiuf":
        return Guess("f" if cells.dtype.kind in "iu" else cells.dtype.kind)
    if not (texts := _distinct_texts(cells)):
        marks = {folded(label) for cell in cells.unique() if (label := as_label(cell))}
        return Guess("U" if len(marks) > 1 or "none" in marks else "f")
    if all(folded(text) in ("true", "false") for text in texts[:20]):
        return Guess("b" if all(folded(text) in ("true", "false") for text in texts) else "U")
    numbers = {
        text: number for text in texts if not np.isnan(number := number_in(text)) and not has_label_word(text)
    }
    if len(numbers) < len(texts) / 2:
        return _dates_or_text(texts, date_order)
    stored_as_numbers = {as_text(cell) for cell in cells.unique() if not isinstance(cell, str)}
    return _among_numbers(texts, numbers, stored_as_numbers)
