"""`lf.state_space` takes dated values to a fitted model: it reads the days, runs a sampler and checks the
fit.
"""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lfgibbs_ray.api.run import Run
from lfgibbs_ray.api.sample import sample
from lfgibbs_ray.arrays import Array, Json
from lfgibbs_ray.errors import Error, one_of
from lfgibbs_ray.statespace import block_sampler, paper_sampler
from lfgibbs_ray.statespace.adequacy import misfit_warnings
from lfgibbs_ray.statespace.days import FEWEST_VALUES, Days, read_days
from lfgibbs_ray.statespace.dynamics import season_days
from lfgibbs_ray.statespace.lookups import variable, weekdays
from lfgibbs_ray.statespace.series import Series

SUMMER = "04-01:09-30"
_FEWEST_DAYS, _THURSDAY = 14, 3


@dataclass(frozen=True)
class StateSpaceFit:
    """`results` is what `lfgibbs state-space --json` writes, and `estimates` what `--describe` prints."""

    run: Run
    estimates: pd.DataFrame = field(repr=False)
    results: Json

    @property
    def warnings(self) -> list[str]:
        return self.results["warnings"]

    def save_figures(self, folder: str | os.PathLike[str]) -> list[Path]:
        from lfgibbs_ray.statespace.figures import draw_figures

        return draw_figures(self.run, self.estimates, self.run.info["metadata"]["state_space"], Path(folder))


def _usable_season(days: Days, season: str | None) -> tuple[Array, list[str]]:
    seen = days.observed
    if seen.sum() < _FEWEST_DAYS or len(set(weekdays(days.dates[seen]))) < 7:
        raise Error(
            f"The model needs at least {_FEWEST_DAYS} observed days, with every weekday among them and "
            f"{FEWEST_VALUES} or more values on each, but {seen.sum()} can be used. "
            f"{' '.join(days.warnings)}"
        )
    in_season = season_days(days.dates, season)
    if season is not None and len(set(in_season[seen])) == 1:
        side = "inside" if in_season[seen][0] else "outside"
        return in_season & False, [
            f"Every observed day is {side} the season {season}, so no season effect is estimated."
        ]
    return in_season, []


def state_space(
    data: Any = None,
    *,
    date: Any,
    value: Any,
    log: bool = False,
    season: str | None = SUMMER,
    sampler: str = "block",
    store: str | os.PathLike[str] = "state-space.zarr",
    simulations: int | None = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    seed: int = 0,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    cpus: int | None = None,
    address: str | None = None,
    progress: bool = True,
    metadata: Json | None = None,
) -> StateSpaceFit:
    """Fit a g-and-k distribution a day, each of whose parameters has a trend, weekday and season effect.

    `data` is a data frame or a file's path, and `date` and `value` name its columns. With no `data`
    they are arrays. `sampler` is "block" or "paper", and sets the defaults of `simulations`, `draws`,
    `warmup` and `thin`. `encoding`, `decimal`, `date_order` and `sheet` settle an ambiguous file. The
    other arguments are those of `sample`.
    """
    one_of("sampler", sampler, ("block", "paper"))
    days = read_days(
        data, date, value, log=log, encoding=encoding, decimal=decimal, date_order=date_order, sheet=sheet
    )
    in_season, warnings = _usable_season(days, season)
    series = Series.of(days.dates, days.estimates, days.counts, in_season)
    built = block_sampler.BlockSampler(series) if sampler == "block" else paper_sampler.PaperSampler(series)
    given = {"simulations": simulations, "draws": draws, "warmup": warmup, "thin": thin}
    sizes: Json = (block_sampler if sampler == "block" else paper_sampler).DEFAULTS | {
        k: v for k, v in given.items() if v is not None
    }
    model_metadata = {"state_space": {"log": bool(log), "season": season if in_season.any() else None}}
    run = sample(
        built.model(),
        series.as_observed(),
        updates=built.sweep(),
        store=store,
        chains=chains,
        seed=seed,
        cpus=cpus,
        address=address,
        progress=progress,
        metadata=(metadata or {}) | model_metadata,
        **sizes,
    )
    summary = run.summary(0.95)
    fitted = variable(summary, "daily")["mean"].to_numpy().reshape(-1, 4)
    level = variable(summary, "level")["mean"].to_numpy()
    warnings = (
        days.warnings
        + warnings
        + misfit_warnings(days, fitted, level)
        + ([paper_sampler.BIAS] if sampler == "paper" else [])
    )
    run.add_warnings(warnings)
    return StateSpaceFit(run, days.table(), _results(run, days, summary, log) | {"sampler": sampler})


def _results(run: Run, days: Days, summary: pd.DataFrame, log: bool) -> Json:
    weekday = variable(summary, "weekday")["mean"].to_numpy()
    location = variable(summary, "daily")["mean"].to_numpy()[::4]
    thursdays = np.flatnonzero(weekdays(days.dates[:-1]) == _THURSDAY)
    rise = float((weekday[thursdays + 1] - weekday[thursdays]).mean())
    base = float(location[thursdays].mean())
    seasons, variances = variable(summary, "season_effect"), variable(summary, "log_variance")
    main = pd.concat([variable(summary, "daily"), seasons])
    return {
        "days": len(days.dates),
        "observed_days": int(days.observed.sum()),
        "observations": int(days.counts.sum()),
        "left_out": days.notes,
        "season_effect": seasons.iloc[0][["mean", "sd", "low", "high", "ess"]].to_dict()
        if len(seasons)
        else None,
        "thursday_to_friday": float(np.expm1(rise)) if log else rise / base if base > 0 else None,
        "max_rhat": float(max(main["r_hat"].max(), variances["r_hat"].max())),
        "min_ess": float(main["ess"].min()),
        "min_ess_log_variance": float(variances["ess"].min()),
        "seconds": run.info["seconds"],
        "warnings": run.warnings,
    }
