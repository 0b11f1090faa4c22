"""One self-contained HTML page. Users' text is only ever placed by the template, which escapes it."""

import base64
import io
import math
from collections.abc import Callable, Iterator
from importlib import resources
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from lfgibbs_ray.api.run import Run
from lfgibbs_ray.arrays import Array, Json
from lfgibbs_ray.diagnostics.doubts import LEAST_ESS, MOST_R_HAT, miscalibration
from lfgibbs_ray.report.digits import summary_cells

_TABLE_ROWS, _PLOTTED, _CALIBRATIONS, _PLAN_ROWS = 100, 12, 24, 60
_TRACED_CHAINS, _TRACED_DRAWS = 8, 1000


def _image(width: float, draw: Callable[[Any], None]) -> str:
    figure = Figure(figsize=(width, 1.7), layout="constrained")
    panel = figure.subplots()
    draw(panel)
    panel.spines[["top", "right"]].set_visible(False)
    panel.tick_params(labelsize=8)
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=120, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _trace(draws: Array) -> str:
    step = draws.shape[1] // _TRACED_DRAWS + 1
    at = np.arange(0, draws.shape[1], step)
    return _image(5.4, lambda panel: panel.plot(at, draws[:_TRACED_CHAINS, ::step].T, lw=0.4, alpha=0.75))


def _marginal(draws: Array) -> str:
    few_integers = draws.dtype.kind == "i" and np.ptp(draws) < 60
    low, high = np.quantile(draws, [0.001, 0.999])
    even = np.linspace(low, high, 41) if high > low else 1
    bins = np.arange(draws.min() - 0.5, draws.max() + 1) if few_integers else even

    def draw(panel: Any) -> None:
        panel.hist(draws.ravel(), bins, color="#3b6ea5")
        panel.set_yticks([])
        panel.locator_params(axis="x", nbins=5, integer=few_integers)

    return _image(2.9, draw)


def _uniformity(shares: list[float]) -> str:
    def draw(panel: Any) -> None:
        panel.stairs(
            np.array(shares) * len(shares), np.linspace(0, 1, len(shares) + 1), fill=True, color="#3b6ea5"
        )
        panel.axhline(1, color="black", lw=0.8)

    return _image(2.6, draw)


def _scalars(run: Run) -> Iterator[tuple[str, int]]:
    """The variable and flat index of each row of one data set's summary."""
    for name, value in run.posterior.items():
        size = math.prod(
            length for dim, length in value.sizes.items() if dim not in ("chain", "draw", "dataset")
        )
        yield from ((str(name), index) for index in range(size))


def _draws(run: Run, dataset: int, name: str, index: int) -> Array:
    value = run.posterior[name]
    value = value.isel(dataset=dataset) if "dataset" in value.dims else value
    return value[
        (slice(None), slice(None), *np.unravel_index(index, value.shape[2:] or (1,))[: value.ndim - 2])
    ].values


def _chosen(table: Any, most: int) -> Any:
    """Everything where it fits. Otherwise the first of each variable, and the least converged."""
    if len(table) <= most:
        return table
    firsts = table.drop_duplicates("variable").index[: most // 2]
    worst = table["r_hat"].fillna(np.inf).sort_values(ascending=False, kind="stable").index
    return table.loc[sorted(list(dict.fromkeys([*firsts, *worst[:most]]))[:most])]


def render_report(run: Run) -> str:
    info, table = run.info, run.summary().reset_index()
    ensemble = "dataset" in table
    table["variable"], table["element"] = zip(*(list(_scalars(run)) * info["datasets"]), strict=True)
    table["poor"] = ~((table["r_hat"] <= MOST_R_HAT) & (table["ess"] >= LEAST_ESS))
    if ensemble:
        table["parameter"] = table["parameter"] + " of data set " + table["dataset"].astype(str)
    plots = []
    for row in _chosen(table, _PLOTTED).to_dict("records"):
        draws = _draws(run, row.get("dataset", 0), row["variable"], row["element"])
        plots.append(row | {"trace": _trace(draws), "marginal": _marginal(draws)})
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
    overview = table.groupby("variable", sort=False).agg(
        count=("mean", "size"), r_hat=("r_hat", "max"), ess=("ess", "min"), poor=("poor", "sum")
    )
    template = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    return (
        jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
        .from_string(template)
        .render(
            name=run.store.rpartition("/")[2],
            warnings=run.warnings,
            info=info,
            cells=summary_cells,
            total=len(table),
            overview=overview.head(_TABLE_ROWS).reset_index().to_dict("records"),
            rows=_chosen(table, _TABLE_ROWS if len(table) <= _TABLE_ROWS else 25).to_dict("records"),
            plots=plots,
            calibrations=calibrations,
            conditionals=len(checked),
            checks=checks,
            plan=info["plan"][:_PLAN_ROWS],
        )
    )
