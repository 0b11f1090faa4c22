"""A model on new rows: its plates gain the new members, and its series carry on from the old rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.columns import Frame, plain_column
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.model.model import Model, graph_of
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.rows import Rows


def _next_labels(plate: Plate, old: Array, new: Array) -> Array:
    """In a series, even steps are kept even, so that no time is skipped in silence."""
    if (
        old.dtype.kind not in "iufM"
        or new.dtype.kind not in "iufM"
        or not (np.diff(old) > 0 * np.diff(old)).all()
    ):
        return new
    if (new := np.sort(new))[0] < old[-1]:
        raise Error(
            f"{label_key(new[0])} is no member of the series {plate.name!r}, and does not come after its "
            "last."
        )
    step = old[1] - old[0]
    steps = (new - old[-1]) / step
    if (
        np.allclose(np.diff(old) / step, 1)
        and np.allclose(steps, np.rint(steps))
        and steps[-1] > len(new) + 0.5
    ):
        filled = old[-1] + step * np.arange(1, round(steps[-1]) + 1)
        filled[np.rint(steps).astype(int) - 1] = new
        return filled
    return new


def _extended(plate: Plate, sources: dict[str, Array]) -> Plate:
    """`sources` are columns of one length, among them the plate's."""
    old, labels = plain_column(list(plate.axis.labels or plate.labels))[0], sources[plate.name]
    known = set(map(label_key, old))
    places = {label_key(labels[at]): at for at in np.sort(np.unique(labels, return_index=True)[1])}
    if not len(new := labels[[at for key, at in places.items() if key not in known]]):
        return plate
    new = _next_labels(plate, old, new) if plate.previous else new
    own = {**plate.covariates, **plate.within}
    if own and (own.keys() - sources.keys() or any(label_key(label) not in places for label in new)):
        raise Error(
            f"New members of {plate.name!r}, such as {label_key(new[0])}, need their {quoted(own)}. Give "
            "the table those columns, with a row for every new member, or pass a model whose plate has "
            "them."
        )
    own = {
        name: np.concatenate([value, sources[name][[places[label_key(n)] for n in new]]])
        for name, value in own.items()
    }
    return Plate(
        plate.name,
        [*old, *new],
        plate.members,
        {name: own[name] for name in plate.covariates},
        within={name: own[name] for name in plate.within},
        previous=plate.previous,
        first=plate.first,
    )


def _joined(old: tuple[Array, Array], new: tuple[Array, Array]) -> Array:
    return np.concatenate(
        [np.where(missing, np.array(None), values.astype(object)) for values, missing in (old, new)]
    )


def on_new_rows(model: Model, table: Any) -> tuple[Model, Frame, int]:
    """Also the table as it was read, and how many of the old rows stand before it."""
    rows, old = model.simulator, graph_of(model).table
    if not isinstance(rows, Rows) or old is None:
        raise Error(
            "Only an lf.Rows model predicts for a table. For new members, pass a model whose plate has them."
        )
    frame, first = Frame("The new table", table), 0
    if lacking := [name for name in old.columns if name not in frame and name not in graph_of(model).plates]:
        raise Error(f"The new table lacks the columns {quoted(lacking)}.")
    wanted = {*old.columns, *(name for plate in model.plates for name in (*plate.covariates, *plate.within))}
    columns = {name: frame.complete(name) for name in frame if name in wanted}
    plates = [_extended(plate, columns) if plate.name in columns else plate for plate in model.plates]
    columns = {name: column for name, column in columns.items() if name in old.columns}
    nothing = np.zeros(frame.size), np.ones(frame.size, bool)
    outputs = {name: frame.get(name, nothing) for name in rows.outputs}
    earlier = np.zeros(old.size, bool)
    if old.used_lags:
        # A series whose first new row has no outputs carries on from its old rows.
        series, old_series = (
            own[rows.series] if rows.series else np.zeros(size)
            for own, size in ((columns, frame.size), (old.columns, old.size))
        )
        starts = np.unique(series, return_index=True)[1]
        earlier = np.isin(
            old_series, series[starts[np.all([missing[starts] for _, missing in outputs.values()], axis=0)]]
        )
        first = int(earlier.sum())
    columns = {
        name: np.concatenate([old.columns[name][earlier], own]) if first else own
        for name, own in columns.items()
    }
    for name, own in outputs.items():
        values, missing = (
            rows._frame[name] if name in rows._frame else (np.zeros(old.size), np.ones(old.size, bool))
        )
        columns[name] = _joined((values[earlier], missing[earlier]), own)
    return replace(model, simulator=replace(rows, table=columns), plates=plates), frame, first
