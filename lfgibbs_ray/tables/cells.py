"""What a single cell says: its label, and whether it may stand for a missing value."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

# Only a program writes these, so they are missing among labels too.
NO_VALUE = "<NA>"
_NEVER_LABELS = frozenset({"", NO_VALUE, "NaN", "nan", "NaT", "#N/A", "#NULL!"})
# Among labels, these may be missing or be labels. Stata writes its codes .a to .z as they are.
_UNKNOWN = frozenset(
    {"na", "n/a", "null", "?", ".", *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")}
)
_MISSING = _UNKNOWN | {mark.casefold() for mark in _NEVER_LABELS} | {"none", "-", "–", "—"}


def folded(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("\u200b", "").casefold().split())


def is_missing(cell: Any) -> bool:
    """In a column of numbers, dates or truth values."""
    return cell.strip().casefold() in _MISSING if isinstance(cell, str) else pd.isna(cell) is True


def may_mean_unknown(label: str) -> bool:
    """Unlike "none" and "-", which among labels are categories."""
    return label.casefold() in _UNKNOWN


def as_text(cell: Any) -> str:
    """A whole number has no point, although workbooks and SPSS hold it as a float."""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell).strip()
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return "" if is_missing(cell) else str(cell)


def as_label(cell: Any) -> str | None:
    return None if (text := as_text(cell)) in _NEVER_LABELS else text
