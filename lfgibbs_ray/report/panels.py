"""This module draws a small panel for each group of a table: its data, and what the model would give."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, under
from lfgibbs_ray.model.columns import from_numbers
from lfgibbs_ray.model.drawing import shown
from lfgibbs_ray.notes import PanelNotes
from lfgibbs_ray.report.canvas import BLACK, BLUE, GREY, NARROW, SMALL, WIDE, Gallery, Picture, date_axis

_MOST_OUTPUTS, _FEW_PANELS, _LONG = 4, 6, 60  # A panel with over 60 points needs width, and small dots.


def _limits(points: Arrays) -> tuple[float, float]:
    """The axis holds the data and the blue band. A new group's band may be far wider, and is then cut."""
    inner = np.r_[points["observed"], points["same"].ravel()]
    low, high = np.min(inner[np.isfinite(inner)]), np.max(inner[np.isfinite(inner)])
    span, outer = high - low or 1.0, np.r_[low, high, points.get("new", points["same"]).ravel()]
    outer = np.clip(outer[np.isfinite(outer)], low - span / 4, high + span / 4)
    return outer.min() - span / 20, outer.max() + span / 20


def _interval(panel: Any, x: Array, band: Array, colour: str, joined: bool, width: float) -> None:
    if joined:
        panel.fill_between(x, band[0], band[2], color=colour, alpha=0.45, lw=0, rasterized=len(x) > 300)
    else:
        panel.vlines(x, band[0], band[2], color=colour, alpha=0.6, lw=width)


def _panel(notes: PanelNotes, output: str, all_points: Arrays, number: int, panel: Any) -> None:
    points = {name: value[..., all_points["panels"] == number] for name, value in all_points.items()}
    x, everywhere = (from_numbers(p["x"], "M" if notes.dated else "f", ()) for p in (points, all_points))
    joined = len(x) > 1 and not notes.ticks
    if "new" in points:
        _interval(panel, x, points["new"], GREY, joined, 8)
    _interval(panel, x, points["same"], BLUE, joined, 4)
    panel.plot(
        x, points["observed"], ".", color=BLACK, ms=2 if len(x) > _LONG else 5, rasterized=len(x) > 300
    )
    panel.plot(x, points["same"][1], "-" if joined else "_", color=BLUE, lw=0.8, zorder=1)
    # All panels have the same axes, so that groups can be compared.
    panel.update_datalim([(panel.convert_xunits(end), 0) for end in (everywhere.min(), everywhere.max())])
    panel.autoscale_view(scaley=False)
    panel.set(xlabel=shown(notes.axis, 24), ylim=_limits(all_points))
    if notes.dated:
        date_axis(panel)
    if notes.ticks:
        names = [shown(tick, 10) for tick in notes.ticks]
        panel.set_xticks(range(len(names)), names, rotation=90 * (len("".join(names)) > 14))
        panel.set_xlim(-0.5, len(names) - 0.5)
    if not notes.group:
        panel.set_ylabel(shown(output, 24))


def _note(notes: PanelNotes, points: Arrays) -> str:
    text = (
        "Black is the data: the mean of the rows at each point. Blue holds 90 % of what the model would give"
    )
    text += (
        " with the fitted effects" * ("new" in points)
        + ", if its hidden states ran anew" * notes.has_states
        + "."
    )
    text += " Grey is the same for a new group, whose effects are drawn anew." * ("new" in points)
    if notes.groups > len(notes.titles):
        return (
            f"{text} These {len(notes.titles)} of {notes.groups:,} groups fit worst, and the worst is first."
        )
    return text + " The group that fits worst is first." * (notes.groups > 1)


def fit_galleries(arrays: Arrays, notes: PanelNotes) -> Iterator[Gallery]:
    for name, output in list(notes.outputs.items())[:_MOST_OUTPUTS]:
        points = under(name, arrays)
        numbers, counts = np.unique(points["panels"], return_counts=True)
        if not len(numbers):
            continue
        few = len(numbers) <= _FEW_PANELS
        width = WIDE if counts.max() > _LONG or len(numbers) == 1 else NARROW if few else SMALL
        pictures = [
            Picture(
                f"{notes.group} {notes.titles[number]}".strip(),
                partial(_panel, notes, output, points, number),
                width,
                2.4 if few else 1.6,
            )
            for number in numbers
        ]
        title = (
            f"Fit of {output}"
            + ", as censored" * (name == notes.censored)
            + f", by {notes.group}" * bool(notes.group)
        )
        censored = " Both are censored, at the same limits." * (name == notes.censored)
        yield Gallery(title, _note(notes, points) + censored, pictures)
