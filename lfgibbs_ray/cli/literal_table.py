"""A store that the release af7b58d began must resume on the table as that release read it."""

import io
from contextlib import redirect_stderr
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from lfgibbs_ray.cli.built_model import BuiltModel, built_on
from lfgibbs_ray.cli.common import Options, given
from lfgibbs_ray.cli.row_file import model_on_file
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.model import Model, literal_graph
from lfgibbs_ray.model.rows import Rows
from lfgibbs_ray.tables.literal_frames import literal_frame


def _as_released(model: Any, path: Path, flags: Options) -> BuiltModel:
    options = given(flags, "encoding", "decimal", "date_order")
    if not isinstance(model, Model):
        return built_on(model, literal_frame(path, None, {}, **options), [])
    known = literal_graph(model).table
    assert known is not None and isinstance(model.simulator, Rows)
    kinds = {name: known.kinds.get(name, "f") for name in known.outputs}
    kinds |= {name: column.dtype.kind for name, column in known.columns.items()}
    labels = {
        name: sorted(set(cells.tolist())) for name, cells in known.columns.items() if kinds[name] == "U"
    }
    table = literal_frame(path, kinds, labels | known.labels, **options)
    return BuiltModel(replace(model, simulator=replace(model.simulator, table=table)), table, [])


def _values(table: pd.DataFrame, name: str) -> list[Any] | None:
    return [None if pd.isna(value) else value for value in table[name]] if name in table else None


def _change(released: BuiltModel, model: Any, path: Path, flags: Options) -> str | None:
    """Say how today's reading differs from that release's, or return None if the model would not notice."""
    try:
        with redirect_stderr(io.StringIO()):  # This reading is not used, so its remarks are dropped.
            current = BuiltModel(*model_on_file(model, path, flags), [])
    except Error as error:
        return f"the file is refused. {error}"
    if len(current.table) != len(released.table):
        return f"the table has {len(current.table):,} rows, and not {len(released.table):,}."
    changed = [
        name for name in released.table if _values(released.table, name) != _values(current.table, name)
    ]
    if changed and (released.groups & set(changed) or not released.same_inputs(current)):
        return f"the values of {quoted(changed)} differ."
    return None


def literal_model_on_file(model: Any, path: Path, flags: Options) -> tuple[Model, pd.DataFrame, list[str]]:
    """Return the model, its table, and a warning if today's reading differs."""
    try:
        released = _as_released(model, path, flags)
    except Error:  # The release cannot have read this file, so only today's reading can match the store.
        return *model_on_file(model, path, flags), []
    change = _change(released, model, path, flags)
    warning = (
        "This store was begun by a release that read the table otherwise, so its draws may be wrong. In a "
        f"new store, {change}"
    )
    return released.model, released.table, [warning] if change else []
