"""This module converts a file's raw cells to a data frame, with each column of the type that is asked for."""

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
_FEWEST_IN_A_TOTAL = 4  # Fewer values could add up to the last row's by chance.


@dataclass(frozen=True)
class ColumnType:
    """This says how to read one column."""

    kind: str  # This is NumPy's letter for the type, such as "f" or "U".
    labels: Collection[str] = ()  # The model knows these labels.
    may_be_missing: bool = False  # A label such as "NA" then means a missing value.
    zone: Any = None
    order: Sequence[str] | None = None  # Ordered categories come in this order.


def _mapped(cells: pd.Series, value_of: Mapping[Any, Any]) -> pd.Series:
    return pd.Series([value_of.get(cell) for cell in cells.to_numpy(object)], cells.index, dtype=object)


def _text(columns: Columns, name: str, wanted: ColumnType, notes: list[str]) -> pd.Series:
    """Read a column of labels. A known label is recognised whatever its case or spaces."""
    cells, known = columns.cells[name], set(wanted.labels)
    if name in columns.codes and known and not known & set(cells.dropna()):
        cells = columns.codes[name]
    known_by_folded = {folded(label): label for label in known}
    known_by_folded = known_by_folded if len(known_by_folded) == len(known) else {}
    written = {
        cell: cell if cell in known else as_text(cell) if as_text(cell) in known else as_label(cell)
        for cell in cells.dropna().unique()
    }
    spellings: dict[str, list[str]] = {}
    for label in dict.fromkeys(filter(None, written.values())):
        spellings.setdefault(folded(label), []).append(label)
    column = f"the column {columns.spellings[name]!r}"
    clashes = (variants for variants in spellings.values() if len(variants) > 1 and not known >= {*variants})
    if similar := next(clashes, None):
        outcome = "one label" if folded(similar[0]) in known_by_folded else "different labels"
        notes.append(f"In {column}, {quoted(similar)} were read as {outcome}.")
    label_of = {cell: known_by_folded.get(folded(label), label) for cell, label in written.items() if label}
    labels = set(label_of.values())
    # Among the codes of other countries, NA is Namibia's.
    countries = len(labels) > 1 and all(re.fullmatch("[A-Z]{2}", label) for label in labels)
    unknown = sorted(label for label in labels - known if may_mean_unknown(label) and not countries)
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
            f"{text.iloc[unplaced[0]]!r} in {columns.place(unplaced[0])} is none of the ordered "
            f"categories {quoted(order)}. Correct it, or add it to them."
        )
    return text.astype(pd.CategoricalDtype(list(dict.fromkeys(order)), ordered=True))


def _booleans(columns: Columns, name: str) -> pd.Series:
    cells = columns.cells[name]
    if name in columns.codes and not all(folded(label) in _TRUTHS for label in cells.dtype.categories):
        cells = columns.codes[name]
    truth_of = {cell: _TRUTHS.get(folded(as_text(cell))) for cell in cells.unique() if not is_missing(cell)}
    if invalid := [cell for cell, truth in truth_of.items() if truth is None]:
        place = columns.place(np.argmax(cells.isin(invalid[:1])))
        raise Error(f"{as_text(invalid[0])!r} in {place} is neither true nor false. Correct it.")
    return _mapped(cells, truth_of).infer_objects()


def _durations(columns: Columns, name: str) -> pd.Series:
    cells = columns.cells[name]
    if cells.dtype.kind == "m":
        return cells
    texts = _mapped(cells, {cell: as_text(cell) for cell in cells.unique() if not is_missing(cell)})
    # pandas would take a bare number for nanoseconds.
    spans = pd.to_timedelta(texts.where(texts.str.contains("[:a-zA-Z]", na=False)), errors="coerce")
    if len(invalid := np.flatnonzero(spans.isna() & texts.notna())):
        raise Error(
            f"{texts.iloc[invalid[0]]!r} in {columns.place(invalid[0])} is not a duration. Write it like "
            "01:30:00 or 2 days."
        )
    return spans


def _may_start_with_year(cells: pd.Series) -> bool:
    """Tell whether every date could have its year first, as 16-01-04 could."""
    given = (as_text(cell) for cell in cells.unique() if not is_missing(cell))
    return all(re.match(r"\d\d-\d\d-[0-3]\d\b", text) for text in given) and cells.dtype.kind == "O"


def _century_notes(cells: pd.Series, times: pd.Series, name: str) -> list[str]:
    """Return a note if some years are written without their century."""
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
    """Refuse a last row that holds the sums of the rows above. Columns that are empty in it are ignored."""
    above, last = np.nan_to_num(numbers[:-1]), numbers[-1]
    given = ~np.isnan(last)
    adds_up = np.isclose(above.sum(axis=0), last, rtol=1e-6, atol=0)
    if adds_up[given].all() and ((above[:, given] != 0).sum(axis=0) >= _FEWEST_IN_A_TOTAL).any():
        raise Error(
            f"The last row, {columns.place(len(above))}, holds the totals of the rows above it. "
            "Delete it or, if it is data, move it up."
        )


def typed_frame(
    columns: Columns,
    wanted: Mapping[str, ColumnType],
    decimal: str | None = None,
    date_order: str | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    """Return the frame, whose index names each line, and notes on cells that may have been misread."""
    if columns.cells.empty:
        raise Error(f"There are no rows below the header of {columns.source}.")
    numeric = [folded(name) for name in wanted if wanted[name].kind in "iuf"]
    numbers = parse_numbers(columns, numeric, decimal) if numeric else np.zeros((0, 0))
    if numbers.size:
        _refuse_totals(columns, numbers)
    converted: dict[str, Any] = {}
    notes: list[str] = []
    for name, column_type in wanted.items():
        key = folded(name)
        if column_type.kind in "iuf":
            cells = columns.codes.get(key, columns.cells[key])
            converted[name] = _whole_if_possible(cells, numbers[:, numeric.index(key)])
        elif column_type.kind == "M":
            times, note = parse_times(columns, key, date_order, column_type.zone)
            converted[name] = times.array
            notes += [note] if note else []
            notes += _century_notes(columns.cells[key], times, name)
            if not date_order and _may_start_with_year(columns.cells[key]):
                notes.append(
                    f"The dates in the column {name!r} were read with the year last. If it comes first, "
                    "give --date-order ymd."
                )
        elif column_type.kind in "bm":
            converted[name] = (_booleans if column_type.kind == "b" else _durations)(columns, key).to_numpy()
        else:
            text = _text(columns, key, column_type, notes)
            converted[name] = text.to_numpy() if text.dtype == object else text.array
    return pd.DataFrame(
        converted, pd.Index([f"{columns.unit} {line}" for line in columns.cells.index])
    ), notes
