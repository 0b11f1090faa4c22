"""This module draws the paper's six panels, which compare the samplers' accuracy, time and draws."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import lfgibbs_ray as lf
from lfgibbs_ray.arrays import Array, Json
from lfgibbs_ray.report.figures import panels, save
from lfgibbs_ray.studies.hierarchical.exact import ExactPosterior
from lfgibbs_ray.studies.hierarchical.samplers import SAMPLERS

_COLOURS = dict(
    zip(
        SAMPLERS,
        ("0.45", "#e69f00", "#56b4e9", "#0b3c8c", "#d62728", "#cc79a7", "#7f3fbf", "#009e73"),
        strict=True,
    )
)
_STAGES = {"simulating": "0.8", "fitting": "0.55", "sampling": "0.2"}


def _first(run: lf.Run, name: str) -> Array:
    """Return the first replicate's draws, of the first group if there are several."""
    draws = run.posterior[name].isel(dataset=0, chain=0)
    return draws.isel(group=0).values if "group" in draws.dims else draws.values


def _accuracy(panel: Any, results: Json) -> None:
    for sampler, result in results.items():
        for name, marker in (("tau_x", "o"), ("mu_u", "^")):
            scores = result[name]
            errors = {"xerr": scores["relative_mse_se"], "yerr": scores["coverage_se"]}
            panel.errorbar(
                scores["relative_mse"],
                scores["coverage"],
                **errors,
                marker=marker,
                color=_COLOURS[sampler],
                lw=0.8,
            )
    panel.axhline(0.9, color="0.7", lw=0.8, zorder=0)
    panel.set(
        title=r"(a) Accuracy of $\tau_x$ (●) and $\mu_u$ (▲)",
        xlabel="MSE relative to the exact posterior mean",
        ylabel="coverage of 90 % intervals",
    )


def _times(panel: Any, results: Json, replicates: int) -> None:
    for offset, (stage, shade) in enumerate(_STAGES.items()):
        seconds = [result["seconds"][stage] / replicates for result in results.values()]
        panel.barh(np.arange(len(results)) + 0.27 * (offset - 1), seconds, 0.27, color=shade, label=stage)
    panel.set_yticks(range(len(results)), list(results))
    panel.invert_yaxis()
    panel.set(title="(b) Time", xlabel="worker seconds per replicate", xscale="log")
    panel.set_xlim(right=10 * panel.get_xlim()[1])  # This leaves room for the legend.
    panel.legend(frameon=False, fontsize="small", loc="upper right")


def _densities(panel: Any, runs: dict[str, lf.Run], name: str, grid: Array, exact: Array) -> None:
    shown = exact > exact.max() / 2000
    panel.plot(grid[shown], exact[shown], color="black", lw=2.5, label="quadrature")
    for sampler, run in runs.items():
        if np.ptp(draws := _first(run, name)) > 0:
            panel.plot(
                grid[shown],
                stats.gaussian_kde(draws)(grid[shown]),
                color=_COLOURS[sampler],
                lw=1.2,
                label=sampler,
            )


def draw_panels(runs: dict[str, lf.Run], results: Json, exact: ExactPosterior, folder: Path) -> Path:
    figure, axes = panels(3, 2, width=5.4)
    _accuracy(axes[0], results)
    _times(axes[1], results, next(iter(runs.values())).info["datasets"])
    grid = exact.mean["mu_u"][0] + exact.sd["mu_u"][0] * np.linspace(-4.5, 4.5, 150)
    _densities(
        axes[2],
        runs,
        "mu_u",
        grid,
        stats.norm.pdf(grid[:, None], exact.first_means, exact.first_sds) @ exact.weights,
    )
    _densities(axes[3], runs, "tau_x", exact.tau_x, exact.tau_x_density)
    axes[2].set(title=r"(c) Posterior of $\mu_1$, first replicate", xlabel=r"$\mu_1$", ylabel="density")
    axes[3].set(title=r"(d) Posterior of $\tau_x$, first replicate", xlabel=r"$\tau_x$")
    figure.legend(
        *axes[3].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=min(len(runs) + 1, 6),
        frameon=False,
    )
    traced = [*(name for name in ("abc-pass", "flexible-global") if name in runs), *reversed(runs)]
    for panel, letter, sampler in zip(axes[4:], "ef", (list(dict.fromkeys(traced)) * 2), strict=False):
        draws = _first(runs[sampler], "tau_x")
        panel.plot(np.arange(len(draws))[-5000:], draws[-5000:], color=_COLOURS[sampler], lw=0.4)
        panel.set(title=f"({letter}) Trace of {sampler}", xlabel="sweep", ylabel=r"$\tau_x$")
    return save(figure, folder, "replicates.png")
