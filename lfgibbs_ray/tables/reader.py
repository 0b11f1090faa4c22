"""The wanted columns of a table, wherever its header is and however it is delimited."""

import csv
import io
import itertools
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.tables.text import file_bytes, readings

_DELIMITERS = ",;\t|"
_LINES_SEARCHED, _HEAD_CHARACTERS = 100, 1_000_000

# Given a header's folded names: the names to read, or None where this cannot be the header.
Picker = Callable[[list[str]], Sequence[str] | None]


def folded(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("\u200b", "").casefold().split())


@dataclass(frozen=True)
class Columns:
    """Raw cells by folded name. The index holds each row's line, or its position where there are no lines."""

    cells: pd.DataFrame
    source: str
    unit: str = "row"
    delimiter: str | None = None
    skipped: Counter[str] = field(default_factory=Counter)
    spellings: dict[str, str] = field(default_factory=dict)  # of the names, as the header has them
    code_page: str | None = None  # where it was guessed

    def place(self, position: int) -> str:
        return f"{self.unit} {self.cells.index[position]} of {self.source}"


def named(*names: str) -> Picker:
    wanted = [folded(name) for name in names]
    return lambda header: wanted if set(wanted) <= set(header) else None


def _positions(header: list[str], names: Sequence[str], source: str) -> dict[str, int]:
    if repeated := [name for name in names if header.count(name) > 1]:
        raise Error(
            f"{source} has more than one column named {quoted(repeated)}. Rename all but the one you mean."
        )
    return {name: header.index(name) for name in names}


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
    cells = pd.DataFrame(
        {name: frame.iloc[:, at].array for name, at in _positions(header, names, source).items()}
    )
    return Columns(cells.set_axis(np.arange(1, len(cells) + 1)), source)


def _records(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)


def _headers(text: str) -> Iterator[tuple[str, int, list[str]]]:
    """Each of the first lines under each delimiter, the split into most cells first."""
    for number, line in enumerate(
        itertools.islice(io.StringIO(text[:_HEAD_CHARACTERS], newline=None), _LINES_SEARCHED), 1
    ):
        try:
            splits: dict[str, list[str]] = {
                delimiter: next(_records(line, delimiter), []) for delimiter in _DELIMITERS
            }
        except csv.Error:
            continue
        for delimiter in sorted(splits, key=lambda delimiter: -len(splits[delimiter])):
            # With one column there is no delimiter, and a comma belongs to its number.
            yield delimiter if len(splits[delimiter]) > 1 else "\t", number, splits[delimiter]


def _widest_header(text: str) -> Iterator[tuple[str, int, list[str]]]:
    """The first line that fills about as many cells as most do, under the best delimiter for that."""
    splits = [
        split for split in _headers(text) if "".join(split[2]).strip() and not split[2][0].startswith("#")
    ]
    shapes = Counter((delimiter, len(cells)) for delimiter, _, cells in splits if len(cells) > 1)
    first_lines = {(d, len(cells)): line for d, line, cells in reversed(splits)}
    lines = len({line for _, line, _ in splits})
    # A decimal comma also splits every line but the header.
    usual = sorted(
        (shape for shape in shapes if shapes[shape] > lines / 2), key=lambda s: (first_lines[s], -s[1])
    )
    for delimiter, line, cells in splits:
        names = [cell for cell in cells if cell.strip()]
        fits = (
            (delimiter, len(cells)) == usual[0] and len(names) > len(cells) / 2 - 0.5
            if usual
            else len(cells) == 1
        )
        if fits and (len(names) > 1 or len(cells) < 3):
            if all(re.fullmatch(r"[-+\d.,\s]+", name) for name in names):
                return
            yield delimiter, line, cells
            return


def _every(header: list[str]) -> list[str]:
    return [name for name in header if name]


def _spelt(columns: Columns, header: Sequence[Any]) -> Columns:
    spellings = {folded(name): str(name).replace("\u200b", "").strip() for name in header}
    return replace(columns, spellings={name: spellings[name] for name in columns.cells})


def _body(
    text: str, delimiter: str, header_line: int, header: list[str], names: Sequence[str], source: str
) -> Columns:
    positions, width = _positions(header, names, source), max(i for i, name in enumerate(header) if name) + 1
    stream = io.StringIO(text.rstrip("\x1a"), newline=None)
    skipped = Counter(
        {
            "lines above the header": sum(
                bool(stream.readline().strip(" \n,;\t")) for _ in range(header_line)
            )
            - 1
        }
    )
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=False)
    lines, rows, at, end = [], [], list(positions.values()), header_line
    try:
        for record in reader:
            line, end = end + 1, header_line + reader.line_num
            if not "".join(record).strip():
                skipped["blank rows"] += 1
            elif (
                record[0].startswith(("#", "```"))
                and not any(cell.strip() for cell in record[1:])
                and record[0] != "#N/A"
            ):
                skipped["comment lines"] += 1
            elif len(record) > width and "".join(record[len(header) :]).strip():
                raise Error(
                    f"Line {line} of {source} has {len(record)} cells, but the header has {len(header)}. "
                    f"Put quotes around any cell that holds {delimiter!r}."
                )
            elif end > line and _swallowed_rows(record, delimiter, width):
                raise Error(
                    f"Line {line} of {source} opens a quote that swallows the rows below. Close or remove it."
                )
            else:
                lines.append(line)
                rows.append([record[i] if i < len(record) else "" for i in at])
    except csv.Error as error:
        raise Error(
            f"Line {end + 1} of {source} is not valid CSV ({error}). Look for an unclosed quote."
        ) from error
    cells = pd.DataFrame(rows, np.array(lines, int), list(positions), dtype=object)
    first = cells.iloc[:, 0]
    repeats = first.isin(
        [cell for cell in first.unique() if folded(cell.lstrip("\ufeff")) == cells.columns[0]]
    )
    skipped["repeated headers"] += int(repeats.sum())
    return Columns(cells[~repeats], source, "line", delimiter, +skipped)


def _swallowed_rows(record: list[str], delimiter: str, width: int) -> bool:
    """A cell may hold line breaks, but not whole rows."""
    return any(
        "\n" in cell.rstrip()
        and all(part.count(delimiter) >= width - 1 for part in cell.rstrip().split("\n")[1:])
        for cell in record
    )


def read_columns(
    file: str | os.PathLike[str], pick: Picker | None, wanted: str, encoding: str | None = None
) -> Columns:
    """CSV, TSV or Parquet, plain or compressed. `wanted` says in words what `pick` looks for.

    With no `pick`, it reads every named column under the first line that is as wide as the table.
    """
    path = Path(file).expanduser()
    data = file_bytes(path)
    if data.startswith(b"PAR1"):
        try:
            frame = pd.read_parquet(io.BytesIO(data))
        except (OSError, ValueError) as error:
            raise Error(f"{path} is not a whole Parquet file ({error}). Copy or write it again.") from error
        return _spelt(
            from_frame(frame, pick or _every, wanted, str(path)), [*frame.index.names, *frame.columns]
        )
    if not data.strip():
        raise Error(f"{path} is empty.")
    likeliest: list[str] = []
    for text, code_page in readings(data, path, encoding):
        for delimiter, line, cells in _headers(text) if pick else _widest_header(text):
            header = [folded(cell) for cell in cells]
            if (names := (pick or _every)(header)) is not None:
                body = _body(text, delimiter, line, header, names, str(path))
                return _spelt(replace(body, code_page=code_page), cells)
            likeliest = cells if len(cells) > len(likeliest) and line < 10 else likeliest
    raise _not_found(str(path), wanted, [cell[:40] for cell in likeliest])
