"""This module renders a run as one self-contained HTML page.

Users' text is only ever placed by the template, which escapes it.
"""

from importlib import resources
from typing import Any

import jinja2
import numpy as np

from lfgibbs_ray.api.run import Run
from lfgibbs_ray.arrays import Json
from lfgibbs_ray.diagnostics.fits import miscalibration
from lfgibbs_ray.model.drawing import MOST_NODES, graph_image
from lfgibbs_ray.report.canvas import BLUE, Picture
from lfgibbs_ray.report.digits import summary_cells
from lfgibbs_ray.report.galleries import KINDS, Galleries, least_converged

_TABLE_ROWS, _CALIBRATIONS, _PLAN_ROWS = 40, 24, 60


def _uniformity(shares: list[float]) -> str:
    def draw(panel: Any) -> None:
        panel.stairs(
            np.array(shares) * len(shares), np.linspace(0, 1, len(shares) + 1), fill=True, color=BLUE
        )
        panel.axhline(1, color="black", lw=0.8)

    return Picture("", draw, height=1.5).image


def render_report(run: Run) -> str:
    info, galleries, nodes = run.info, Galleries(run), run._manifest.get("structure", [])
    summary = galleries.summary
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
            galleries={kind: galleries.of(kind) for kind in KINDS},
            graph=graph_image(nodes) if 0 < len(nodes) <= MOST_NODES else None,
            info=info,
            cells=summary_cells,
            total=len(summary),
            overview=overview.head(_TABLE_ROWS).reset_index().to_dict("records"),
            rows=least_converged(summary, _TABLE_ROWS if len(summary) <= _TABLE_ROWS else 25).to_dict(
                "records"
            ),
            calibrations=calibrations,
            conditionals=len(checked),
            checks=checks,
            plan=info["plan"][:_PLAN_ROWS],
        )
    )
