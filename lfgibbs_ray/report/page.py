"""This module renders a run as one self-contained HTML page.

Users' text is only ever placed by the template, which escapes it.
"""

import math
from collections.abc import Iterator
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from lfgibbs_ray.api.run import Run
from lfgibbs_ray.arrays import Array, Json, under
from lfgibbs_ray.diagnostics.fits import miscalibration
from lfgibbs_ray.model.drawing import MOST_NODES, graph_image
from lfgibbs_ray.report.canvas import BLUE, WIDE, image
from lfgibbs_ray.report.digits import summary_cells
from lfgibbs_ray.report.parameters import Parameters, scalar_draws
from lfgibbs_ray.report.predictions import prediction_pictures
from lfgibbs_ray.report.series import series_pictures
from lfgibbs_ray.store import keys
from lfgibbs_ray.thresholds import LEAST_ESS, MOST_R_HAT

_TABLE_ROWS, _PLOTTED, _CALIBRATIONS, _PLAN_ROWS = 40, 12, 24, 60
_TRACED_CHAINS, _TRACED_DRAWS = 8, 1000


def _trace(draws: Array) -> str:
    step = draws.shape[1] // _TRACED_DRAWS + 1
    at, lines = np.arange(0, draws.shape[1], step), draws[:_TRACED_CHAINS, ::step].T
    return image(lambda panel: panel.plot(at, lines, lw=0.4, alpha=0.75, rasterized=True), WIDE, 1.3)


def _uniformity(shares: list[float]) -> str:
    def draw(panel: Any) -> None:
        panel.stairs(
            np.array(shares) * len(shares), np.linspace(0, 1, len(shares) + 1), fill=True, color=BLUE
        )
        panel.axhline(1, color="black", lw=0.8)

    return image(draw, height=1.5)


def _scalars(run: Run) -> Iterator[tuple[str, int]]:
    """Yield the variable and the flat index of each row of one data set's summary."""
    for name, value in run.posterior.items():
        size = math.prod(
            length for dim, length in value.sizes.items() if dim not in ("chain", "draw", "dataset")
        )
        yield from ((str(name), index) for index in range(size))


def _pictures(run: Run, summary: Any) -> Json:
    """Return the report's pictures. An unfinished run, or one from an earlier release, lacks some."""
    key, parameters = keys.preview(run._committed), Parameters(run, summary)
    previews = {} if run._record(key) is None else run._store.records.read_bundle(key)[0]
    nodes = run._manifest.get("structure", [])
    return {
        "predictions": list(prediction_pictures(under("predicted", previews), run._manifest)),
        "series": list(series_pictures(run._paths, run._observed, run._manifest)) if run._paths else [],
        "priors": list(parameters.against_priors(under("prior", previews))),
        "pairs": list(parameters.pairs()),
        "forests": list(parameters.members(series=False)),
        "states": list(parameters.members(series=True)),
        "rounds": list(parameters.rounds()),
        "graph": graph_image(nodes) if 0 < len(nodes) <= MOST_NODES else None,
    }


def _chosen(summary: Any, most: int) -> Any:
    """Return all rows if they fit. Otherwise take the first of each variable, and the least converged."""
    if len(summary) <= most:
        return summary
    firsts = summary.drop_duplicates("variable").index[: most // 2]
    worst = summary["r_hat"].fillna(np.inf).sort_values(ascending=False, kind="stable").index
    return summary.loc[sorted(list(dict.fromkeys([*firsts, *worst[:most]]))[:most])]


def render_report(run: Run) -> str:
    info, summary = run.info, run.summary().reset_index()
    ensemble = "dataset" in summary
    summary["variable"], summary["element"] = zip(*(list(_scalars(run)) * info["datasets"]), strict=True)
    summary["poor"] = ~((summary["r_hat"] <= MOST_R_HAT) & (summary["ess"] >= LEAST_ESS))
    pictures = _pictures(run, summary[summary["dataset"] == 0] if ensemble else summary)
    if ensemble:
        summary["parameter"] = summary["parameter"] + " of data set " + summary["dataset"].astype(str)
    plots = []
    for row in _chosen(summary, _PLOTTED).to_dict("records"):
        draws = scalar_draws(run, row.get("dataset", 0), row["variable"], row["element"])
        plots.append(row | {"trace": _trace(draws)})
    checked = {name: notes for name, notes in info["calibration"].items() if notes}
    faults = {name: miscalibration(notes, len(checked)) for name, notes in checked.items()}
    calibrations: list[Json] = [
        checked[name]
        | {"name": name, "faults": faults[name], "image": _uniformity(checked[name]["histogram"])}
        for name in sorted(checked, key=lambda name: not faults[name])[:_CALIBRATIONS]
    ]
    checks = {
        name: notes | {"image": _uniformity(notes["histogram"]) if "histogram" in notes else None}
        for name, notes in info["checks"].items()
        if "finding" in notes
    }
    overview = summary.groupby("variable", sort=False).agg(
        count=("mean", "size"), r_hat=("r_hat", "max"), ess=("ess", "min"), poor=("poor", "sum")
    )
    template = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    return (
        jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
        .from_string(template)
        .render(
            name=run.store.rpartition("/")[2],
            warnings=run.warnings,
            verdict=run.verdict.partition(": "),
            pictures=pictures,
            info=info,
            cells=summary_cells,
            total=len(summary),
            overview=overview.head(_TABLE_ROWS).reset_index().to_dict("records"),
            rows=_chosen(summary, _TABLE_ROWS if len(summary) <= _TABLE_ROWS else 25).to_dict("records"),
            plots=plots,
            calibrations=calibrations,
            conditionals=len(checked),
            checks=checks,
            plan=info["plan"][:_PLAN_ROWS],
        )
    )
