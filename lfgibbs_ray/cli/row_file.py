"""The table of an `lf.Rows` model, from a file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from lfgibbs_ray.cli.common import Options, given, say
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.functions import UserFunction
from lfgibbs_ray.model.model import Model, graph_of
from lfgibbs_ray.model.rows import Rows
from lfgibbs_ray.tables.frames import read_frame


def _read(
    path: Path, kinds: dict[str, str] | None, labels: dict[str, list[str]], flags: Options
) -> pd.DataFrame:
    table, columns = read_frame(path, kinds, labels, **given(flags, "encoding", "decimal", "date_order"))
    for reason, count in columns.skipped.items():
        say(f"Left out {reason}: {count:,}.")
    if columns.code_page:
        say(f"{path} was read as {columns.code_page}. If labels look garbled, give --encoding.")
    return table


def model_on_file(model: Any, path: Path, flags: Options) -> tuple[Model, pd.DataFrame]:
    """`model` is a function of a table, or a model whose table the file replaces."""
    if not isinstance(model, Model):
        table = _read(path, None, {}, flags)
        if not isinstance(made := UserFunction(model, (), "The function `model`")({}, table), Model):
            raise Error(f"The function `model` must return an lf.Model, not {type(made).__name__}.")
        return made, table
    own = graph_of(model).table
    assert own is not None and isinstance(model.simulator, Rows)
    kinds = {name: own.kinds.get(name, "f") for name in own.outputs}
    kinds |= {name: column.dtype.kind for name, column in own.columns.items()}
    labels = {
        name: sorted(set(column.tolist())) for name, column in own.columns.items() if kinds[name] == "U"
    }
    table = _read(path, kinds, labels | own.labels, flags)
    return replace(model, simulator=replace(model.simulator, table=table)), table
