"""The table of a store that the release af7b58d began. Its draws belong to that release's reading."""

import io
from contextlib import redirect_stderr
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from lfgibbs_ray.cli.built_model import Built, built_on
from lfgibbs_ray.cli.common import Options, given
from lfgibbs_ray.cli.row_file import model_on_file
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.model import Model, literal_graph
from lfgibbs_ray.model.rows import Rows
from lfgibbs_ray.tables.literal_frames import literal_frame


def _as_released(model: Any, path: Path, flags: Options) -> Built:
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
    return Built(replace(model, simulator=replace(model.simulator, table=table)), table, [])


def _values(table: pd.DataFrame, name: str) -> list[Any] | None:
    return [None if pd.isna(value) else value for value in table[name]] if name in table else None


def _change(then: Built, model: Any, path: Path, flags: Options) -> str | None:
    """How today's reading differs, where that reaches the model."""
    try:
        with redirect_stderr(io.StringIO()):  # Its remarks are on a reading that is not used.
            now = Built(*model_on_file(model, path, flags), [])
    except Error as error:
        return f"the file is refused. {error}"
    if len(now.table) != len(then.table):
        return f"the table has {len(now.table):,} rows, and not {len(then.table):,}."
    changed = [name for name in then.table if _values(then.table, name) != _values(now.table, name)]
    if changed and (then.groups & set(changed) or not then.same_inputs(now)):
        return f"the values of {quoted(changed)} differ."
    return None


def literal_model_on_file(model: Any, path: Path, flags: Options) -> tuple[Model, pd.DataFrame, list[str]]:
    """The model, its table, and a warning if today's reading differs."""
    try:
        then = _as_released(model, path, flags)
    except Error:  # The release cannot have read this file, so only today's reading can match the store.
        return *model_on_file(model, path, flags), []
    change = _change(then, model, path, flags)
    warning = (
        "This store was begun by a release that read the table otherwise, so its draws may be wrong. In a "
        f"new store, {change}"
    )
    return then.model, then.table, [warning] if change else []
