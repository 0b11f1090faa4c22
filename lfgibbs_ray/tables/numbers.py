"""Numbers as people write them: currencies, grouped thousands, decimal commas."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error
from lfgibbs_ray.tables.reader import Columns

_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "nat", "<na>", "-", "–", "—", ".", "?"})
_CURRENCY_WORD = re.compile(
    r"^(?:[A-Z]{3}|US|R|kr\.?)\s*(?=[-+\d.,])|(?<=\d)\s*(?:[A-Z]{3}|kr\.?|zł|Kč|円|元)$"
)
_GRAMMARS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{2,3}})*[{group} "
        rf"']\d{{3}})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, group in ((".", ","), (",", "."))
}


def _bare(cell: str) -> str:
    text = (
        unicodedata.normalize("NFKC", cell)
        .replace("−", "-")
        .replace("’", "'")
        .replace("\u200b", "")
        .strip()
        .lstrip("'")
    )
    text = "".join(c for c in text if unicodedata.category(c) != "Sc").strip()
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1].strip()
    return re.sub(r"^([-+])\s+", r"\1", _CURRENCY_WORD.sub("", text))


def _value(text: str, mark: str) -> float:
    if not _GRAMMARS[mark].fullmatch(text):
        return np.nan
    return float(re.sub(f"[{'.' if mark == ',' else ','} ']", "", text).replace(",", "."))


def looks_numeric(cell: object) -> bool:
    return any(not np.isnan(_value(_bare(str(cell)), mark)) for mark in _GRAMMARS)


def is_missing(cell: object) -> bool:
    return cell.strip().casefold() in _MISSING if isinstance(cell, str) else bool(pd.isna(cell))


def parse_numbers(columns: Columns, names: Sequence[str], decimal: str | None = None) -> Array:
    """(rows, names), with NaN for a missing cell. One decimal mark must suit all of them."""
    if decimal not in (None, ".", ","):
        raise Error(f"decimal must be '.' or ',', not {decimal!r}.")
    cells = columns.cells[list(names)]
    if all(pd.api.types.is_numeric_dtype(dtype) for dtype in cells.dtypes):
        values = cells.to_numpy(float, na_value=np.nan)
    else:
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
    texts = [_bare(str(cell)) for cell in unique]
    readings = {
        mark: np.array(
            [
                _value(text, mark if isinstance(cell, str) else ".")
                for cell, text in zip(unique, texts, strict=True)
            ]
        )
        for mark in (decimal or ".,")
    }
    failing = {mark: np.isnan(values) & ~missing for mark, values in readings.items()}
    possible = [mark for mark in readings if not failing[mark].any()]
    if not possible:
        never = np.all(list(failing.values()), axis=0)
        if never.any():
            hint = f" with the decimal mark {decimal!r}" if decimal else ""
            raise Error(
                f"{shown(int(np.argmax(never)))} is not a number{hint}. Correct it, or empty the "
                "cell to skip it."
            )
        first, second = (shown(int(np.argmax(bad))) for bad in failing.values())
        raise Error(f"The numbers mix decimal marks: {first}, and {second}. Use one throughout.")
    differing = np.flatnonzero(~missing & (readings[possible[0]] != readings[possible[-1]]))
    # Between commas the mark is a point. So it is where every value has three digits after one.
    pointed = columns.delimiter != ";" and all(
        text.count(".") == 1 for text, gone in zip(texts, missing, strict=True) if not gone
    )
    if len(differing) and columns.delimiter != "," and not pointed:
        options = " or ".join(f"{readings[mark][differing[0]]:g}" for mark in possible)
        raise Error(
            f"{shown(differing[0])} is ambiguous: it could be {options}. Settle it with --decimal . "
            "or --decimal ,"
        )
    return readings[possible[0]]
