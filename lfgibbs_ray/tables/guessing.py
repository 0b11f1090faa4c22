"""What a column holds, going by its cells alone."""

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

# Leading zeros, more digits than a float holds, or an E with neither a point nor a sign.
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
    """Kinds are NumPy's letters. Text has an `otherwise` where it might as well be numbers or dates."""

    kind: str
    otherwise: str | None = None
    merged: tuple[str, str] | None = None  # two labels that would then be the same


def _same_under(value_of: Callable[[str], Hashable], labels: Iterable[str]) -> tuple[str, str] | None:
    first_with: dict[Hashable, str] = {}
    for label in labels:
        if (first := first_with.setdefault(value_of(label), label)) != label:
            return first, label
    return None


def _given(cells: pd.Series) -> list[str]:
    return list(dict.fromkeys(as_text(cell) for cell in cells.unique() if not is_missing(cell)))


def same_number(cells: pd.Series) -> tuple[str, str] | None:
    """Two cells that are one number, such as 1.1 and 1.10. Whole numbers are read exactly."""
    return _same_under(
        lambda text: int(text) if re.fullmatch(r"[0-9]{1,18}", text) else number_in(text),
        (text for text in _given(cells) if not np.isnan(number_in(text))),
    )


def _among_numbers(given: list[str], numbers: dict[str, float], typed: set[str]) -> Guess:
    merged = _same_under(numbers.get, numbers)
    ids = bool(merged) or any(_LIKE_AN_ID.fullmatch(text) for text in given if text not in typed)
    if odd := [text for text in given if text not in numbers]:
        # One mistyped measurement must be an error, and not turn its column into labels.
        ids = ids or len(odd) > 1 or bool(_CODE.fullmatch(odd[0])) or all(map(str.isdigit, numbers))
    elif min(numbers.values()) < 0:
        return Guess("f")
    return Guess("U", "f", merged) if ids else Guess("f")


def _dates_or_text(given: list[str], order: str | None) -> Guess:
    sample = given[:: len(given) // 200 + 1]
    days = [without_time(text) for text in sample]
    valid = [day for day in days if any(date_in(day, tried, periods=True) for tried in ORDERS)]
    if sum(bool(_CLEAR_DATE.fullmatch(day)) for day in valid) >= len(days) / 2:
        return Guess("M")
    if sum(bool(_SHORT_DATE.fullmatch(day)) for day in valid) <= len(days) / 2:
        return Guess("U")
    # Sections and versions are numbered like this too: 1.2.10.
    fitting = [tried for tried in ORDERS[:2] if all(date_in(without_time(text), tried) for text in given)]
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
    if not (given := _given(cells)):
        marks = {folded(label) for cell in cells.unique() if (label := as_label(cell))}
        return Guess("U" if len(marks) > 1 or "none" in marks else "f")
    if all(folded(text) in ("true", "false") for text in given[:20]):
        return Guess("b" if all(folded(text) in ("true", "false") for text in given) else "U")
    numbers = {
        text: number for text in given if not np.isnan(number := number_in(text)) and not has_label_word(text)
    }
    if len(numbers) < len(given) / 2:
        return _dates_or_text(given, date_order)
    typed = {as_text(cell) for cell in cells.unique() if not isinstance(cell, str)}
    return _among_numbers(given, numbers, typed)
