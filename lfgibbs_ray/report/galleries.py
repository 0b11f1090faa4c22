"""The report and `lf.plot` show the same pictures. This module gathers them from a run's store, by kind."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from lfgibbs_ray.api.run import Run
from lfgibbs_ray.arrays import Array, under
from lfgibbs_ray.notes import PreviewNotes
from lfgibbs_ray.report.canvas import WIDE, Gallery, Picture
from lfgibbs_ray.report.panels import fit_galleries
from lfgibbs_ray.report.parameters import Parameters, scalar_draws
from lfgibbs_ray.report.predictions import prediction_pictures
from lfgibbs_ray.report.series import series_pictures
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.codec import typed
from lfgibbs_ray.thresholds import LEAST_ESS, MOST_R_HAT

_TRACED_SCALARS, _TRACED_CHAINS, _TRACED_DRAWS = 12, 8, 1000
_HEADINGS = {
    "series": (
        "Series",
        "Black is the data. Beside them, blue holds 90 % of what the model predicts from the rows before. "
        "For a hidden state, it holds 90 % of its paths given all the data. The series that leave their "
        "bands most often come first.",
    ),
    "predictions": (
        "Data against predictions",
        "Black is the data. Blue holds 90 % of data simulated from the posterior. Where black often lies "
        "outside blue, the model does not fit.",
    ),
    "priors": (
        "Prior against posterior",
        "Blue is the posterior, and grey the prior near it. A prior that is far wider hardly shows.",
    ),
    "pairs": ("Pairs", "Draws of the most correlated parameters outside the plates."),
    "plates": ("Plates", "Each member's mean and 90 % interval."),
    "states": ("Hidden states", "The mean and 90 % interval at each time. Of many series, only the means."),
    "rounds": (
        "Rounds",
        "The median and 90 % interval after each round of simulations. The last two should be alike.",
    ),
    "traces": (
        "Traces",
        "One colour for each chain. They should overlap, with no trend. Of many parameters, the first of "
        "each variable is shown, and those with the largest R-hat.",
    ),
}
KINDS = ("fit", *_HEADINGS)


def _scalars(run: Run) -> Iterator[tuple[str, int]]:
    """Yield the variable and the flat index of each row of one data set's summary."""
    for name, value in run.posterior.items():
        size = math.prod(
            length for dim, length in value.sizes.items() if dim not in ("chain", "draw", "dataset")
        )
        yield from ((str(name), index) for index in range(size))


def least_converged(summary: pd.DataFrame, most: int) -> pd.DataFrame:
    """Return all rows if they fit. Otherwise take the first of each variable, and the least converged."""
    if len(summary) <= most:
        return summary
    firsts = summary.drop_duplicates("variable").index[: most // 2]
    worst = summary["r_hat"].fillna(np.inf).sort_values(ascending=False, kind="stable").index
    return summary.loc[sorted(list(dict.fromkeys([*firsts, *worst[:most]]))[:most])]


def _trace(draws: Array, panel: Any) -> None:
    step = draws.shape[1] // _TRACED_DRAWS + 1
    at, lines = np.arange(0, draws.shape[1], step), draws[:_TRACED_CHAINS, ::step].T
    panel.plot(at, lines, lw=0.4, alpha=0.75, rasterized=True)


class Galleries:
    """An unfinished run, or one from an earlier release, lacks some kinds."""

    def __init__(self, run: Run) -> None:
        self.run, key = run, keys.preview(run._committed)
        self.previews, notes = run._store.records.read_bundle(key) if run._record(key) else ({}, None)
        self.panels = typed(PreviewNotes, notes).panels if notes else None

    @cached_property
    def _all_scalars(self) -> pd.DataFrame:
        summary, scalars = self.run.summary().reset_index(), list(_scalars(self.run))
        summary["variable"], summary["element"] = zip(*(scalars * self.run._grid.datasets), strict=True)
        summary["poor"] = ~((summary["r_hat"] <= MOST_R_HAT) & (summary["ess"] >= LEAST_ESS))
        return summary

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The summary has a row for each scalar. In an ensemble, a scalar's name includes its data set."""
        summary = self._all_scalars.copy()
        if "dataset" in summary:
            summary["parameter"] = summary["parameter"] + " of data set " + summary["dataset"].astype(str)
        return summary

    @cached_property
    def _parameters(self) -> Parameters:
        scalars = self._all_scalars
        return Parameters(self.run, scalars[scalars["dataset"] == 0] if "dataset" in scalars else scalars)

    def _traces(self) -> Iterator[Picture]:
        for row in least_converged(self.summary, _TRACED_SCALARS).to_dict("records"):
            draws = scalar_draws(self.run, row.get("dataset", 0), row["variable"], row["element"])
            yield Picture(
                row["parameter"] + " (high R-hat or low ESS)" * row["poor"], partial(_trace, draws), WIDE, 1.3
            )

    def _pictures(self, kind: str) -> Iterable[Picture]:
        run = self.run
        match kind:
            case "series":
                return series_pictures(run._paths, run._observed, run._manifest) if run._paths else []
            case "predictions":
                return prediction_pictures(under("predicted", self.previews), run._manifest)
            case "priors":
                return self._parameters.against_priors(under("prior", self.previews))
            case "pairs":
                return self._parameters.pairs()
            case "plates" | "states":
                return self._parameters.members(under("series", self.previews), series=kind == "states")
            case "rounds":
                return self._parameters.rounds()
        return self._traces()

    def of(self, kind: str) -> list[Gallery]:
        """The kind "fit" has a gallery for each output, and any other kind has at most one."""
        if kind != "fit":
            return [Gallery(*_HEADINGS[kind], pictures)] if (pictures := list(self._pictures(kind))) else []
        return list(fit_galleries(under("panels", self.previews), self.panels)) if self.panels else []
