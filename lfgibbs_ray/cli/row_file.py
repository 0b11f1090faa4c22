"""This module reads the table of an `lf.Rows` model from a file, with the types that the model needs."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from lfgibbs_ray.cli.common import Options, given, say, warn
from lfgibbs_ray.cli.table_function import model_from_function
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.model import Model, graph_of
from lfgibbs_ray.model.process import Process
from lfgibbs_ray.model.rows import Rows
from lfgibbs_ray.tables.cells import folded
from lfgibbs_ray.tables.frames import ColumnType, typed_frame
from lfgibbs_ray.tables.guessing import same_number
from lfgibbs_ray.tables.reader import Columns, Picker, named, read_columns


def _read(path: Path, pick: Picker | None, wanted: str, flags: Options) -> Columns:
    columns = read_columns(path, pick, wanted, **given(flags, "encoding", "sheet"))
    for reason, count in columns.skipped.items():
        say(f"Left out {reason}: {count:,}.")
    if columns.code_page:
        say(f"{path} was read as {columns.code_page}. If labels look garbled, give --encoding.")
    warn(columns.notes)
    return columns


def _asked_kinds(columns: Columns, flags: Options) -> dict[str, str]:
    """Return the types that --labels and --numbers ask for, by the columns' folded names."""
    labels, numbers = ({folded(name) for name in flags.get(flag) or ()} for flag in ("labels", "numbers"))
    if both := labels & numbers:
        raise Error(f"Both --labels and --numbers name {quoted(sorted(both))}. Keep one.")
    if unknown := (labels | numbers) - set(columns.cells):
        raise Error(
            f"--labels or --numbers names {quoted(sorted(unknown))}, but the columns to read are "
            f"{quoted(columns.spellings.values())}."
        )
    return dict.fromkeys(labels, "U") | dict.fromkeys(numbers, "f")


def _as_in_model(model: Model) -> dict[str, ColumnType]:
    """Return the columns that the model takes, each with the type, zone and categories that it has there."""
    table = graph_of(model).table
    assert table is not None and isinstance(model.simulator, Rows | Process)
    wanted = {
        name: ColumnType(table.kinds.get(name, "f"), table.labels.get(name, ()), may_be_missing=True)
        for name in table.outputs
    }
    for name, column in table.columns.items():
        wanted[name] = ColumnType(kind := column.dtype.kind, set(column.tolist()) if kind == "U" else ())
        if kind == "U" and (plate := graph_of(model).plates.get(name)):
            wanted[name] = ColumnType(kind, {*wanted[name].labels, *map(str, plate.labels)})
    frame = model.simulator.table
    frame = frame.collect() if hasattr(type(frame), "collect") else frame
    frame = frame.to_pandas() if hasattr(type(frame), "to_pandas") else frame
    for name in wanted:
        dtype = getattr(frame[name], "dtype", None) if name in frame else None
        if isinstance(dtype, pd.DatetimeTZDtype):
            wanted[name] = ColumnType("M", zone=dtype.tz)
        elif isinstance(dtype, pd.CategoricalDtype) and dtype.ordered and dtype.categories.dtype.kind == "O":
            order = list(map(str, dtype.categories))
            wanted[name] = replace(wanted[name], kind="U", labels=order, order=order)
    return wanted


def _with_new_table(model: Model, path: Path, flags: Options) -> tuple[Model, pd.DataFrame]:
    wanted = _as_in_model(model)
    if len(set(map(folded, wanted))) < len(wanted):
        raise Error(
            f"A table's header cannot tell the columns {quoted(wanted)} apart by letter case. Rename one."
        )
    columns = _read(path, named(*wanted), f"the columns {quoted(wanted)}", flags)
    asked = _asked_kinds(columns, flags)
    for name in (name for name in wanted if folded(name) in asked):
        wanted[name] = replace(wanted[name], kind=asked[folded(name)], may_be_missing=False)
    table, notes = typed_frame(columns, wanted, **given(flags, "decimal", "date_order"))
    assert isinstance(model.simulator, Rows | Process)
    for name in (name for name in wanted if name in (*graph_of(model).plates, model.simulator.series)):
        cells = columns.cells[folded(name)]
        merged = wanted[name].kind in "iuf" and cells.nunique() > table[name].nunique()
        if merged and (pair := same_number(cells)):
            notes.append(
                f"The model has numbers in the column {name!r}, so {pair[0]!r} and {pair[1]!r} are one "
                "group. To part them, give the model text for its labels."
            )
    warn(notes)
    return replace(model, simulator=replace(model.simulator, table=table)), table


def model_on_file(model: Any, path: Path, flags: Options) -> tuple[Model, pd.DataFrame]:
    """Return the model and its table. `model` is a function of a table, or has its table replaced."""
    if isinstance(model, Model):
        on_file, table = _with_new_table(model, path, flags)
    else:
        columns = _read(path, None, "any names", flags)
        asked = _asked_kinds(columns, flags)
        on_file, table, notes = model_from_function(model, columns, asked, flags)
        warn(notes)
    # A workbook's failed formula is missing too, which its owner may not expect.
    for name in getattr(on_file.simulator, "outputs", ()):
        if name in table and len(gaps := table.index[table[name].isna()]):
            say(f"Missing values of {name!r}: {len(gaps):,}, first in {gaps[0]}.")
    return on_file, table
