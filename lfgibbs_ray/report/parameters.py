"""This module draws the parameters for the report: those outside the plates, the members, and the rounds."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from lfgibbs_ray.api.run import Run
from lfgibbs_ray.arrays import Array, Arrays, group_indices
from lfgibbs_ray.model.drawing import shown
from lfgibbs_ray.report.canvas import BLACK, BLUE, GREY, NARROW, WIDE, Picture, band, bins_for

_MOST_OUTER, _MOST_PAIRS, _MOST_FORESTS, _MOST_NAMED, _MOST_PARTS, _MOST_SETTLING = 12, 6, 9, 40, 3, 6
_POINTS, _EXTREMES, _MOST_BANDS, _MOST_LINES = 1500, 8, 5, 200


def scalar_draws(run: Run, dataset: int, name: str, element: int) -> Array:
    """Return one scalar's draws, shaped (chains, draws)."""
    value = run.posterior[name]
    value = value.isel(dataset=dataset) if "dataset" in value.dims else value
    place = np.unravel_index(element, value.shape[2:] or (1,))[: value.ndim - 2]
    return value[(slice(None), slice(None), *place)].values


def _against_prior(draws: Array, prior: Array | None, panel: Any) -> None:
    """Draw the posterior over the prior.

    The axis follows the posterior, so a wide prior looks low and flat.
    """
    low, high = np.quantile(draws, [0.001, 0.999])
    edges = bins_for(draws, low, high, 30)
    panel.hist(draws.ravel(), edges, density=True, color=BLUE, alpha=0.85)
    if prior is not None and len(prior := prior[np.isfinite(prior)]):
        ends = np.clip(np.quantile(prior, [0.005, 0.995]), low - 3 * (high - low), high + 3 * (high - low))
        edges = bins_for(prior, min(ends[0], low), max(ends[1], high), 20)
        heights = np.histogram(prior, edges)[0] / len(prior) / np.diff(edges)
        panel.stairs(heights, edges, fill=True, color=GREY, zorder=0)
    panel.set_yticks([])
    panel.spines["left"].set_visible(False)


def _pair(names: tuple[str, str], x: Array, y: Array, panel: Any) -> None:
    step = len(x) // _POINTS + 1
    panel.plot(x[::step], y[::step], ".", color=BLUE, ms=2, alpha=0.4, rasterized=True)
    panel.set(xlabel=shown(names[0]), ylabel=shown(names[1], 20))


def _forest(labels: Array, rows: pd.DataFrame, panel: Any) -> None:
    at = np.arange(len(rows))
    panel.hlines(at, rows["low"], rows["high"], color=BLUE, lw=2)
    panel.plot(rows["mean"], at, "o", color=BLACK, ms=3)
    panel.set_yticks(at, [shown(label, 16) for label in labels])
    panel.set_ylim(len(rows) - 0.5, -0.5)


def _ranked(plate: str, rows: pd.DataFrame, panel: Any) -> None:
    rows, at = rows.sort_values("mean"), np.arange(1, len(rows) + 1)
    width = float(np.clip(100 / len(rows), 0.1, 1.5))
    panel.vlines(at, rows["low"], rows["high"], color=BLUE, lw=width, alpha=0.6, rasterized=True)
    panel.plot(at, rows["mean"], color=BLACK, lw=1, rasterized=True)
    panel.set_xlabel(f"{shown(plate)}, ranked")


def _over_time(plate: str, labels: Array, rows: pd.DataFrame, panel: Any) -> None:
    ordered = labels.dtype.kind in "iufM" and (labels[1:] > labels[:-1]).all()
    band(panel, labels if ordered else np.arange(len(rows)), *rows[["low", "mean", "high"]].to_numpy().T)
    if labels.dtype.kind == "M":
        panel.tick_params(axis="x", labelrotation=25)
    panel.set_xlabel(shown(plate) + ", in order" * (not ordered))


def _side_by_side(plate: str, series: Array, rows: pd.DataFrame, panel: Any) -> None:
    """Draw each series of a plate from its own start. The bands of many would hide each other."""
    groups = group_indices(series)
    for members in groups[:: -(-len(groups) // _MOST_LINES)]:
        low, mean, high = rows.iloc[members][["low", "mean", "high"]].to_numpy().T
        if len(groups) <= _MOST_BANDS:
            band(panel, np.arange(len(members)), low, mean, high)
        else:
            panel.plot(mean, color=BLUE, lw=0.7, alpha=0.6, rasterized=True)
    panel.set_xlabel(f"{shown(plate)}, in the order of its series")


def _of_members(caption: str, plate: str, labels: Array, rows: pd.DataFrame) -> Iterator[Picture]:
    """Name each member. Of many, show the spread of all, and name those at both ends."""
    if len(rows) > _MOST_NAMED:
        yield Picture(caption, partial(_ranked, plate, rows))
        ends = np.argsort(rows["mean"].to_numpy())[np.r_[:_EXTREMES, -_EXTREMES:0]]
        caption, labels, rows = (
            f"{caption}: the {_EXTREMES} lowest and highest",
            labels[ends],
            rows.iloc[ends],
        )
    yield Picture(caption, partial(_forest, labels, rows), NARROW, 0.6 + 0.16 * len(rows))


def _settling(points: Array, panel: Any) -> None:
    at = np.arange(1, len(points) + 1)
    panel.vlines(at, points[:, 0], points[:, 2], color=BLUE, lw=5, alpha=0.6)
    panel.plot(at, points[:, 1], "o-", color=BLACK, ms=3, lw=0.8)
    panel.set(xticks=at, xlabel="round", xlim=(0.5, len(at) + 0.5))


@dataclass(frozen=True)
class Parameters:
    """`table` is the first data set's summary, with each row's `variable` and its flat `element`."""

    run: Run
    table: pd.DataFrame

    @cached_property
    def _plates(self) -> dict[str, str]:
        plates, outputs = self.run._manifest["model"]["plates"], self.run._manifest["outputs"]
        return {
            output["name"]: output["dims"][0]
            for output in outputs
            if output["dims"] and output["dims"][0] in plates
        }

    @cached_property
    def _outer(self) -> list[tuple[Any, Array]]:
        """Return rows outside the plates with their draws, preferring each variable's first elements."""
        outer = self.table[~self.table["variable"].isin(self._plates)]
        rows = outer.sort_values("element", kind="stable").head(_MOST_OUTER).sort_index().itertuples()
        found = [(row, scalar_draws(self.run, 0, row.variable, row.element).ravel()) for row in rows]
        return [(row, draws) for row, draws in found if np.isfinite(draws).all()]

    def against_priors(self, priors: Arrays) -> Iterator[Picture]:
        for row, draws in self._outer:
            known = row.variable in priors and row.element < priors[row.variable].shape[1]
            prior = priors[row.variable][:, row.element] if known else None
            yield Picture(row.parameter, partial(_against_prior, draws, prior), height=1.6)

    def pairs(self) -> Iterator[Picture]:
        moving = [(row.parameter, draws) for row, draws in self._outer if np.ptp(draws)]
        found = [
            (np.corrcoef(x, y)[0, 1], (first, second), x, y)
            for (first, x), (second, y) in itertools.combinations(moving, 2)
        ]
        for correlation, names, x, y in sorted(found, key=lambda pair: -abs(pair[0]))[:_MOST_PAIRS]:
            yield Picture(f"correlation {correlation:.2f}", partial(_pair, names, x, y))

    def members(self, series_numbers: Arrays, *, series: bool) -> Iterator[Picture]:
        """`series_numbers` are those of each plate that holds several series."""
        timed = {node["name"] for node in self.run._manifest.get("structure", ()) if node["series"]}
        timed_plates = {self._plates[name] for name in timed & self._plates.keys()}
        names = [name for name, plate in self._plates.items() if (plate in timed_plates) == series]
        for name in names[:_MOST_FORESTS]:
            plate, variable_rows = self._plates[name], self.table[self.table["variable"] == name]
            labels = self.run.posterior[plate].values
            parts = len(variable_rows) // len(labels)
            for part in range(min(parts, _MOST_PARTS)):
                rows, caption = variable_rows.iloc[part::parts], name + f", element {part}" * (parts > 1)
                if not series:
                    yield from _of_members(caption, plate, labels, rows)
                    continue
                order = np.argsort(self.run._manifest.get("listed_order", {}).get(plate, range(len(labels))))
                if plate in series_numbers:
                    draw = partial(_side_by_side, plate, series_numbers[plate], rows.iloc[order])
                else:
                    draw = partial(_over_time, plate, labels[order], rows.iloc[order])
                yield Picture(caption, draw, WIDE)

    def rounds(self) -> Iterator[Picture]:
        declared = {
            node["name"] for node in self.run._manifest.get("structure", ()) if node["kind"] == "parameter"
        }
        outer = self.table[self.table["variable"].isin(declared - self._plates.keys())]
        earlier = [
            quantiles for quantiles in self.run._rounds.quantiles() if quantiles.shape == (3, len(outer))
        ]
        step = max(math.ceil(len(outer) / _MOST_SETTLING), 1)
        for at, row in list(enumerate(outer.itertuples()))[::step] if earlier else ():
            last = np.quantile(scalar_draws(self.run, 0, row.variable, row.element), [0.05, 0.5, 0.95])
            points = np.array([*(quantiles[:, at] for quantiles in earlier), last])
            yield Picture(row.parameter, partial(_settling, points), height=1.6)
