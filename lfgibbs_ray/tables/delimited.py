"""A text file does not state its delimiter or where its header is, so this module infers both.

Cells may be separated by commas, semicolons, tabs, bars or spaces, as spreadsheets and R write them.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from lfgibbs_ray.errors import Error
from lfgibbs_ray.tables.cells import NO_VALUE, is_missing
from lfgibbs_ray.tables.layout import LINES_SEARCHED, Record, header_among, is_number, is_remark

_DELIMITERS = ",;\t|"
_HEAD_CHARACTERS = 1_000_000  # This bounds the search for a header in a file with few line breaks.
_QUOTED = r'"[^"]*(?:""[^"]*)*"'
# R leaves the space in a time unquoted, even where spaces separate the cells.
_TIME = re.compile(rf"{_QUOTED}|(?<!\S)(\d{{4}}-\d\d-\d\d \d\d:\d\d\S*)")


@dataclass(frozen=True)
class Header:
    delimiter: str
    line: int
    cells: list[str]
    quoted: bool = False  # Every name is in quotes, as R writes it.
    row_names: bool = False  # Each row starts with a name, for which the header has no cell.
    split_times: bool = False  # An unquoted space separates each time's day from its hour.


def _with_doubled_quotes(text: str, delimiter: str) -> str:
    """Double each escaped quote, as CSV does. R's write.table puts a backslash before it instead."""
    if '\\"' in text:
        try:
            list(csv.reader(io.StringIO(text), delimiter=delimiter, strict=True))
        except csv.Error:
            return text.replace('\\"', '""')
    return text


def _split(line: str, delimiter: str) -> list[str]:
    line = _with_doubled_quotes(line.strip() if delimiter == " " else line, delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _all_quoted(line: str, delimiter: str) -> bool:
    return bool(re.fullmatch(rf"{_QUOTED}(?:{re.escape(delimiter)}{_QUOTED})*\s*", line))


def _with_whole_times(text: str) -> str:
    return _TIME.sub(lambda match: f'"{match[1]}"' if match[1] else match[0], text)


def _are_numbered(rows: Sequence[list[str]]) -> bool:
    return [row[0] for row in rows] == [str(number) for number in range(1, len(rows) + 1)]


def _starts_with_row_names(rows: Sequence[list[str]], delimiter: str, quoted: bool) -> bool:
    """Tell whether the rows' extra cell is a row name. If not, the shorter line above may be a title."""
    if not any(row[-1].strip() for row in rows) or (not quoted and len({row[0] for row in rows}) < len(rows)):
        return False
    if quoted or (_are_numbered(rows) and delimiter != ","):
        return True
    if delimiter == ",":  # The extra cell may then be half of a number, or of a name.
        has_decimal_comma = any(
            all(row[at].lstrip("-").isdigit() and row[at + 1].isdigit() for row in rows)
            for at in range(len(rows[0]) - 1)
        )
        return not has_decimal_comma and all(row[0].isdigit() for row in rows)
    return any(map(is_number, rows[0])) and (delimiter != " " or len(rows[0]) > 2)


def _header(lines: dict[int, str], line: int, delimiter: str) -> Header:
    cells, quoted = _split(lines[line], delimiter), _all_quoted(lines[line], delimiter)
    below = [text for number, text in lines.items() if number > line and text != lines[line]]
    rows = [row for text in below if (row := _split(text, delimiter)) and not is_remark(row)]
    named_rows = bool(rows) and all(len(row) == len(cells) + 1 for row in rows) and _are_numbered(rows)
    split_times = False
    if delimiter == " " and rows and len(rows[0]) > len(cells) and not named_rows:
        joined = [
            row for text in below if (row := _split(_with_whole_times(text), " ")) and not is_remark(row)
        ]
        split_times, rows = joined != rows, joined
    # A cell with a line break in it spoils two of these rows.
    longer = [row for row in rows if len(row) == len(cells) + 1]
    row_names = (
        len(longer) > len(rows) / 2
        and (quoted or len(longer) == len(rows))
        and _starts_with_row_names(longer, delimiter, quoted and below[0].startswith('"'))
    )
    return Header(delimiter, line, cells, quoted, row_names, split_times)


def _starts_with_data(records: Sequence[Record]) -> bool:
    """Tell whether the first row is like the rest, so that the header must be the line above it."""
    columns = list(zip(*(cells for _, cells in records), strict=True))
    numeric = [column for column in columns if sum(map(is_number, column)) > len(column) / 2]
    if not numeric:
        return not any(columns[-1])
    return all(is_number(column[0]) or is_missing(column[0]) for column in numeric)


def _header_with(lines: dict[int, str], delimiter: str) -> Header | None:
    """Return the header, if this delimiter splits most lines into equally many cells."""
    records = [
        (line, cells)
        for line, text in lines.items()
        if "".join(cells := _split(text, delimiter)).strip() and not is_remark(cells)
    ]
    widths = Counter(len(cells) for _, cells in records)
    if not records or (width := max(widths, key=lambda width: (widths[width], width))) == 1:
        return None
    full_rows = [record for record in records if len(record[1]) == width]
    if above := [record for record in records if record[0] < full_rows[0][0]]:
        header = _header(lines, above[-1][0], delimiter)
        uneven = len(header.cells) >= max(2, width - 1) and delimiter != " " and _starts_with_data(full_rows)
        if header.row_names or header.split_times or uneven:
            return header
    if (above and len(full_rows) <= len(records) / 2) or (header_row := header_among(full_rows)) is None:
        return None
    return _header(lines, header_row[0], delimiter)


def _separated_by_spaces(lines: dict[int, str], header: Header) -> bool:
    """Tell whether spaces are the delimiter. Labels hold spaces too, so quotes or numbers must show it."""
    if header.quoted or header.row_names or header.split_times:
        return True
    rows = [_split(text, " ") for line, text in lines.items() if line > header.line]
    rows = [row for row in rows if not is_remark(row) and row != header.cells]
    if any(len(row) != len(header.cells) for row in rows):
        return False
    return any(
        any(map(is_number, column)) and all(is_number(cell) or is_missing(cell) for cell in column)
        for column in zip(*rows, strict=True)
    )


def _first_lines(text: str) -> dict[int, str]:
    stream = io.StringIO(text[:_HEAD_CHARACTERS], newline=None)
    lines = enumerate(itertools.islice(stream, LINES_SEARCHED), 1)
    return {number: line.rstrip("\n") for number, line in lines if line.strip()}


def evident_header(text: str) -> Header | None:
    """Find the header from the table's shape alone, with no knowledge of the columns' names."""
    lines = _first_lines(text)
    candidates = [header for delimiter in _DELIMITERS if (header := _header_with(lines, delimiter))]
    # A decimal comma also splits every line but the header.
    best = min(candidates, key=lambda header: (header.line, -len(header.cells)), default=None)
    spaced = _header_with(lines, " ")
    if spaced and _separated_by_spaces(lines, spaced):
        has_no_other = not any(len(_split(lines[spaced.line], other)) > 1 for other in _DELIMITERS)
        if best is None or (spaced.line < best.line and has_no_other and (spaced.quoted or spaced.row_names)):
            return spaced
    if best:
        return best
    for line, content in lines.items():
        if not is_remark([content]) and all(len(_split(content, other)) == 1 for other in _DELIMITERS):
            names, rows = content.split(), [text.split() for number, text in lines.items() if number > line]
            if len(names) > 2 and rows and all(len(row) > len(names) and is_number(row[-2]) for row in rows):
                return Header(" ", line, names)  # Its rows have unquoted spaces, and will be refused.
            # With one column there is no delimiter, and a comma belongs to its number.
            return None if is_number(content) else _header(lines, line, "\t")
    return None


def possible_headers(text: str) -> Iterator[Header]:
    """Yield the evident header, and then each of the first lines under each delimiter, widest split first."""
    if evident := evident_header(text):
        yield evident
    lines = _first_lines(text)
    for line, content in lines.items():
        splits = {delimiter: _split(content, delimiter) for delimiter in _DELIMITERS}
        for delimiter in sorted(splits, key=lambda delimiter: -len(splits[delimiter])):
            if len(splits[delimiter]) > 1:
                yield _header(lines, line, delimiter)
            else:
                yield Header("\t", line, splits[delimiter], _all_quoted(content, "\t"))


def _with_missing_marked(body: str, header: Header) -> str:
    """Mark each bare NA as missing. In a file that quotes all text, it cannot be a label."""
    if "NA" not in body or '"' not in body:
        return body
    inner = rf"[^{re.escape(header.delimiter)}\n]"
    return re.sub(
        rf"{_QUOTED}|(?<!{inner})NA(?!{inner})",
        lambda match: NO_VALUE if match[0] == "NA" else match[0],
        body,
    )


def _swallowed_rows(record: list[str], delimiter: str, width: int) -> bool:
    """Tell whether a cell holds whole rows, which shows an unclosed quote. Mere line breaks are allowed."""
    return any(
        "\n" in cell.rstrip()
        and all(part.count(delimiter) >= width - 1 for part in cell.rstrip().split("\n")[1:])
        for cell in record
    )


def lines_above(text: str, header: Header) -> int:
    return sum(
        bool(line.strip(" ,;\t")) for number, line in _first_lines(text).items() if number < header.line
    )


def records_below(text: str, header: Header, source: str) -> Iterator[Record]:
    """Yield the rows below the header, without any row names."""
    stream = io.StringIO(text.rstrip("\x1a"), newline=None)
    for _ in range(header.line):
        stream.readline()
    body, delimiter, count = stream.read(), header.delimiter, len(header.cells)
    if delimiter == " ":
        body = re.sub(r"(?m) +$", "", _with_whole_times(body) if header.split_times else body)
    if header.quoted:
        body = _with_missing_marked(_with_doubled_quotes(body, delimiter), header)
    width = max(at for at, name in enumerate(header.cells) if name.strip()) + 1
    # With row names or spaces, a missing cell would shift the others, so each row must be complete.
    must_be_complete = header.row_names or delimiter == " "
    reader, end = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True), header.line
    try:
        for record in reader:
            line, end = end + 1, header.line + reader.line_num
            is_strict_row = must_be_complete and "".join(record).strip() and record != header.cells
            if header.row_names and len(record) == count + 1:
                record = record[1:]
            elif is_strict_row and is_remark(record):
                record = record if len(record) == count and not header.row_names else [" ".join(record)]
            elif (len(record) > width and "".join(record[count:]).strip()) or (
                is_strict_row and len(record) != count + header.row_names
            ):
                raise Error(
                    f"Line {line} of {source} has {len(record)} cells, but the header has {count}"
                    f"{', and each row a name' if header.row_names else ''}. Put quotes around any cell "
                    f"that holds {delimiter!r}{', or that is empty' if must_be_complete else ''}."
                )
            if end > line and _swallowed_rows(record, delimiter, width):
                raise Error(
                    f"Line {line} of {source} opens a quote that swallows the rows below. Close or remove it."
                )
            yield line, record
    except csv.Error as error:
        raise Error(
            f"Line {end + 1} of {source} is not valid CSV ({error}). Look for an unclosed quote."
        ) from error
