"""A picture of a table has a panel for each group, against time or the main covariate. This chooses both.

It runs in the driver, since a column of times may be one that no function takes, and workers lack those.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import stats

from lfgibbs_ray.arrays import Array, Arrays, first_in_group
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.columns import as_numbers, plain_column
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.row_table import RowTable
from lfgibbs_ray.model.times import names_a_time

_FEWEST_ROWS = 3  # A panel with fewer rows shows no shape.
_MOST_LEVELS, _BINS = 30, 10  # More labels do not fit on an axis.
_UNITS = {"days": 1, "hours": 24, "minutes": 1440, "seconds": 86_400}  # A day has so many.


@dataclass(frozen=True)
class PanelLayout:
    group: str  # This is empty if one panel holds all rows.
    panels: Array  # This numbers each row's panel.
    titles: list[str]
    axis: str = "the values, sorted"
    # Each row has a number here. With None, there is nothing to plot against, and values are sorted.
    x: Array | None = None
    ticks: list[str] = field(default_factory=list)  # If the axis has labels, `x` counts through these.
    dated: bool = False
    is_time: bool = False


def _panels(graph: Graph, table: RowTable) -> tuple[str, Array, list[str]]:
    """Give a panel to each series, or else to each member of the finest plate that has a few rows."""
    if column := table.series_column:
        labels, panels = np.unique(table.column(column), return_inverse=True)
        return column, panels, list(map(label_key, labels))
    plates = [graph.plates[name] for name in table.members]
    of_series = [plate.series for plate in plates if plate.previous and isinstance(plate.series, str)]
    groups = [plate for plate in plates if plate.name in of_series] or [
        plate
        for plate in plates
        if not plate.previous and table.size >= _FEWEST_ROWS * len(np.unique(table.members[plate.name]))
    ]
    if not groups:
        return "", np.zeros(table.size, int), [""]
    plate = max(groups, key=lambda plate: plate.size)
    members, panels = np.unique(table.members[plate.name], return_inverse=True)
    return plate.name, panels, [label_key(plate.given_labels[at]) for at in members]


def _numbers_or_dates(table: RowTable, name: str) -> Array | None:
    with suppress(Error, TypeError, ValueError):  # A column that nothing takes may hold anything.
        column = table.frame.complete(name, local=True)
        if column.ndim == 1 and isinstance((given := table.frame.as_given(name)).dtype, pd.PeriodDtype):
            return plain_column(given.dt.to_timestamp())[0]
        if column.ndim == 1 and column.dtype.kind in "iufMm":
            return column
    return None


def _time_of_states(table: RowTable, plate: Plate) -> tuple[str, Array]:
    """Find a column that rises from each hidden state to the next. Failing that, count the states."""
    members, series = table.members[plate.name], plate.series_numbers
    order = np.argsort(members, kind="stable")
    onwards = (np.diff(series[members[order]]) == 0) & (np.diff(members[order]) > 0)
    # The members of several series need labels of their own, so those are seldom times.
    names = [*filter(names_a_time, table.column_names)] if plate.series else [plate.name]
    for name in sorted(names, key=lambda name: name == plate.name):
        if name in table.frame and (times := _numbers_or_dates(table, name)) is not None:
            rises = (times[order][1:] > times[order][:-1])[onwards].all()
            if rises and (name != plate.name or not plate.series):
                return name, times
    return f"{plate.name}, in order", (np.arange(plate.size) - first_in_group(series))[members]


def _time(graph: Graph, table: RowTable) -> tuple[str, Array] | None:
    if graph.dynamics and (name := graph.dynamics.time):
        return name, graph.dynamics.table.labels_of_rows[name]
    if table.clock_name and (times := _numbers_or_dates(table, table.clock_name)) is not None:
        return table.clock_name, times
    if graph.dynamics or table.used_lags:
        return "row of the series", table.steps
    states = (graph.plates[name] for name in table.members if graph.plates[name].previous)
    return next((_time_of_states(table, plate) for plate in states), None)


def in_bins(x: Array, most: int) -> Array:
    """Number the distinct values. Where there are over `most`, number that many bins of like size."""
    levels, numbers = np.unique(x, return_inverse=True)
    if len(levels) <= most:
        return numbers
    ranks = stats.rankdata(numbers, "min") - 1
    return np.unique(ranks * most // len(x), return_inverse=True)[1]


def _within(panels: Array, values: Array) -> Array:
    """Subtract each panel's mean."""
    return values - (np.bincount(panels, values) / np.maximum(np.bincount(panels), 1))[panels]


def _explained(panels: Array, x: Array, y: Array) -> float:
    """Return the share of the variance of y's ranks within panels that x explains, beyond chance."""
    seen = ~np.isnan(y)
    bins = in_bins(x[seen], _MOST_LEVELS if x.dtype.kind == "U" else _BINS)
    residuals = _within(panels[seen], stats.rankdata(y[seen]))
    between = np.square(residuals - _within(bins, residuals)).sum() / (np.square(residuals).sum() + 1e-300)
    return float(between - bins.max(initial=0) / max(seen.sum() - 1, 1))


def _main_covariate(table: RowTable, panels: Array, observed: Arrays) -> tuple[str, Array] | None:
    unfit = (table.weight_column, table.censoring and table.censoring.column, *table.outputs)
    columns = {
        name: column
        for name, column in table.columns.items()
        if column.ndim == 1
        and name not in unfit
        and (column.dtype.kind != "U" or len(np.unique(column)) <= _MOST_LEVELS)
        and (column != column[first_in_group(panels)]).any()
    }
    shares = {name: max(_explained(panels, x, y) for y in observed.values()) for name, x in columns.items()}
    return max(columns.items(), key=lambda item: shares[item[0]], default=None)


def _against(layout: PanelLayout, table: RowTable, name: str, column: Array) -> PanelLayout:
    if column.dtype.kind in "Ub":
        labels, codes = np.unique(column.astype(str), return_inverse=True)
        ticks = [label for label in table.categories.get(name, ()) if label in labels] or labels.tolist()
        x = np.array([ticks.index(label) for label in labels], float)[codes]
        return replace(layout, axis=name, x=x, ticks=ticks)
    x = as_numbers(column)
    # Two whole numbers are mostly codes, such as a sex, and nothing lies between them.
    if column.dtype.kind in "iu" and len(codes := np.unique(column)) == 2:
        return replace(layout, axis=name, x=1.0 * (column == codes[1]), ticks=list(map(str, codes)))
    if column.dtype.kind == "m":
        unit = next((unit for unit, count in _UNITS.items() if np.ptp(x) * count >= 3), "seconds")
        name, x = f"{name}, in {unit}", x * _UNITS[unit]
    return replace(layout, axis=name, x=x, dated=column.dtype.kind == "M")


def panel_layout(graph: Graph, observed: Arrays) -> PanelLayout:
    """`observed` has one data set's outputs."""
    table = graph.unreplayed.table
    assert table is not None
    layout = PanelLayout(*_panels(graph, table))
    if time := _time(graph, table):
        return replace(_against(layout, table, *time), is_time=True)
    covariate = _main_covariate(table, layout.panels, observed)
    return _against(layout, table, *covariate) if covariate else layout
