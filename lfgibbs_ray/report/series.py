"""This module draws a process's series against time: the data, what the past predicted, and the states."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Json, flat_rows
from lfgibbs_ray.diagnostics.panels import shown_output
from lfgibbs_ray.model.drawing import shown
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.report.canvas import BLACK, WIDE, Picture, band, date_axis
from lfgibbs_ray.store.paths import StoredPaths

_MOST_SERIES, _MOST_OUTPUTS, _MOST_STATES, _MOST_PICTURES = 24, 4, 6, 72
_LONG = 60  # A series of more rows gets a wide picture, with small dots.


def _against_time(times: Array, name: str, draws: Array, observed: Array | None, panel: Any) -> None:
    """`draws` are (draws, rows). Values that are only 0 or 1 show their share, since quantiles say little."""
    low, middle, high = np.nanquantile(draws.astype(float), [0.05, 0.5, 0.95], axis=0)
    is_binary = np.isin(draws, (0, 1)).all()
    band(panel, times, low, draws.mean(axis=0) if is_binary else middle, high)
    if observed is not None:
        panel.plot(
            times, observed, ".", color=BLACK, ms=2 if len(times) > _LONG else 5, rasterized=len(times) > 300
        )
    if times.dtype.kind == "M":
        date_axis(panel)
    panel.set_xlabel(shown(name, 30))


def _as_numbers(name: str, ahead: Array, observed: Array, labels: Sequence[str]) -> tuple[str, Array, Array]:
    """An output that holds text shows whether it is its most common label."""
    caption, label = shown_output(name, observed, labels)
    if label is None:
        return caption, ahead, observed
    return caption, ahead == label, np.where(np.isnan(observed), np.nan, observed == label)


def _chosen(rows_by_series: list[Array], outputs: list[tuple[str, Array, Array]], most: int) -> list[Array]:
    """Return the series that leave their bands most often, the worst first."""
    outside = np.zeros(len(outputs[0][2]))
    for _, ahead, observed in outputs:
        outside += np.maximum((ahead < observed).mean(axis=0), (ahead > observed).mean(axis=0)) > 0.95
    worst = np.argsort([-outside[rows].sum() / np.sqrt(len(rows)) for rows in rows_by_series], kind="stable")
    return [rows_by_series[number] for number in worst[:most]]


def series_pictures(paths: StoredPaths, observed: Arrays, manifest: Json) -> Iterator[Picture]:
    outputs = []
    for name, ahead in list(paths.read("ahead").items())[:_MOST_OUTPUTS]:
        draws = np.moveaxis(ahead, 3, 0).reshape(-1, ahead.shape[2])
        outputs.append(_as_numbers(name, draws, observed[name][0], manifest["rows"]["labels"].get(name, ())))
    states = [
        (name + (f"{list(index)}" if index else ""), flat_rows(x, 3)[..., at].reshape(-1, x.shape[2]), None)
        for name, x in paths.read("states").items()
        for at, index in zip(range(_MOST_STATES), np.ndindex(x.shape[3:]), strict=False)
    ][:_MOST_STATES]
    plan, labels, wide = paths.plan, paths.labels, paths.arrays["lengths"].max() > _LONG
    for rows in _chosen(
        paths.rows_by_series, outputs, min(_MOST_SERIES, _MOST_PICTURES // len(outputs + states))
    ):
        times = labels[plan.time][rows] if plan.time else np.arange(len(rows))
        whose = f"{plan.series} {label_key(labels[plan.series][rows[0]])}: " if plan.series else ""
        for name, draws, y in (*outputs, *states):
            draw = partial(
                _against_time, times, plan.time or "row", draws[:, rows], None if y is None else y[rows]
            )
            caption = f"{whose}{name}" + (", hidden" if y is None else "")
            yield Picture(caption, draw, WIDE, 1.7) if wide else Picture(caption, draw)
