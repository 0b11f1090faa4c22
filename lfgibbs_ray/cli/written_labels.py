"""Dates, truth values and amounts are normally converted, which would break a test such as x == "2016q1".

This module tries the model on such columns as text, and keeps them as text if it depends on their spelling.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lfgibbs_ray.cli.built_model import BuiltModel, built_on, same_arrays
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.model import graph_of
from lfgibbs_ray.model.times import read_timeline
from lfgibbs_ray.tables.cells import is_missing
from lfgibbs_ray.tables.dates import PERIOD
from lfgibbs_ray.tables.frames import ColumnType
from lfgibbs_ray.tables.layout import is_number


def converted_from_text(cells: pd.Series, kind: str) -> bool:
    """Tell whether reading the column as this type converts any text other than plain numbers."""
    if kind == "U" or cells.dtype.kind != "O":
        return False
    texts = (cell for cell in cells.unique() if isinstance(cell, str) and not is_missing(cell))
    return any(kind != "f" or not is_number(text) for text in texts)


@dataclass(frozen=True)
class TextTrial:
    """This builds the model with some columns of the converted `table` put back to their `texts`."""

    function: Callable[..., Any]
    table: pd.DataFrame
    texts: pd.DataFrame

    def order(self, name: str) -> list[str] | None:
        """Return the labels in order of time, or None if a series can tell that order from the text."""
        if self.table[name].dtype.kind != "M":
            return None
        times = self.table[name].set_axis(self.texts[name])
        times = times[~times.index.duplicated() & times.index.notna()].sort_values()
        labels, series = list(times.index), np.zeros(len(times), int)
        timeline = read_timeline(name, labels, series)
        return (
            None
            if timeline and timeline.ruler.certain and timeline.in_order
            else _with_absent_periods(labels)
        )

    def built(self, names: Sequence[str], suffix: str = "") -> BuiltModel | None:
        """Build the model with these columns as text, or return None if it fails.

        `suffix` is added to the last column's labels. A model of a series gets the labels as ordered
        categories.
        """
        ends = dict.fromkeys(names, "") | {names[-1]: suffix}
        texts = {name: self.texts[name] + end for name, end in ends.items()}
        plain = self._built_with(texts)
        if plain and not _follows_time(plain):
            return plain
        ordered = {
            name: pd.Categorical(texts[name], [label + end for label in order], ordered=True)
            for name, end in ends.items()
            if (order := self.order(name))
        }
        return (self._built_with(texts | ordered) if ordered else None) or plain

    def _built_with(self, columns: Mapping[str, Any]) -> BuiltModel | None:
        table = self.table.copy()
        for name, column in columns.items():
            table[name] = column
        try:
            return built_on(self.function, table, [])
        except Error:
            return None


def _with_absent_periods(labels: list[str]) -> list[str]:
    """Fill the gaps between ordered labels such as 2016m1, so that a series counts every step."""
    for unit, per_year in (("m", 12), ("q", 4), ("h", 2)):
        if all(re.fullmatch(rf"\d{{4}}{unit}[1-9]\d?", label) for label in labels):
            years = range(int(labels[0][:4]), int(labels[-1][:4]) + 1)
            every = [f"{year:04}{unit}{number}" for year in years for number in range(1, per_year + 1)]
            return every[every.index(labels[0]) : every.index(labels[-1]) + 1]
    return labels


def _is_ordered(built: BuiltModel | None, name: str) -> bool:
    return bool(built and _follows_time(built) and name in built.table.select_dtypes("category"))


def _same_effect(first: BuiltModel, second: BuiltModel, name: str) -> bool:
    """Tell whether two readings of a column act alike. If the simulator takes it, simulations decide."""
    others = [
        {key: values for key, values in built.inputs.items() if key != name} for built in (first, second)
    ]
    if not same_arrays(*others):
        return False
    return name not in first.inputs or same_arrays(first.simulated or {}, second.simulated or {})


def _follows_time(built: BuiltModel) -> bool:
    graph = graph_of(built.model)
    has_lags = bool(graph.table and graph.table.used_lags)
    return has_lags or any(plate.previous for plate in graph.plates.values())


def _needs_text(trial: TextTrial, names: list[str], converted: BuiltModel, text: BuiltModel) -> bool:
    """Tell whether the last of `names` must stay text."""
    name = names[-1]
    if name in text.inputs and not text.simulates():
        return False
    if _same_effect(converted, text, name):
        periods = all(re.fullmatch(PERIOD, label, re.IGNORECASE) for label in trial.texts[name].dropna())
        return periods and text.takes(name) and name in text.groups and not _follows_time(text)
    if name in converted.inputs and not converted.simulates():
        return True
    # A space after each label spoils a comparison with text, and leaves all else as it is.
    respelt = trial.built(names, " ")
    return respelt is None or not _same_effect(text, respelt, name)


def _notes(trial: TextTrial, name: str, text: BuiltModel) -> list[str]:
    """Warn if a series steps over unevenly spaced times, since categories have an order but no distances."""
    if not (_follows_time(text) and (order := trial.order(name))) or len(order) > trial.texts[name].nunique():
        return []
    times = list(trial.table[name].dropna().unique())
    timeline = read_timeline(name, times, np.zeros(len(times), int))
    note = (
        f"The model takes the column {name!r} as text, so a series steps from each of its times to the "
        "next, although they lie unevenly. To count the absent steps, write them like 2016-01 or 2016-01-31."
    )
    return [] if timeline and not timeline.absent else [note]


def kept_as_written(trial: TextTrial, built: BuiltModel | None) -> tuple[dict[str, ColumnType], list[str]]:
    """Return the columns that must stay text, and notes. `built` is the model on the converted table."""
    kept: list[str] = []
    notes: list[str] = []
    if built is None:
        # As text, a missing value would pass for a label.
        complete = [name for name in trial.texts if trial.table[name].notna().all()]
        for names in (*([name] for name in complete), complete):
            if names and (built := trial.built(names)):
                kept = list(names)
                notes += [
                    f"The column {name!r} was read as text, since `model` fails otherwise." for name in kept
                ]
                break
    for name in trial.texts:
        if built is None or name in kept or name in built.outputs:
            continue
        if (text := trial.built([*kept, name])) and _needs_text(trial, [*kept, name], built, text):
            kept, built = [*kept, name], text
    notes += [note for name in kept if built for note in _notes(trial, name, built)]
    return {
        name: ColumnType("U", order=trial.order(name) if _is_ordered(built, name) else None) for name in kept
    }, notes
