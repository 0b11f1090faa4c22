"""This module finds the wanted columns of a table, whatever its format and wherever its header is."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.tables import delimited
from lfgibbs_ray.tables.binary import TypedTable, is_workbook, read_sheets, read_typed_table
from lfgibbs_ray.tables.cells import as_text, folded
from lfgibbs_ray.tables.layout import LINES_SEARCHED, Record, data_rows, header_among, is_number, is_remark
from lfgibbs_ray.tables.text import decodings, file_bytes

# A picker takes a row's folded names. It returns those to read, or None if the row cannot be the header.
Picker = Callable[[list[str]], Sequence[str] | None]


@dataclass(frozen=True)
class Columns:
    """These are raw cells, by folded column name. The index has each row's line, or else its position."""

    cells: pd.DataFrame
    source: str
    unit: str = "row"
    delimiter: str | None = None
    skipped: Counter[str] = field(default_factory=Counter)
    spellings: dict[str, str] = field(default_factory=dict)  # These are the names as the header has them.
    code_page: str | None = None  # This is set only if the encoding was guessed.
    codes: dict[str, pd.Series] = field(default_factory=dict)  # These numbers lie behind value labels.
    notes: list[str] = field(default_factory=list)

    def place(self, position: int | np.integer) -> str:
        return f"{self.unit} {self.cells.index[position]} of {self.source}"


def named(*names: str) -> Picker:
    wanted = [folded(name) for name in names]
    return lambda header: wanted if set(wanted) <= set(header) else None


def _every(header: list[str]) -> list[str]:
    return [name for name in header if name]


def _positions(header: list[str], names: Sequence[str], source: str) -> dict[str, int]:
    if repeated := list(dict.fromkeys(name for name in names if header.count(name) > 1)):
        raise Error(
            f"{source} has more than one column named {quoted(repeated)}. Rename all but the one you mean."
        )
    return {name: header.index(name) for name in names}


def _spellings(header: Sequence[Any], positions: dict[str, int]) -> dict[str, str]:
    return {name: str(header[at]).replace("\u200b", "").strip() for name, at in positions.items()}


def _not_found(source: str, wanted: str, header: Sequence[Any]) -> Error:
    return Error(
        f"{source} has no header with {wanted}. Its columns seem to be {quoted(header)}. If those look "
        "garbled, name the file's encoding with --encoding."
    )


def from_frame(frame: pd.DataFrame, pick: Picker, wanted: str, source: str) -> Columns:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    header = [folded(name) for name in frame.columns]
    if (names := pick(header)) is None:
        raise _not_found(source, wanted, list(frame.columns))
    positions = _positions(header, names, source)
    cells = pd.DataFrame({name: frame.iloc[:, at].array for name, at in positions.items()})
    spellings = _spellings(frame.columns, positions)
    return Columns(cells.set_axis(np.arange(1, len(cells) + 1)), source, spellings=spellings)


def _from_typed_table(table: TypedTable, pick: Picker, wanted: str, source: str) -> Columns:
    columns = from_frame(table.frame, pick, wanted, source)
    codes = {folded(name): values.set_axis(columns.cells.index) for name, values in table.codes.items()}
    notes = [note for name, note in table.notes.items() if folded(name) in columns.cells]
    return replace(columns, codes=codes, notes=notes)


def _from_text(data: bytes, path: Path, pick: Picker | None, wanted: str, encoding: str | None) -> Columns:
    source, likeliest = str(path), list[str]()
    for text, code_page in decodings(data, path, encoding):
        for header in delimited.possible_headers(text) if pick else [delimited.evident_header(text)]:
            if header is None:
                continue
            keys = [folded(cell) for cell in header.cells]
            if names := (pick or _every)(keys):
                positions = _positions(keys, names, source)
                records = delimited.records_below(text, header, source)
                cells, skipped = data_rows(records, keys, list(positions.values()), source)
                skipped["lines above the header"] = delimited.lines_above(text, header)
                skipped["columns of row names"] = int(header.row_names)
                cells = cells.set_axis(list(positions), axis=1)
                spellings = _spellings(header.cells, positions)
                return Columns(cells, source, "line", header.delimiter, +skipped, spellings, code_page)
            likeliest = header.cells if len(header.cells) > len(likeliest) and header.line < 10 else likeliest
    raise _not_found(source, wanted, [cell[:40] for cell in likeliest])


def _sheet_records(sheet: pd.DataFrame) -> list[Record]:
    rows = zip(sheet.index, sheet.to_numpy(object), strict=True)
    return [(line, list(map(as_text, row))) for line, row in rows]


def _sheet_header(sheet: pd.DataFrame, pick: Picker | None) -> Record | None:
    records = [record for record in _sheet_records(sheet.head(LINES_SEARCHED)) if any(record[1])]
    if pick is None:
        return header_among([record for record in records if not is_remark(record[1])])
    return next((record for record in records if pick([folded(cell) for cell in record[1]])), None)


def _is_prose(sheet: pd.DataFrame) -> bool:
    """Tell whether a sheet holds only remarks: a single column with no number in it."""
    texts = sheet.map(as_text)
    return (texts != "").any().sum() == 1 and not texts.map(is_number).any(axis=None)


def _from_workbook(data: bytes, path: Path, pick: Picker | None, wanted: str, sheet: str | None) -> Columns:
    """Read the named sheet. If none is named, exactly one sheet must hold the wanted columns."""
    sheets = read_sheets(data, path)
    if not sheets:
        raise Error(f"{path} is empty.")
    asked = [name for name in sheets if sheet is None or folded(name) == folded(sheet)]
    if not asked:
        raise Error(f"{path} has no sheet {sheet!r} with cells in it. It has {quoted(sheets)}.")
    headers = {name: header for name in asked if (header := _sheet_header(sheets[name], pick))}
    if not headers:
        first_row = next((cells for _, cells in _sheet_records(sheets[asked[0]].head(10)) if any(cells)), [])
        raise Error(
            f"{path} has no header with {wanted} in the sheets {quoted(asked)}. The first of them starts "
            f"with {quoted(first_row)}."
        )
    headers = {name: headers[name] for name in headers if not _is_prose(sheets[name])} or headers
    if len(headers) > 1:
        raise Error(
            f"{path} has a table in each of the sheets {quoted(headers)}. Name one with --sheet, or save it "
            "as a file of its own."
        )
    [(name, (line, names))] = headers.items()
    source, keys = f"the sheet {name!r} of {path}", [folded(cell) for cell in names]
    positions = _positions(keys, (pick or _every)(keys) or [], source)
    records = _sheet_records(sheets[name])
    kept, skipped = data_rows(records[line:], keys, list(positions.values()), source)
    skipped["lines above the header"] = sum(any(cells) for _, cells in records[: line - 1])
    skipped[f"sheets other than {name!r}"] = len(sheets) - 1
    cells = sheets[name].loc[kept.index, list(positions.values())].set_axis(list(positions), axis=1)
    return Columns(cells, source, skipped=+skipped, spellings=_spellings(names, positions))


def read_columns(
    file: str | os.PathLike[str],
    pick: Picker | None,
    wanted: str,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Columns:
    """Read a table from a plain or compressed file. `wanted` tells an error message what `pick` looks for.

    With no `pick`, it reads every named column under the first line that is as wide as the table.
    """
    path = Path(file).expanduser()
    data = file_bytes(path)
    if is_workbook(data):
        return _from_workbook(data, path, pick, wanted, sheet)
    if sheet is not None:
        raise Error(f"{path} is not a workbook, so it has no sheet {sheet!r}. Leave out --sheet.")
    if table := read_typed_table(data, path):
        return _from_typed_table(table, pick or _every, wanted, str(path))
    if not data.strip():
        raise Error(f"{path} is empty.")
    return _from_text(data, path, pick, wanted, encoding)
