"""This module draws posterior predictive checks: the data in black, and simulated replicates in blue."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Json
from lfgibbs_ray.model.columns import label_numbers
from lfgibbs_ray.model.drawing import shown
from lfgibbs_ray.report.canvas import BLACK, BLUE, Picture, band, bins_for

_MOST_OUTPUTS, _MOST_LEVELS, _MOST_SEPARATE, _GROUPS = 6, 12, 40, 10


def _intervals(panel: Any, at: Array, observed: Array, replicates: Array) -> None:
    low, middle, high = np.nanquantile(replicates, [0.05, 0.5, 0.95], axis=0)
    if len(at) > _MOST_SEPARATE:
        band(panel, at, low, middle, high)
    else:
        panel.vlines(at, low, high, color=BLUE, lw=5, alpha=0.5)
    panel.plot(
        at, observed, ".", color=BLACK, ms=6 if len(at) <= _MOST_SEPARATE else 2, rasterized=len(at) > 300
    )


def _one_value(observed: Array, replicates: Array, panel: Any) -> None:
    both = np.append(replicates[np.isfinite(replicates)], observed)
    panel.hist(both[:-1], bins_for(both, both.min(), both.max(), 12), color=BLUE, alpha=0.5)
    panel.axvline(observed[0], color=BLACK)
    panel.set_yticks([])


def _in_order(members: Sequence[Any], observed: Array, replicates: Array, panel: Any) -> None:
    _intervals(panel, np.arange(len(observed)), observed, replicates)
    if len(members) == len(observed) <= _MOST_LEVELS:
        names = [shown(member, 10) for member in members]
        panel.set_xticks(range(len(names)), names, rotation=90 * (len("".join(names)) > 24))
    else:
        panel.locator_params(axis="x", integer=True)
        panel.set_xlabel("position")


def _shares(levels: Array, names: Sequence[str], observed: Array, replicates: Array, panel: Any) -> None:
    at = np.arange(len(levels))
    _intervals(
        panel, at, (observed[:, None] == levels).mean(axis=0), (replicates[..., None] == levels).mean(axis=1)
    )
    panel.set_xticks(at, [shown(name, 10) for name in names])
    panel.set(ylabel="share", ylim=(0, None), xlim=(-0.5, len(levels) - 0.5))


def _distribution(observed: Array, replicates: Array, panel: Any) -> None:
    low, high = np.nanquantile(np.append(observed, replicates[:2]), [0.002, 0.998])
    edges = bins_for(observed, low, high, int(np.clip(np.sqrt(len(observed)), 6, 30)))
    counts = np.array(
        [np.histogram(values[np.isfinite(values)], edges)[0] for values in (observed, *replicates)]
    )
    _intervals(panel, (edges[1:] + edges[:-1]) / 2, counts[0], counts[1:])
    panel.set(ylabel="rows", ylim=(0, None))


def _by_prediction(observed: Array, replicates: Array, panel: Any) -> None:
    """Plot means of rows grouped by prediction.

    One half of the replicates orders the rows, so that its noise cannot flatter the other half.
    """
    ordering, rest = replicates[::2], replicates[1::2]
    groups = np.array_split(np.argsort(np.nanmean(ordering, axis=0)), min(_GROUPS, len(observed)))
    means = np.array([np.nanmean(np.vstack([observed, rest])[:, rows], axis=1) for rows in groups]).T
    _intervals(panel, np.arange(1, len(groups) + 1), means[0], means[1:])
    panel.set(xlabel="rows, from low predictions to high", ylabel="mean", xticks=[])


def _of_rows(name: str, observed: Array, replicates: Array, labels: Sequence[str]) -> Iterator[Picture]:
    levels = label_numbers(labels) if labels else np.unique(observed)
    if labels or len(levels) == 2:
        names = labels or [f"{level:g}" for level in levels]
        shares = partial(_shares, np.array(levels)[:_MOST_LEVELS], names[:_MOST_LEVELS], observed, replicates)
        yield Picture(f"{name}: the share of each value", shares)
    else:
        yield Picture(f"{name}: its distribution", partial(_distribution, observed, replicates))
    if not labels:
        yield Picture(f"{name}: means of groups of rows", partial(_by_prediction, observed, replicates))


def prediction_pictures(predicted: Arrays, manifest: Json) -> Iterator[Picture]:
    rows = manifest.get("rows")
    members = {name: labels for names, labels in manifest["model"]["plates"].values() for name in names}
    for name, both in list(predicted.items())[:_MOST_OUTPUTS]:
        both = np.where(np.isfinite(both), both, np.nan)
        seen, labels = ~np.isnan(both[0]), rows["labels"].get(name, ()) if rows else ()
        if np.isnan(both[1:, seen]).all():
            continue
        if both.shape[1] == 1:
            yield Picture(name, partial(_one_value, both[0], both[1:]))
        elif not rows:
            yield Picture(f"{name}: each value", partial(_in_order, members.get(name, ()), both[0], both[1:]))
        if rows and seen.sum() > 1:
            yield from _of_rows(name, both[0, seen], both[1:, seen], labels)
