"""Reading a new table's columns in the fitted table's types, which are what users' functions expect."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.columns import Frame, plain_column
from lfgibbs_ray.model.derived import GLOBAL, ROWS
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.model.linked import pieces_of
from lfgibbs_ray.model.row_table import RowTable, differing

_KINDS = {"b": "booleans", "i": "numbers", "f": "numbers", "M": "dates", "m": "durations", "U": "text"}


def _like_matrix(name: str, column: Any, fitted: Any) -> Any:
    """Put a matrix's columns in the fitted order. Dummy variables that were made anew may have another."""
    if not isinstance(column, pd.DataFrame) or not isinstance(fitted, pd.DataFrame):
        return column
    if set(column.columns) != set(fitted.columns):
        raise Error(
            f"The new table's {name!r} has the columns {quoted(column.columns)}, but the fitted one has "
            f"{quoted(fitted.columns)}. Give it the same."
        )
    return column[list(fitted.columns)]


def _like_series(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """Convert a column to the fitted one's type. Raise ValueError if it holds another kind of thing."""
    kind, wanted = (plain_column(series)[0].dtype.kind for series in (column, fitted))
    if isinstance(fitted.dtype, pd.PeriodDtype):
        return column.astype(fitted.dtype)
    if wanted == "M" and kind in "MU":
        column = pd.to_datetime(column, format="ISO8601") if kind == "U" else column
        zone = getattr(fitted.iloc[0], "tzinfo", None)
        if zone is not None and getattr(column.iloc[0], "tzinfo", None) is not None:
            one_zone = fitted.dtype.kind == "M"
            return pd.to_datetime(column, utc=True).dt.tz_convert(zone) if one_zone else column
        clock = pd.Series(plain_column(column, local=True)[0])
        return clock.dt.tz_localize(zone, np.ones(len(clock), bool), "shift_forward")
    if wanted == "U" and kind != "U":
        return column.astype(object).map(label_key)
    if wanted in "bif" and kind in "bifU":
        numbers = pd.Series(plain_column(pd.to_numeric(column.astype(object)) if kind == "U" else column)[0])
        exact = numbers.astype({"b": bool, "i": np.int64, "f": float}[wanted])
        return exact if (exact == numbers).all() else numbers
    if kind != wanted:
        raise ValueError
    return column


def read_new_table(graph: Graph, table: Any, clock: str | None, ordered: bool) -> tuple[Frame, list[str]]:
    """Return the columns that the model can use, and remarks on any that may not do what the user expects.

    `clock` names the fitted table's column of times, which is needed if the rows are `ordered`.
    """
    fitted, frame = graph.table, Frame("The new table", table)
    assert fitted is not None
    ordering = (fitted.series_column, fitted.time_column) if ordered else ()
    needed = [*fitted.taken.intersection(fitted.columns), *ordering]
    if lacking := sorted(name for name in needed if isinstance(name, str) and name not in frame):
        raise Error(f"The new table lacks the columns {quoted(lacking)}.")
    # An output of another kind than the fitted one, such as a column of question marks, is a placeholder.
    columns = {
        name: frame.as_given(name)
        for name in fitted.outputs
        if name in frame
        and frame[name][0].ndim == 1
        and (frame[name][0].dtype.kind == "U") == (name in fitted.labels)
    }
    for name in frame:
        needed_here = name in (*fitted.columns, *graph.plates, *graph.covariates)
        if not (needed_here or (name == clock and (ordered or not frame[name][1].any()))):
            continue
        values, columns[name] = frame.complete(name), frame.as_given(name)
        if name not in fitted.frame or name in graph.covariates:
            continue
        if values.shape[1:] != (before := fitted.frame[name][0]).shape[1:] or values.ndim > 1:
            columns[name] = _like_matrix(name, columns[name], fitted.frame.as_given(name))
            if values.shape[1:] != before.shape[1:]:
                raise Error(
                    f"Each row of the new table's {name!r} has shape {values.shape[1:]}, but the fitted "
                    f"rows have {before.shape[1:]}."
                )
            continue
        try:
            columns[name] = _like_series(columns[name], fitted.frame.as_given(name))
        except (ValueError, TypeError):
            if name in fitted.taken or (name == clock and ordered):
                raise Error(
                    f"The new table's {name!r} holds {_KINDS[values.dtype.kind]}, such as "
                    f"{str(values[0])!r}, but the fitted table's holds {_KINDS[before.dtype.kind]}."
                ) from None
    # The other columns that both tables have can still tell whether rows are the fitted ones.
    beside = [name for name in fitted.column_names if frame.has_one(name) and fitted.frame.has_one(name)]
    for name in (name for name in beside if name not in columns and ordered):
        (values, missing), (before, absent) = frame[name], fitted.frame[name]
        if values.ndim == before.ndim == 1 and not (missing.any() or absent.any()):
            columns[name] = frame.as_given(name)
    read = frame.with_columns(columns)
    return read, _remarks(graph, fitted, frame, read)


def _remarks(graph: Graph, fitted: RowTable, frame: Frame, read: Frame) -> list[str]:
    remarks, needed = [], graph.scope.needed(graph.parents)
    if ignored := [name for name in frame if name in needed and name not in (*read, *fitted.outputs)]:
        remarks.append(f"The new table's {quoted(ignored)} is ignored, since the model computes or draws it.")
    for name in sorted(fitted.taken.intersection(fitted.columns) - {*graph.plates, fitted.series_column}):
        column = fitted.columns[name]
        if column.dtype.kind == "U" and (new := np.setdiff1d(read[name][0], column).tolist()):
            remarks.append(f"The new table's {name!r} has {quoted(new, 5)}, which no fitted row had.")
    return remarks


def covariate_at_rows(graph: Graph, name: str, members: Arrays, size: int) -> Array:
    """Return the model's own values of a covariate, for rows that belong to these members."""
    value, plate = graph.covariates[name], graph.plate_of.get(name)
    return value[members[plate.name]] if plate else value if value.ndim else np.full(size, value)


def _taken_by_priors(graph: Graph) -> dict[str, str]:
    """Map each covariate that a prior takes, directly or through a lag, to that prior's parameter."""
    takers = {}
    for name, prior in graph.priors.items():
        previous = prior.plate.previous if prior.plate else {}
        for _, piece in pieces_of(prior, np.ones(prior.plate.size if prior.plate else 1, bool)):
            for covariate in piece.prior.covariates:
                while covariate in previous:
                    covariate = previous[covariate]
                takers[covariate] = name
    return takers


def changed_covariates(graph: Graph, frame: Frame, members: Arrays) -> Arrays:
    """Return the covariates to which the new rows give other values. They are then treated as columns."""
    assert graph.table is not None
    in_priors, changed = _taken_by_priors(graph), {}
    in_rows: Collection[str] = graph.scope.needed(graph.parents)
    for name in (name for name in graph.covariates if name in frame and name in (*in_priors, *in_rows)):
        values, known, level = frame.complete(name), graph.covariates[name], graph.scope.level_of[name]
        if level != GLOBAL and level not in members:
            continue  # No row says which member it belongs to.
        by_row = level == GLOBAL and known.shape[:1] == (graph.scope.sizes[ROWS],)
        if values.dtype.kind not in "biuf" or values.shape[1:] != known.shape[by_row or level != GLOBAL :]:
            raise Error(
                f"The new table has a column {name!r}, which cannot take the place of the covariate of that "
                f"name, with shape {known.shape}. Give it as numbers of that kind, or rename it."
            )
        if level == GLOBAL and known.ndim and not by_row:
            raise Error(
                f"The covariate {name!r} is not one value for each row. Pass a model that has the new one."
            )
        different = by_row or differing(values, covariate_at_rows(graph, name, members, frame.size))
        if np.any(different) and name in in_priors:
            raise Error(
                f"The new table gives {name!r} another value in {frame.place(int(np.argmax(different)))} "
                f"than the model has for it, but the prior of {in_priors[name]!r} takes it, and the run's "
                "draws of that hold for the old value. To predict for a new member, give it a new label "
                "and one value."
            )
        if np.any(different):
            changed[name] = values
    return changed
