"""This module reads numbers as people write them, with currencies, grouped thousands or decimal commas."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error
from lfgibbs_ray.tables.cells import is_missing, possible_conventions
from lfgibbs_ray.tables.reader import Columns

_PLAIN = re.compile(r"-?[0-9.,]+")
_PLAIN_SIGNS = str.maketrans({"−": "-", "’": "'", "\u200b": None})
_WORD = re.compile(r"^(?:[A-Z]{3}|US|R|kr\.?)\s*(?=[-+\d.,])|(?<=\d)\s*(?:[A-Z]{3}|kr\.?|zł|Kč|円|元)$")
# Any other three capitals are more likely the start of a label, as in "LOT 12".
_CURRENCY = re.compile(
    r"AUD|BRL|CAD|CHF|CNY|CZK|DKK|EUR|GBP|HKD|HUF|INR|JPY|KRW|MXN|NOK|NZD|PLN|RUB|SEK|SGD|USD|ZAR"
    r"|kr\.?|zł|Kč|円|元"
)
_GRAMMARS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{2,3}})*[{group} "
        rf"']\d{{3}})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, group in ((".", ","), (",", "."))
}


def _parts(cell: str) -> tuple[str, str]:
    """Split a cell into its number and any word beside it."""
    if _PLAIN.fullmatch(cell):
        return cell, ""
    text = unicodedata.normalize("NFKC", cell).translate(_PLAIN_SIGNS).strip().lstrip("'")
    text = "".join(c for c in text if unicodedata.category(c) != "Sc").strip()
    if text.startswith("(") and text.endswith(")"):  # Accountants write a negative number so.
        text = "-" + text[1:-1].strip()
    word = match[0].strip() if (match := _WORD.search(text)) else ""
    return re.sub(r"^([-+])\s+", r"\1", _WORD.sub("", text)), word


def _value(text: str, mark: str) -> float:
    if not _GRAMMARS[mark].fullmatch(text):
        return np.nan
    return float(re.sub(f"[{'.' if mark == ',' else ','} ']", "", text).replace(",", "."))


def number_in(cell: str) -> float:
    """Return the cell's number under either decimal mark, ignoring a word beside it, or else NaN."""
    text = _parts(cell)[0]
    return _value(text, ",") if np.isnan(value := _value(text, ".")) else value


def has_label_word(cell: str) -> bool:
    """Tell whether the word beside a number makes it a label, as in "CTL01" or "CAD2" but not "CAD2.50"."""
    if not (word := _parts(cell)[1]):
        return False
    if any(unicodedata.category(character) == "Sc" for character in cell):
        return False
    if word == "R":
        return not re.search(r"\d[.,]\d\d$", cell)
    return not _CURRENCY.fullmatch(word) or bool(re.fullmatch(r"[A-Z]{3}-?\d+", cell))


def _refuse_mixed_words(columns: Columns, name: str) -> None:
    """Refuse numbers with different words. Dropping those would make USD 5 and EUR 5 the same."""
    cells, first_with = columns.cells[name], dict[str, str]()
    for cell in cells.unique():
        if isinstance(cell, str) and (word := _parts(cell)[1].rstrip(".")) and not np.isnan(number_in(cell)):
            first_with.setdefault(word, cell)
    if len(first_with) > 1:
        first, second = list(first_with.values())[:2]
        raise Error(
            f"{second!r} in {columns.place(np.argmax(cells == second))} is not a number of the same "
            f"kind as {first!r}. Give the column one unit or, if these are labels, have the model take text."
        )


def parse_numbers(
    columns: Columns, names: Sequence[str], decimal: str | None = None, any_words: bool = False
) -> Array:
    """Return an array (rows, names), with NaN for a missing cell. One decimal mark must suit every cell.

    With `any_words`, the words beside the numbers of a column may differ.
    """
    if decimal not in (None, ".", ","):
        raise Error(f"decimal must be '.' or ',', not {decimal!r}.")
    cells = pd.DataFrame({at: columns.codes.get(name, columns.cells[name]) for at, name in enumerate(names)})
    if all(pd.api.types.is_numeric_dtype(dtype) for dtype in cells.dtypes):
        values = cells.to_numpy(float, na_value=np.nan)
    else:
        for name in () if any_words else set(names) - set(columns.codes):
            _refuse_mixed_words(columns, name)
        codes, unique = pd.factorize(cells.to_numpy(object).ravel(), use_na_sentinel=False)
        values = _parse_unique(columns, list(unique), codes, len(names), decimal)[codes].reshape(cells.shape)
    if np.isinf(values).any():
        raise Error(
            f"The value in {columns.place(int(np.argwhere(np.isinf(values))[0, 0]))} is infinite. Correct "
            "or remove it."
        )
    return values


def _parse_unique(
    columns: Columns, unique: list[object], codes: Array, width: int, decimal: str | None
) -> Array:
    def shown(index: int) -> str:
        return f"{unique[index]!r} in {columns.place(int(np.argmax(codes == index)) // width)}"

    missing = np.array([is_missing(cell) for cell in unique], bool)
    texts = [_parts(str(cell))[0] for cell in unique]

    def values_with(mark: str) -> Array:
        marks = (mark if isinstance(cell, str) else "." for cell in unique)
        return np.array(list(map(_value, texts, marks)))

    readings = {mark: values_with(mark) for mark in decimal or ".,"}
    failing = {mark: np.isnan(values) & ~missing for mark, values in readings.items()}
    hint = f" with the decimal mark {decimal!r}" if decimal else ""
    possible = possible_conventions(
        failing,
        shown,
        invalid=f"is not a number{hint}. Correct it, or empty the cell to skip it.",
        mixed="The numbers mix decimal marks",
    )
    differing = np.flatnonzero(~missing & (readings[possible[0]] != readings[possible[-1]]))
    # The mark is taken to be a point if commas or spaces separate the cells, or if every value has one point.
    all_have_points = columns.delimiter != ";" and all(
        text.count(".") == 1 for text, absent in zip(texts, missing, strict=True) if not absent
    )
    if len(differing) and columns.delimiter not in (",", " ") and not all_have_points:
        options = " or ".join(f"{readings[mark][differing[0]]:g}" for mark in possible)
        raise Error(
            f"{shown(differing[0])} is ambiguous: it could be {options}. Settle it with --decimal . "
            "or --decimal ,"
        )
    return readings[possible[0]]
