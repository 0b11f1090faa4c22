"""Leave-one-out comparison of two models, with learned row densities and with the exact likelihood.

ArviZ's `loo` weights each draw by 1 / p(row | draw). Where a herd has few rows, one row can decide its level,
and those weights have no finite variance. A few thousand draws then miss cbpp's score by 1 or 2, which is
far more than a learned density does. So the exact score integrates the levels out, and the run draws more.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray
from scipy import special, stats

import lfgibbs_ray as lf
from benchmarks import real_models, sources
from benchmarks.aliases import Array, Json

# Each table's output, its trials, and the parameters that the simpler model lacks.
CASES = {
    "cbpp": ("incidence", "size", ("period2", "period3", "period4")),
    "wells": ("switched", None, ("b_arsenic",)),
}
_DRAWS, _STEPS = 2000, 60
_CHAINS = {"cbpp": 32, "wells": 4}
_NORMAL_SCORES = np.linspace(-6, 6, 61)  # of a herd's level, for the trapezoid rule


def _simpler(model: lf.Model, dropped: tuple[str, ...]) -> lf.Model:
    priors = {name: prior for name, prior in model.priors.items() if name not in dropped}
    return replace(model, priors=priors, covariates=dict.fromkeys(dropped, 0.0))


def _log_likelihoods(name: str, table: pd.DataFrame, values: dict[str, Array]) -> Array:
    """As (draws, rows), without the binomial coefficients."""
    output, trials, optional = CASES[name]
    given: dict[str, Any] = dict.fromkeys(optional, 0.0) | values
    if name == "wells":
        columns = {n: table[n].to_numpy() for n in ("dist", "arsenic", "educ")}
        odds = real_models.wells_log_odds(**given, **columns)
    else:
        level = given["level"][:, pd.factorize(table["herd"])[0]]
        odds = real_models.cbpp_log_odds(
            level, period=table["period"].to_numpy(), **{n: given[n] for n in optional}
        )
    size = table[trials].to_numpy() if trials else 1
    return table[output].to_numpy() * odds - size * np.logaddexp(0, odds)


def _exact_draws(
    name: str, table: pd.DataFrame, model: lf.Model, posterior: xarray.Dataset
) -> dict[str, Array]:
    """Some of a run's draws, moved on by Metropolis steps under the exact likelihood."""
    count = posterior["chain"].size * posterior["draw"].size
    parts = [np.reshape(posterior[n].values, (count, -1)) for n in model.priors]
    ends, rng = np.cumsum([part.shape[1] for part in parts])[:-1], np.random.default_rng(0)

    def named(state: Array) -> dict[str, Array]:
        return dict(zip(model.priors, np.split(state, ends, axis=1), strict=True))

    def log_posterior(state: Array) -> Array:
        values, laws = named(state), dict(model.priors)
        if name == "cbpp":
            laws["level"] = stats.norm(values["mu"], values["sd_herd"])
        priors = sum(laws[n].logpdf(v).sum(axis=1) for n, v in values.items())
        return _log_likelihoods(name, table, values).sum(axis=1) + priors

    state = np.hstack(parts)[:: -(-count // _DRAWS)]
    root = 2.4 / np.sqrt(state.shape[1]) * np.linalg.cholesky(np.cov(state.T))
    height = log_posterior(state)
    for _ in range(_STEPS * (20 if name == "cbpp" else 1)):
        new = log_posterior(tried := state + rng.standard_normal(state.shape) @ root.T)
        taken = np.log(rng.random(len(state))) < new - height
        state, height = np.where(taken[:, None], tried, state), np.where(taken, new, height)
    return named(state)


def exact_rows(name: str, table: pd.DataFrame, values: dict[str, Array]) -> Array:
    """Each row's log likelihood, as (draws, rows). In cbpp it is given the herd's other rows, not its level.

    Leaving a row out gives the same score either way, but these weights are steady.
    """
    if name == "wells":
        return _log_likelihoods(name, table, values)
    herd = pd.factorize(table["herd"])[0]
    levels = ((values["mu"] + values["sd_herd"] * z).repeat(herd.max() + 1, axis=1) for z in _NORMAL_SCORES)
    rows = np.array([_log_likelihoods(name, table, values | {"level": level}) for level in levels])
    whole_herd = rows @ (herd[:, None] == herd) - _NORMAL_SCORES[:, None, None] ** 2 / 2
    given_others = special.logsumexp(whole_herd, axis=0) - special.logsumexp(whole_herd - rows, axis=0)
    return given_others + np.log(special.comb(table["size"].to_numpy(), table["incidence"].to_numpy()))


def compared(name: str, table: pd.DataFrame, store: str, **options: Any) -> Json:
    """Learned minus exact, in standard errors of the exact figure."""
    from arviz_stats import loo

    build: Callable[[pd.DataFrame], lf.Model] = getattr(real_models, name)
    learned, exact, options = [], [], {"chains": _CHAINS[name]} | options
    for at, model in enumerate((build(table), _simpler(build(table), CASES[name][2]))):
        run = lf.sample(model, table, store=f"{store}/{name}-{at}", progress=False, **options)
        learned.append(np.asarray(loo(run.to_arviz(log_likelihood=True), pointwise=True).elpd_i))
        rows = exact_rows(name, table, _exact_draws(name, table, model, run.posterior))
        # The weights are steady and the draws independent, so they need no smoothing.
        exact.append(np.log(len(rows)) - special.logsumexp(-rows, axis=0))

    def gap(ours: Array, theirs: Array) -> float:
        return float((ours - theirs).sum() / np.sqrt(len(theirs) * theirs.var()))

    return {
        "exact_elpd": [by_row.sum() for by_row in exact],
        "elpd_gaps": list(map(gap, learned, exact)),
        "difference_gap": gap(learned[0] - learned[1], exact[0] - exact[1]),
    }


def model_comparison(data: Path | None, store: str, **options: Any) -> Json:
    """ArviZ's elpd on cbpp and wells."""
    return {name: compared(name, sources.table(f"real/{name}", data), store, **options) for name in CASES}
