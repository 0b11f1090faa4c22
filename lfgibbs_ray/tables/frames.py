"""A data frame from a file's cells, with each column as the kind that is asked for."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.tables.cells import as_label, as_text, folded, is_missing, may_mean_unknown
from lfgibbs_ray.tables.numbers import parse_numbers
from lfgibbs_ray.tables.reader import Columns
from lfgibbs_ray.tables.times import parse_times, without_time

_TRUTHS = {"true": True, "false": False, "yes": True, "no": False, "1": True, "0": False}
_FEWEST_ADDED = 4  # fewer values add up to the next by chance


@dataclass(frozen=True)
class Wanted:
    """How to read a column."""

    kind: str  # NumPy's letter
    labels: Collection[str] = ()  # that the model knows
    may_be_missing: bool = False  # so that "NA" among its labels means that
    zone: Any = None
    order: Sequence[str] | None = None  # of its categories


def _mapped(cells: pd.Series, value_of: Mapping[Any, Any]) -> pd.Series:
    return pd.Series([value_of.get(cell) for cell in cells.to_numpy(object)], cells.index, dtype=object)


def _text(columns: Columns, name: str, wanted: Wanted, notes: list[str]) -> pd.Series:
    """A cell that is a known label but for its case or spaces is that label."""
    cells, exact = columns.cells[name], set(wanted.labels)
    if name in columns.codes and exact and not exact & set(cells.dropna()):
        cells = columns.codes[name]
    loose = {folded(label): label for label in exact}
    loose = loose if len(loose) == len(exact) else {}
    written = {
        cell: cell if cell in exact else as_text(cell) if as_text(cell) in exact else as_label(cell)
        for cell in cells.dropna().unique()
    }
    spellings: dict[str, list[str]] = {}
    for label in dict.fromkeys(filter(None, written.values())):
        spellings.setdefault(folded(label), []).append(label)
    column = f"the column {columns.spellings[name]!r}"
    if alike := next(
        (found for found in spellings.values() if len(found) > 1 and not exact >= {*found}), None
    ):
        outcome = "one label" if folded(alike[0]) in loose else "different labels"
        notes.append(f"In {column}, {quoted(alike)} were read as {outcome}.")
    label_of = {cell: loose.get(folded(label), label) for cell, label in written.items() if label}
    labels = set(label_of.values())
    # Among the codes of other countries, NA is Namibia's.
    countries = len(labels) > 1 and all(re.fullmatch("[A-Z]{2}", label) for label in labels)
    unknown = sorted(label for label in labels - exact if may_mean_unknown(label) and not countries)
    if unknown and wanted.may_be_missing:
        notes.append(f"In {column}, {quoted(unknown)} was read as missing. To keep it, give --labels.")
        label_of = {cell: label for cell, label in label_of.items() if label not in unknown}
    elif unknown:
        notes.append(
            f"In {column}, {quoted(unknown)} was read as a label. If it is missing, empty its cells."
        )
    text, order = _mapped(cells, label_of), wanted.order
    if order is None and isinstance(cells.dtype, pd.CategoricalDtype) and cells.dtype.ordered:
        order = [label_of.get(category, as_text(category)) for category in cells.dtype.categories]
    if order is None:
        return text
    if len(unplaced := np.flatnonzero(text.notna() & ~text.isin(order))):
        raise Error(
            f"{text.iloc[unplaced[0]]!r} in {columns.place(int(unplaced[0]))} is none of the ordered "
            f"categories {quoted(order)}. Correct it, or add it to them."
        )
    return text.astype(pd.CategoricalDtype(list(dict.fromkeys(order)), ordered=True))


def _booleans(columns: Columns, name: str) -> pd.Series:
    cells = columns.cells[name]
    if name in columns.codes and not all(folded(label) in _TRUTHS for label in cells.dtype.categories):
        cells = columns.codes[name]
    truth_of = {cell: _TRUTHS.get(folded(as_text(cell))) for cell in cells.unique() if not is_missing(cell)}
    if odd := [cell for cell, truth in truth_of.items() if truth is None]:
        place = columns.place(int(np.argmax(cells.isin(odd[:1]))))
        raise Error(f"{as_text(odd[0])!r} in {place} is neither true nor false. Correct it.")
    return _mapped(cells, truth_of).infer_objects()


def _durations(columns: Columns, name: str) -> pd.Series:
    cells = columns.cells[name]
    if cells.dtype.kind == "m":
        return cells
    texts = _mapped(cells, {cell: as_text(cell) for cell in cells.unique() if not is_missing(cell)})
    # pandas would take a bare number for nanoseconds.
    spans = pd.to_timedelta(texts.where(texts.str.contains("[:a-zA-Z]", na=False)), errors="coerce")
    if len(odd := np.flatnonzero(spans.isna() & texts.notna())):
        raise Error(
            f"{texts.iloc[odd[0]]!r} in {columns.place(int(odd[0]))} is not a duration. Write it like "
            "01:30:00 or 2 days."
        )
    return spans


def _may_start_with_year(cells: pd.Series) -> bool:
    """As 16-01-04 may."""
    given = (as_text(cell) for cell in cells.unique() if not is_missing(cell))
    return all(re.match(r"\d\d-\d\d-[0-3]\d\b", text) for text in given) and cells.dtype.kind == "O"


def _century_taken(cells: pd.Series, times: pd.Series, name: str) -> list[str]:
    """A note, if some years are written without their century."""
    if cells.dtype.kind == "M":
        return []
    first = (~cells.duplicated() & times.notna()).to_numpy()
    short = {
        year: text
        for text, year in zip(map(as_text, cells[first]), times[first].dt.year, strict=True)
        if not re.search(r"\d{4}", text) or not re.search(r"\d{4}", without_time(text))
    }
    if not short:
        return []
    examples = " and ".join(f"{short[year]!r} is in {year}" for year in sorted({min(short), max(short)}))
    return [
        f"The column {name!r} has years of two digits, so their century was guessed: {examples}. If that is "
        "wrong, write all four digits."
    ]


def _whole_if_possible(cells: pd.Series, values: Array) -> Any:
    if cells.dtype.kind in "iu" and cells.hasnans and (np.abs(values) >= 2**53).any():
        return cells.array
    if not (values == np.rint(values)).all():
        return values
    if (np.abs(values) < 2**53).all():
        return values.astype(np.int64)
    # A float would round these, and so merge long ids.
    texts = [as_text(cell) for cell in cells]
    if cells.dtype.kind == "f" or not all(re.fullmatch(r"-?[0-9]{1,20}", text) for text in texts):
        return values
    exact = pd.Series(list(map(int, texts))).to_numpy()
    return exact if exact.dtype.kind in "iu" else values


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


def typed_frame(
    columns: Columns, wanted: Mapping[str, Wanted], decimal: str | None = None, date_order: str | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The frame, whose index names each line, and notes on what might have been meant otherwise."""
    if columns.cells.empty:
        raise Error(f"There are no rows below the header of {columns.source}.")
    numeric = [folded(name) for name in wanted if wanted[name].kind in "iuf"]
    numbers = parse_numbers(columns, numeric, decimal) if numeric else np.zeros((0, 0))
    if numbers.size:
        _refuse_totals(columns, numbers)
    read: dict[str, Any] = {}
    notes: list[str] = []
    for name, how in wanted.items():
        key = folded(name)
        if how.kind in "iuf":
            cells = columns.codes.get(key, columns.cells[key])
            read[name] = _whole_if_possible(cells, numbers[:, numeric.index(key)])
        elif how.kind == "M":
            times, note = parse_times(columns, key, date_order, how.zone)
            read[name] = times.array
            notes += [note] if note else []
            notes += _century_taken(columns.cells[key], times, name)
            if not date_order and _may_start_with_year(columns.cells[key]):
                notes.append(
                    f"The dates in the column {name!r} were read with the year last. If it comes first, "
                    "give --date-order ymd."
                )
        elif how.kind in "bm":
            read[name] = (_booleans if how.kind == "b" else _durations)(columns, key).to_numpy()
        else:
            text = _text(columns, key, how, notes)
            read[name] = text.to_numpy() if text.dtype == object else text.array
    return pd.DataFrame(read, pd.Index([f"{columns.unit} {line}" for line in columns.cells.index])), notes
