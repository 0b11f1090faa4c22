"""Which of a file's rows is the header, and which are data. Text files and workbooks share these rules."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from lfgibbs_ray.errors import Error
from lfgibbs_ray.tables.cells import folded, is_missing

LINES_SEARCHED = 100
Record = tuple[int, list[str]]  # a row's line, and its cells
_NUMBER = re.compile(r"\s*[-+]?[.,]?\d[\d.,\s]*(?:[eE][-+]?\d+)?\s*")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_remark(cells: Sequence[str]) -> bool:
    """A first column may be named "#"."""
    return cells[0].startswith(("#", "```")) and not (cells[0].strip() == "#" and "".join(cells[1:]).strip())


def _is_comment(cells: Sequence[str], width: int) -> bool:
    """Labels and marks such as "#12" and "#N/A" are data, if their row is whole."""
    return not "".join(cells[1:]).strip() and (len(cells) < width or not re.fullmatch(r"#[\w/!?]+", cells[0]))


def _filled(cells: Sequence[str]) -> set[int]:
    return {at for at, cell in enumerate(cells) if cell.strip()}


def header_among(records: Sequence[Record]) -> Record | None:
    """Of rows that are equally wide, the first that names most columns. A row of numbers names none."""
    width = len(set().union(*(_filled(cells) for _, cells in records)))
    for at, (line, cells) in enumerate(records):
        names = [cell for cell in cells if cell.strip()]
        if len(names) < width / 2 or len(names) < min(2, width - 1) or not names:
            continue
        if all(map(is_number, names)):
            return None
        # Above the true header there may be group names, or details of the export.
        for (later, fuller), (_, below) in zip(records[at + 1 : at + 6], records[at + 2 :], strict=False):
            if (
                any(is_number(cell) or cell[:1].isdigit() for cell in fuller)
                and len(_filled(fuller)) == width
            ):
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
    """The cells at `positions` by line, and a count of the rows that are no data. `header` is folded."""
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
            found = {at: folded(cells[at].lstrip("\ufeff")).strip('"') for at in names}
            if set(found.values()) == vocabulary:
                like_header.append((line, found == names))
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
