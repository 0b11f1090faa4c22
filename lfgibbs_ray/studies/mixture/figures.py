"""This module draws the paper's two figures: the quality of the regressions, and the sampler's output."""

from pathlib import Path

import numpy as np
from scipy import stats

import lfgibbs_ray as lf
from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.report.figures import panels, save
from lfgibbs_ray.studies.mixture.model import MODES, OBSERVED, SD, true_density, true_mean, true_probability
from lfgibbs_ray.studies.mixture.study import FEATURES, LINEAR, LOGISTIC


def _matrix(values: Arrays, name: str) -> Array:
    return np.column_stack(np.broadcast_arrays(*(values[feature] for feature in FEATURES[name])))


def _probabilities(run: lf.Run, values: Arrays) -> tuple[Array, Array]:
    """Return the true and the fitted probability that b₁ = 1."""
    x = _matrix(values, "b1")
    return true_probability(*x.T), LOGISTIC.predict(run.fit("b1"), x).probabilities()[:, 1]


def _chain(run: lf.Run) -> Arrays:
    return {str(name): value.isel(chain=0).values for name, value in run.posterior.items()}


def _regressions(run: lf.Run, folder: Path) -> Path:
    figure, axes = panels(2, 2)
    simulations = run.simulations(100_000)
    x = _matrix(simulations, "theta1")
    fitted = LINEAR.predict(run.fit("theta1"), x).mean[:, 0]
    axes[0].hist(fitted - true_mean(*x.T), 80, density=True, color="C0")
    axes[0].set(title=r"(a) Fitted less true mean of $\theta_1$", xlabel="difference", ylabel="density")
    grid = np.linspace(-3, 3, 200)
    axes[1].hist(simulations["theta1"] - fitted, grid[::3], density=True, color="C0", label="residuals")
    axes[1].plot(grid, stats.norm.pdf(grid, 0, SD), color="black", label="true error")
    axes[1].set(title="(b) Residuals", xlabel="residual")
    observed = {name: np.array(value) for name, value in OBSERVED.items()}
    grid = np.linspace(-1, 1, 200)
    curves = _probabilities(run, observed | {"theta1": grid, "theta2": np.array(-2.5), "b2": np.array(0)})
    for curve, style, label in zip(curves, ("k-", "C0--"), ("true", "fitted"), strict=True):
        axes[2].plot(grid, curve, style, label=label)
    axes[2].set(
        title=r"(c) $P(b_1 = 1)$ at $b_2 = 0$, $\theta_2 = -2.5$", xlabel=r"$\theta_1$", ylabel="probability"
    )
    chain = _chain(run)
    axes[3].plot(
        *(np.abs(chain["b1"] - p) for p in _probabilities(run, observed | chain)), ".", ms=2, color="C0"
    )
    axes[3].axline((0, 0), slope=1, color="black", lw=0.7)
    axes[3].set(title=r"(d) Probability that $b_1$ switches", xlabel="true", ylabel="fitted")
    axes[2].locator_params(axis="x", nbins=5)
    for panel in axes[1:3]:
        panel.legend(frameon=False)
    return save(figure, folder, "mixture-regressions.png")


def _output(run: lf.Run, folder: Path) -> Path:
    figure, axes = panels(1, 2, width=4.8, height=4.6)
    path = {name: value[:250] for name, value in _chain(run).items()}
    axes[0].plot(path["theta1"], path["theta2"], color="0.8", lw=0.6)
    for b1, b2 in MODES:
        in_mode = (path["b1"] == b1) & (path["b2"] == b2)
        axes[0].plot(path["theta1"][in_mode], path["theta2"][in_mode], ".", label=f"b = ({b1}, {b2})")
    axes[0].legend(frameon=False, fontsize="small", ncols=2, loc="upper center")
    edges = np.linspace(-7, 7, 100)
    axes[1].hist2d(
        *(run.posterior[name].values.ravel() for name in ("theta1", "theta2")), edges, cmap="Blues"
    )
    mesh = np.meshgrid(edges, edges)
    axes[1].contour(*mesh, true_density(*mesh), [0.003, 0.015, 0.04, 0.08], colors="black", linewidths=0.7)
    for panel, title in zip(
        axes,
        ("(a) The first 250 kept sweeps of one chain", "(b) All draws, and the true contours"),
        strict=True,
    ):
        panel.set(title=title, xlabel=r"$\theta_1$", ylabel=r"$\theta_2$", xlim=(-7, 7), ylim=(-7, 7))
    return save(figure, folder, "mixture-posterior.png")


def draw_figures(run: lf.Run, folder: Path) -> list[Path]:
    return [_regressions(run, folder), _output(run, folder)]
