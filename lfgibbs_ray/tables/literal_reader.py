"""This module finds rows as the release af7b58d did, so that its stores resume on the same table.

It repeats that release's faults on purpose. Do not correct it, or merge it with `delimited`.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lfgibbs_ray.errors import Error
from lfgibbs_ray.tables.cells import folded
from lfgibbs_ray.tables.reader import Columns, Picker, read_columns
from lfgibbs_ray.tables.text import decodings, file_bytes

_DELIMITERS = ",;\t|"
_LINES_SEARCHED, _HEAD_CHARACTERS = 100, 1_000_000  # These are that release's limits.


def _records(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)


def _headers(text: str) -> Iterator[tuple[str, int, list[str]]]:
    """Yield each of the first lines under each delimiter, widest split first."""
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
    """Yield the first line that fills about as many cells as most lines do, with its delimiter."""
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


def _body(text: str, delimiter: str, header_line: int, positions: dict[str, int], source: str) -> Columns:
    stream = io.StringIO(text.rstrip("\x1a"), newline=None)
    for _ in range(header_line):
        stream.readline()
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    lines, rows, end = [], [], header_line
    try:
        for record in reader:
            line, end = end + 1, header_line + reader.line_num
            if not "".join(record).strip():
                continue
            if record[0].startswith(("#", "```")) and not "".join(record[1:]).strip() and record[0] != "#N/A":
                continue
            lines.append(line)
            rows.append([record[at] if at < len(record) else "" for at in positions.values()])
    except csv.Error as error:
        raise Error(f"Line {end + 1} of {source} is not valid CSV ({error}).") from error
    cells = pd.DataFrame(rows, np.array(lines, int), list(positions), dtype=object)
    first = cells.iloc[:, 0]
    repeats = [cell for cell in first.unique() if folded(cell.lstrip("\ufeff")) == cells.columns[0]]
    return Columns(cells[~first.isin(repeats)], source, "line", delimiter)


def literal_columns(path: Path, pick: Picker | None, encoding: str | None) -> Columns:
    """Read the columns that `pick` chooses, or else every named column."""
    if (data := file_bytes(path)).startswith(b"PAR1"):
        return read_columns(path, pick, "the model's columns")
    for text, _ in decodings(data, path, encoding):
        for delimiter, line, cells in _headers(text) if pick else _widest_header(text):
            header = [folded(cell) for cell in cells]
            names: Sequence[str] | None = pick(header) if pick else [name for name in header if name]
            if names:
                positions = {name: header.index(name) for name in names}
                spellings = {name: cells[at].replace("\u200b", "").strip() for name, at in positions.items()}
                return replace(_body(text, delimiter, line, positions, str(path)), spellings=spellings)
    raise Error(f"{path} has no header with the model's columns.")
