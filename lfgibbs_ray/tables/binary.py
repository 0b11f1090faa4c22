"""This module reads workbooks and Parquet, Stata and SPSS files, which it recognises by their content."""

import datetime
import importlib
import io
import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lfgibbs_ray.errors import Error, listed
from lfgibbs_ray.tables.cells import as_text

_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00")


@dataclass(frozen=True)
class TypedTable:
    """This table's file states its types. `frame` has any value labels, and `codes` their numbers."""

    frame: pd.DataFrame
    codes: dict[str, pd.Series] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)  # The keys are the columns' names.


def _require(module: str, path: Path, kind: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise Error(
            f'{path} is {kind}, which needs the extra "files". Run pip install "lfgibbs_ray[files]", or '
            "save the table as CSV."
        ) from error


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # On a damaged file, each library fails in its own ways.
        raise Error(
            f"{path} is not a whole {kind} ({error}). Copy or write it again, with no password."
        ) from error


def is_workbook(data: bytes) -> bool:
    with suppress(zipfile.BadZipFile):
        if data.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                return bool({"[Content_Types].xml", "mimetype"} & set(archive.namelist()))
    return data.startswith(b"\xd0\xcf\x11\xe0")


def _sheet_cell(cell: Any) -> Any:
    """Keep a number as it is, so that no decimal mark applies to it. Any other cell becomes text."""
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return cell if isinstance(cell, int | float) and not isinstance(cell, bool) else str(cell)


def read_sheets(data: bytes, path: Path) -> dict[str, pd.DataFrame]:
    """Return the cells of each sheet that has any, with the rows numbered as a spreadsheet shows them."""
    _require("python_calamine", path, "a workbook")
    with _reading(path, "workbook"):
        sheets = pd.read_excel(
            io.BytesIO(data), sheet_name=None, header=None, dtype=object, na_filter=False, engine="calamine"
        )
    return {
        name: pd.DataFrame(
            [list(map(_sheet_cell, row)) for row in cells.to_numpy(object)], cells.index + 1, dtype=object
        )
        for name, cells in sheets.items()
        if cells.size
    }


def _with_value_labels(values: pd.DataFrame, labels: dict[str, dict[Any, str]]) -> TypedTable:
    """Turn a column into categories, in the order of their codes, if each code has a distinct label."""
    table = TypedTable(values.copy())
    for name, label_of in labels.items():
        column = values[name]
        present = sorted(code for code in column.dropna().unique() if code != "")
        labelled = {code: label_of[code].strip() for code in present if label_of.get(code, "").strip()}
        if present and len(set(labelled.values())) == len(present):
            table.frame[name] = pd.Categorical(column.map(labelled), list(labelled.values()), ordered=True)
            if column.dtype.kind in "iuf":
                table.codes[name] = column
        elif labelled:
            examples = listed((f"{as_text(code)} is {label!r}" for code, label in labelled.items()), 4)
            table.notes[name] = (
                f"The column {name!r} was read as its codes, since not each has a label of its own: "
                f"{examples}. If a code means that the value is missing, declare it so in the file."
            )
    return table


def _to_double_precision(column: pd.Series) -> pd.Series:
    """Restore the decimals that were typed. Stata holds 0.1 in single precision, as 0.10000000149."""
    values = column.to_numpy()
    exact = values.astype(float)
    return pd.Series(np.where(exact == np.rint(exact), exact, values.astype(str).astype(float)), column.index)


def _read_stata(data: bytes) -> TypedTable:
    with pd.read_stata(io.BytesIO(data), iterator=True, convert_categoricals=False) as reader:
        values, label_sets = reader.read(), reader.value_labels()
        # Only this list says which set a column has. With its own conversion, pandas refuses repeated labels.
        set_of = dict(zip(values, reader._lbllist, strict=True))
    for name in values.select_dtypes("float32"):
        values[name] = _to_double_precision(values[name])
    return _with_value_labels(
        values, {name: label_sets[key] for name, key in set_of.items() if key in label_sets}
    )


def _read_spss(data: bytes) -> TypedTable:
    with tempfile.TemporaryDirectory() as folder:  # pandas reads SPSS files only from a path.
        (file := Path(folder, "table.sav")).write_bytes(data)
        values = pd.read_spss(file, convert_categoricals=False)
    labels, values.attrs = values.attrs["variable_value_labels"], {}
    return _with_value_labels(values, labels)


def read_typed_table(data: bytes, path: Path) -> TypedTable | None:
    """Read a Parquet, Stata or SPSS file, or return None. Codes that are declared as missing become NaN."""
    if data.startswith(b"PAR1"):
        with _reading(path, "Parquet file"):
            return TypedTable(pd.read_parquet(io.BytesIO(data)))
    if _STATA.match(data):
        with _reading(path, "Stata file"):
            return _read_stata(data)
    if data.startswith((b"$FL2", b"$FL3")):
        _require("pyreadstat", path, "an SPSS file")
        with _reading(path, "SPSS file"):
            return _read_spss(data)
    return None
