"""This module converts cells as the release af7b58d did, so that its stores resume on the same table.

It repeats that release's faults on purpose. Do not correct it, or merge it with `frames`.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lfgibbs_ray.errors import Error
from lfgibbs_ray.tables.cells import folded
from lfgibbs_ray.tables.dates import parse_dates
from lfgibbs_ray.tables.literal_reader import literal_columns
from lfgibbs_ray.tables.numbers import number_in, parse_numbers
from lfgibbs_ray.tables.reader import Columns, named

_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "nat", "<na>", "-", "–", "—", ".", "?"})
_TRUTHS = {"true": True, "false": False, "yes": True, "no": False, "1": True, "0": False}
_ISO_TIME = r"\s*\d{4}-\d\d-\d\d[ T]\d\d:\d\d"


def _was_missing(cell: Any) -> bool:
    return cell.strip().casefold() in _MISSING if isinstance(cell, str) else bool(pd.isna(cell))


def _text(columns: Columns, name: str, labels: list[str]) -> pd.Series:
    """Read labels. A known label is recognised whatever its case or spaces, even if it looks like "NA"."""
    exact, loose = set(labels), {folded(label): label for label in labels}
    loose = loose if len(loose) == len(exact) else {}

    def read(cell: object) -> object:
        text = str(cell).strip()
        known = text if text in exact else loose.get(folded(text))
        return known if known is not None and not pd.isna(cell) else None if _was_missing(cell) else text

    return columns.cells[name].map({cell: read(cell) for cell in columns.cells[name].unique()})


def _booleans(columns: Columns, name: str) -> pd.Series:
    cells = columns.cells[name]
    values = cells.map(lambda cell: None if _was_missing(cell) else _TRUTHS.get(folded(cell), cell))
    if len(
        odd := np.flatnonzero([not isinstance(value, bool | None) and not pd.isna(value) for value in values])
    ):
        raise Error(
            f"{cells.iloc[odd[0]]!r} in {columns.place(int(odd[0]))} is neither true nor false. Correct it."
        )
    return values


def _dates(columns: Columns, name: str, order: str | None) -> pd.Series:
    cells = columns.cells[name]
    if pd.api.types.is_datetime64_any_dtype(cells.dtype):
        return cells
    days = pd.Series(parse_dates(columns, name, order), cells.index)
    timed = cells.astype(str).str.match(_ISO_TIME)
    times = pd.to_datetime(
        cells[timed].str.strip(), format="ISO8601", utc=True, errors="coerce"
    ).dt.tz_localize(None)
    return times.reindex(cells.index).fillna(days) if timed.any() else days


def _guessed_kind(columns: Columns, name: str) -> str:
    cells = columns.cells[name]
    if cells.dtype.kind in "bM":
        return cells.dtype.kind
    given = [cell for cell in cells.unique() if not _was_missing(cell)]
    if all(folded(cell) in ("true", "false") for cell in given) and given:
        return "b"
    # One mistyped number must be an error, and not turn its column into labels.
    if sum(not np.isnan(number_in(str(cell))) for cell in given) >= len(given) / 2:
        return "f"
    dated = pd.Series(given, dtype=str).str.match(r"\s*(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d? \w{3,} \d{4})")
    return "M" if dated.mean() > 0.5 else "U"


def literal_frame(
    path: Path,
    kinds: Mapping[str, str] | None,
    labels: Mapping[str, list[str]],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> pd.DataFrame:
    """Read the columns in `kinds`, which has NumPy's letter for each type. With None, read every column."""
    columns = literal_columns(path, None if kinds is None else named(*kinds), encoding)
    if kinds is None:
        kinds = {spelt: _guessed_kind(columns, name) for name, spelt in columns.spellings.items()}
    names = {name: folded(name) for name in kinds}
    numeric = [names[name] for name, kind in kinds.items() if kind in "iuf"]
    numbers = parse_numbers(columns, numeric, decimal, any_words=True) if numeric else np.zeros((0, 0))
    read = {}
    for name, kind in kinds.items():
        if kind in "iuf":
            values = numbers[:, numeric.index(names[name])]
            whole = bool((values == np.rint(values)).all() and (np.abs(values) < 2**53).all())
            read[name] = values.astype(np.int64) if whole else values
        elif kind == "U":
            read[name] = _text(columns, names[name], labels.get(name, [])).to_numpy(object)
        else:
            read[name] = (
                _booleans(columns, names[name]) if kind == "b" else _dates(columns, names[name], date_order)
            ).to_numpy()
    return pd.DataFrame(read, pd.Index([f"{columns.unit} {line}" for line in columns.cells.index]))
