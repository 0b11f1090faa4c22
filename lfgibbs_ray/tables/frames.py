"""A whole table from a file, with each column in its own type."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.tables.dates import parse_dates
from lfgibbs_ray.tables.numbers import is_missing, looks_numeric, parse_numbers
from lfgibbs_ray.tables.reader import Columns, folded, named, read_columns

_TRUTHS = {"true": True, "false": False, "yes": True, "no": False, "1": True, "0": False}
_FEWEST_ADDED = 4  # fewer values add up to the next by chance
_ISO_TIME = r"\s*\d{4}-\d\d-\d\d[ T]\d\d:\d\d"


def _text(columns: Columns, name: str, labels: list[str]) -> pd.Series:
    """A cell that is a known label but for its case or spaces is that label, even if it reads like "NA"."""
    exact, loose = set(labels), {folded(label): label for label in labels}
    loose = loose if len(loose) == len(exact) else {}

    def read(cell: object) -> object:
        text = str(cell).strip()
        known = text if text in exact else loose.get(folded(text))
        return known if known is not None and not pd.isna(cell) else None if is_missing(cell) else text

    return columns.cells[name].map({cell: read(cell) for cell in columns.cells[name].unique()})


def _booleans(columns: Columns, name: str) -> pd.Series:
    cells = columns.cells[name]
    values = cells.map(lambda cell: None if is_missing(cell) else _TRUTHS.get(folded(cell), cell))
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
    given = [cell for cell in cells.unique() if not is_missing(cell)]
    if all(folded(cell) in ("true", "false") for cell in given) and given:
        return "b"
    # One mistyped number must be an error, and not turn its column into labels.
    if sum(map(looks_numeric, given)) >= len(given) / 2:
        return "f"
    dated = pd.Series(given, dtype=str).str.match(r"\s*(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d? \w{3,} \d{4})")
    return "M" if dated.mean() > 0.5 else "U"


def _refuse_totals(columns: Columns, numbers: Array) -> None:
    """Columns that a spreadsheet does not add up are empty in that row."""
    above, last = np.nan_to_num(numbers[:-1]), numbers[-1]
    given = ~np.isnan(last)
    adds_up = np.isclose(above.sum(axis=0), last, rtol=1e-6, atol=0)
    if adds_up[given].all() and ((above[:, given] != 0).sum(axis=0) >= _FEWEST_ADDED).any():
        raise Error(
            f"The last row, {columns.place(len(above))}, holds the totals of the rows above it. "
            "Delete it or, if it is data, move it up."
        )


def read_frame(
    path: Path,
    kinds: Mapping[str, str] | None,
    labels: Mapping[str, list[str]],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> tuple[pd.DataFrame, Columns]:
    """The columns in `kinds`, which holds NumPy's letters, or else all of them. The index names each line."""
    if kinds is None:
        columns = read_columns(path, None, "any names", encoding)
        names = {spelt: name for name, spelt in columns.spellings.items()}
        kinds = {spelt: _guessed_kind(columns, name) for spelt, name in names.items()}
    else:
        names = {name: folded(name) for name in kinds}
        if len(set(names.values())) < len(names):
            raise Error(
                f"A table's header cannot tell the columns {quoted(names)} apart by letter case. Rename one."
            )
        columns = read_columns(path, named(*kinds), f"the columns {quoted(kinds)}", encoding)
    numeric = [names[name] for name, kind in kinds.items() if kind in "iuf"]
    numbers, read = parse_numbers(columns, numeric, decimal) if numeric else np.zeros((0, 0)), {}
    if numbers.size:
        _refuse_totals(columns, numbers)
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
    return pd.DataFrame(read, pd.Index([f"{columns.unit} {line}" for line in columns.cells.index])), columns
