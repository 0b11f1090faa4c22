"""This module draws the paper's figures: the daily estimates, and the components of the location."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from lfgibbs_ray.api.run import Run
from lfgibbs_ray.arrays import Array, Json
from lfgibbs_ray.report.figures import panels, save
from lfgibbs_ray.statespace.dynamics import season_days
from lfgibbs_ray.statespace.lookups import variable, weekdays

_TITLES = {"A": "Location", "B": "Scale", "g": "Skewness", "k": "Kurtosis"}


def _by_date(panel: Any, title: str, label: str) -> None:
    locator = AutoDateLocator(maxticks=8)
    panel.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, show_offset=False))
    panel.set(title=title, ylabel=label)


def _estimates(dates: Array, estimates: pd.DataFrame, fitted: Array, folder: Path) -> Path:
    figure, axes = panels(2, 2, width=5.4)
    for panel, (name, title), curve in zip(axes, _TITLES.items(), fitted.T, strict=True):
        panel.plot(dates, estimates[name], color="0.6", lw=0.8, label="L-moments estimate")
        panel.plot(dates, curve, color="C3", lw=0.7, label="posterior mean")
        _by_date(panel, title, name)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return save(figure, folder, "state-space-estimates.png")


def _deseasonalised(run: Run, in_season: Array) -> Array:
    """Return each day's 2.5 % quantile, mean and 97.5 % quantile of the level plus the season effect."""
    parts = []
    for start in range(0, len(in_season), 512):
        some = run.posterior.isel(date=slice(start, start + 512))
        draws = some["level"].values + (
            some["season"].values * in_season[start : start + 512] if "season" in some else 0
        )
        parts.append(
            np.insert(np.quantile(draws, [0.025, 0.975], axis=(0, 1)), 1, draws.mean(axis=(0, 1)), axis=0)
        )
    return np.hstack(parts)


def draw_figures(run: Run, estimates: pd.DataFrame, options: Json, folder: Path) -> list[Path]:
    posterior, summary = run.posterior, run.summary(0.95)
    labels = [str(label) for label in posterior["date"].values]
    dates, estimates = np.array(labels, "datetime64[D]"), estimates.reindex(labels)
    fitted = variable(summary, "daily")["mean"].to_numpy().reshape(-1, 4)
    back, label = (np.exp, "exp(A)") if options["log"] else (np.asarray, "A")
    figure, axes = panels(2, 3, width=4.8)
    low, mean, high = back(_deseasonalised(run, season_days(dates, options["season"])))
    axes[0].plot(dates, back(estimates["A"]), color="0.75", lw=0.7)
    axes[0].fill_between(dates, low, high, color="C3", alpha=0.35, lw=0, zorder=3)
    axes[0].plot(dates, mean, color="C3", lw=1)
    _by_date(axes[0], "(a) Level without weekdays, and its 95 % band", label)
    axes[1].plot(dates, back(fitted[:, 0]), ".", ms=3)
    _by_date(axes[1], "(b) Posterior mean of the location", label)
    weekday = variable(summary, "weekday")["mean"].to_numpy()
    axes[2].boxplot(
        [weekday[weekdays(dates) == day] for day in range(7)],
        tick_labels=["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"],
    )
    axes[2].set(title="(c) Weekday effect, across weeks", ylabel="effect on A")
    axes[3].plot(dates, estimates["A"] - fitted[:, 0], ".", ms=3)
    axes[3].axhline(0, color="0.5", lw=0.7)
    _by_date(axes[3], "(d) Residuals", "estimate less posterior mean of A")
    axes[4].plot(posterior["daily"].isel(date=0, parameter=0).values.T, lw=0.4, alpha=0.7)
    axes[4].set(title="(e) Trace of A on the first day", xlabel="draw")
    seasonal = "season_effect" in posterior
    traced = (
        posterior["season_effect"].isel(linked=0)
        if seasonal
        else posterior["log_variance"].isel(linked=0, component=0)
    )
    axes[5].plot(traced.values.T, lw=0.4, alpha=0.7)
    axes[5].set(
        title=f"(f) Trace of the {'season effect' if seasonal else 'log variance of the level'}",
        xlabel="draw",
    )
    return [_estimates(dates, estimates, fitted, folder), save(figure, folder, "state-space-location.png")]
