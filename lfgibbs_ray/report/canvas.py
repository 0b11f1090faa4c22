"""The report's pictures are small and separate, so that they wrap on a narrow screen.

This module draws one.
"""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import matplotlib.dates
import numpy as np
from matplotlib.figure import Figure

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.model.drawing import svg_address

BLUE, GREY, BLACK = "#3b6ea5", "#b5b5b5", "#111111"
SMALL, NARROW, WIDE = 2.0, 3.1, 4.8
# The browser sets the text, so labels in any script show, and a dollar sign is no formula.
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "0", "text.parse_math": False, "font.size": 9}
_FEW_INTEGERS = 60


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(), np.errstate(all="ignore"):
        # The warnings are about glyphs that only the browser needs, and empty ranges.
        warnings.simplefilter("ignore")
        yield


@dataclass(frozen=True)
class Picture:
    """`draw` takes a Matplotlib `Axes`. The sizes are in inches."""

    caption: str
    draw: Callable[[Any], object]
    width: float = NARROW
    height: float = 2.1

    def draw_on(self, panel: Any) -> None:
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params(nbins=3 if self.width < NARROW else 5)
        self.draw(panel)

    @property
    def image(self) -> str:
        """This is an SVG, as an address that holds all of it."""
        with styled():
            figure = Figure(figsize=(self.width, self.height), layout="constrained")
            self.draw_on(figure.subplots())
            text = io.StringIO()
            figure.savefig(text, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
        return svg_address(text.getvalue())


@dataclass(frozen=True)
class Gallery:
    title: str
    note: str
    pictures: list[Picture]

    @property
    def size(self) -> str:
        widest = max(picture.width for picture in self.pictures)
        return "small" if widest < NARROW else "wide" if widest > NARROW else "narrow"


def date_axis(panel: Any) -> None:
    panel.xaxis.set_major_locator(ticks := matplotlib.dates.AutoDateLocator(minticks=2, maxticks=5))
    panel.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(ticks))


def bins_for(values: Array, low: float, high: float, count: int = 40) -> Array:
    if (values % 1 == 0).all() and high - low < _FEW_INTEGERS:
        return np.arange(np.floor(low) - 0.5, np.ceil(high) + 1)
    margin = 0 if high - low > 1e-12 * abs(high) else max(abs(high), 1) / 100
    return np.linspace(low - margin, high + margin, count + 1)


def band(panel: Any, at: Any, low: Array, middle: Array, high: Array) -> None:
    dense = len(middle) > 300
    panel.fill_between(at, low, high, color=BLUE, alpha=0.3, lw=0, rasterized=dense)
    panel.plot(at, middle, color=BLUE, lw=1, rasterized=dense)
