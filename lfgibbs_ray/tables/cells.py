"""Programs mark missing values in many ways. This module tells such marks from a cell's label."""

import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error

# Only a program writes these marks, so they mean a missing value even in a column of labels.
NO_VALUE = "<NA>"
_NEVER_LABELS = frozenset({"", NO_VALUE, "NaN", "nan", "NaT", "#N/A", "#NULL!"})
# In a column of labels, these marks may be labels too. Stata writes missing values as .a to .z.
_UNKNOWN = frozenset(
    {"na", "n/a", "null", "?", ".", *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")}
)
_MISSING = _UNKNOWN | {mark.casefold() for mark in _NEVER_LABELS} | {"none", "-", "–", "—"}


def folded(name: Any) -> str:
    """Return a form of the name that ignores case, spacing and Unicode variants."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("\u200b", "").casefold().split())


def is_missing(cell: Any) -> bool:
    """Tell whether the cell is a missing value in a column of numbers, dates or truth values."""
    return cell.strip().casefold() in _MISSING if isinstance(cell, str) else pd.isna(cell) is True


def may_mean_unknown(label: str) -> bool:
    """Tell whether a label may be a missing value. "none" and "-" are taken for real categories."""
    return label.casefold() in _UNKNOWN


def as_text(cell: Any) -> str:
    """Return the cell as text. A whole number gets no point, even if the file holds it as a float."""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell).strip()
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return "" if is_missing(cell) else str(cell)


def as_label(cell: Any) -> str | None:
    return None if (text := as_text(cell)) in _NEVER_LABELS else text


def possible_conventions(
    failing: Mapping[str, Array], shown: Callable[[int], str], *, invalid: str, mixed: str
) -> list[str]:
    """Return the conventions, such as decimal marks, that suit every cell, or raise an error if none does."""
    if possible := [convention for convention, failed in failing.items() if not failed.any()]:
        return possible
    if (always_failing := np.all(list(failing.values()), axis=0)).any():
        raise Error(f"{shown(int(np.argmax(always_failing)))} {invalid}")
    first, second = (shown(int(np.argmax(failed))) for failed in failing.values())
    raise Error(f"{mixed}: {first}, and {second}. Use one throughout.")
