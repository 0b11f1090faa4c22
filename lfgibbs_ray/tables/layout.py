"""This module tells a file's header and data from titles and comments, in text and workbooks alike."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from lfgibbs_ray.errors import Error
from lfgibbs_ray.tables.cells import folded, is_missing

LINES_SEARCHED = 100  # Titles above a header are far shorter than this, and a long file stays quick to read.
Record = tuple[int, list[str]]  # A record is a row's line number and its cells.
_NUMBER = re.compile(r"\s*[-+]?[.,]?\d[\d.,\s]*(?:[eE][-+]?\d+)?\s*")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_remark(cells: Sequence[str]) -> bool:
    """Tell whether the row starts like a comment. A header whose first column is named "#" does not."""
    return cells[0].startswith(("#", "```")) and not (cells[0].strip() == "#" and "".join(cells[1:]).strip())


def _is_comment(cells: Sequence[str], width: int) -> bool:
    """Tell whether a row among the data is a comment. A complete row that starts with #12 or #N/A is data."""
    return not "".join(cells[1:]).strip() and (len(cells) < width or not re.fullmatch(r"#[\w/!?]+", cells[0]))


def _filled(cells: Sequence[str]) -> set[int]:
    return {at for at, cell in enumerate(cells) if cell.strip()}


def header_among(records: Sequence[Record]) -> Record | None:
    """Return the first of these equally wide rows that names most columns, or None if it is numeric."""
    width = len(set().union(*(_filled(cells) for _, cells in records)))
    for at, (line, cells) in enumerate(records):
        names = [cell for cell in cells if cell.strip()]
        if len(names) < width / 2 or len(names) < min(2, width - 1) or not names:
            continue
        if all(map(is_number, names)):
            return None
        # Above the true header there may be group names, or details of the export.
        for (later, fuller), (_, below) in zip(records[at + 1 : at + 6], records[at + 2 :], strict=False):
            has_numbers = any(is_number(cell) or cell[:1].isdigit() for cell in fuller)
            if has_numbers and len(_filled(fuller)) == width:
                break
            wordy = not any(is_number(cell) or is_missing(cell) for cell in fuller if cell.strip())
            names_more = len(_filled(fuller) - {0}) > len(_filled(cells) - {0})
            if wordy and names_more and len(_filled(fuller)) >= width - 1 and any(map(is_number, below)):
                return later, fuller
        return line, cells
    return None


def data_rows(
    records: Iterable[Record], header: Sequence[str], positions: Sequence[int], source: str
) -> tuple[pd.DataFrame, Counter[str]]:
    """Return the cells at `positions` by line, and counts of the skipped rows. `header` has folded names."""
    skipped: Counter[str] = Counter()
    names = {at: name for at, name in enumerate(header) if name}
    first, vocabulary = min(names), set(names.values())
    is_name: dict[str, bool] = {}
    lines, rows, like_header = [], [], []
    for line, cells in records:
        if not "".join(cells).strip() and not (cells == [""] and len(header) == 1):
            skipped["blank rows"] += 1
            continue
        if cells[0].startswith(("#", "```")) and _is_comment(cells, len(header)):
            skipped["comment lines"] += 1
            continue
        if len(cells) < len(header):
            cells = cells + [""] * (len(header) - len(cells))
        if (lead := cells[first]) not in is_name:
            is_name[lead] = folded(lead.lstrip("\ufeff")).strip('"') in vocabulary
        if is_name[lead]:
            as_header = {at: folded(cells[at].lstrip("\ufeff")).strip('"') for at in names}
            if set(as_header.values()) == vocabulary:
                like_header.append((line, as_header == names))
        lines.append(line)
        rows.append([cells[at] for at in positions])
    table = pd.DataFrame(rows, np.array(lines, int), range(len(positions)), dtype=object)
    if like_header:
        # Where all cells are words, a lone column's name may be one of its labels.
        has_numbers = any(is_number(cell) for row in rows[:LINES_SEARCHED] for cell in row)
        if has_numbers and (reordered := [line for line, same in like_header if not same]):
            raise Error(
                f"Line {reordered[0]} of {source} repeats the header in another order. Give the rows below "
                "it the same order of columns as those above."
            )
        repeats = [line for line, same in like_header if same and (has_numbers or len(names) > 1)]
        table = table.drop(repeats)
        skipped["repeated headers"] += len(repeats)
    return table, skipped
