"""`lf.plot` sets the report's pictures of one kind in a Matplotlib figure."""

import math
from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure

from lfgibbs_ray.api.run import Run, require_run
from lfgibbs_ray.errors import Error, one_of, quoted, whole_number
from lfgibbs_ray.model.drawing import shown
from lfgibbs_ray.report.canvas import Picture, styled
from lfgibbs_ray.report.galleries import KINDS, Galleries

_PAGE_WIDTH, _CAPTION_HEIGHT, _TITLE_HEIGHT = 12.5, 0.25, 0.35  # These are in inches.


def _rows(pictures: list[Picture], columns: int) -> list[float]:
    """Return the height of each row of pictures."""
    return [
        max(picture.height for picture in pictures[at : at + columns]) + _CAPTION_HEIGHT
        for at in range(0, len(pictures), columns)
    ]


def _draw(part: Any, title: str, pictures: list[Picture], columns: int) -> None:
    part.suptitle(shown(title, 80), fontweight="bold")
    heights = _rows(pictures, columns)
    grid = part.add_gridspec(len(heights), columns, height_ratios=heights)
    for at, picture in enumerate(pictures):
        picture.draw_on(panel := part.add_subplot(grid[divmod(at, columns)]))
        panel.set_title(shown(picture.caption, math.floor(13 * picture.width)), fontsize="medium")


def plot(run: Run, kind: str | None = None, *, panels: int | None = None) -> Figure:
    """Draw one kind of the report's pictures, and return the Matplotlib figure.

    In "fit", black is the data and blue holds 90 % of what the model would give, with any hidden states
    drawn anew. Grey is the same for a new group. The group that fits worst comes first.

    Args:
        kind: One of "fit", "series", "predictions", "priors", "pairs", "plates", "states", "rounds" and
            "traces". By default it is the first of these that the run has.
        panels: The most panels to draw, or for "fit" the most for each output.
    """
    galleries = Galleries(require_run(run))
    most = None if panels is None else whole_number("panels", panels)
    if kind is not None:
        one_of("kind", kind, KINDS)
    found = next(filter(None, map(galleries.of, KINDS if kind is None else [kind])), None)
    if not found:
        others = quoted(filter(galleries.of, KINDS))
        raise Error(
            f"This run has no {kind!r} to plot. It has {others}. To add predictions to a run that lacks "
            "them, call lf.sample again with checks=['predictive']."
        )
    parts = [(gallery.title, gallery.pictures[:most]) for gallery in found]
    width = max(picture.width for _, pictures in parts for picture in pictures)
    columns = min(int(_PAGE_WIDTH // width), max(len(pictures) for _, pictures in parts))
    heights = [sum(_rows(pictures, columns)) + _TITLE_HEIGHT for _, pictures in parts]
    with styled():
        figure = pyplot.figure(figsize=(columns * width, sum(heights)), layout="constrained")
        subfigures = figure.subfigures(len(parts), squeeze=False, height_ratios=heights)
        for subfigure, (title, pictures) in zip(subfigures.ravel(), parts, strict=True):
            _draw(subfigure, title, pictures, columns)
    return figure
