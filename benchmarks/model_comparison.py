"""Leave-one-out comparison of two models, with learned row densities and with the exact likelihood."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray
from scipy import special, stats

import lfgibbs_ray as lf
from benchmarks import real_models
from benchmarks.aliases import Array, Json

# Each table's output, its trials, and the parameters that the simpler model lacks.
CASES = {
    "cbpp": ("incidence", "size", ("period2", "period3", "period4")),
    "wells": ("switched", None, ("b_arsenic",)),
}
_DRAWS, _STEPS = 2000, 60


def _simpler(model: lf.Model, dropped: tuple[str, ...]) -> lf.Model:
    priors = {name: prior for name, prior in model.priors.items() if name not in dropped}
    return replace(model, priors=priors, covariates=dict.fromkeys(dropped, 0.0))


def _log_odds(name: str, table: pd.DataFrame, values: dict[str, Array]) -> Array:
    given: dict[str, Any] = dict.fromkeys(CASES[name][2], 0.0) | values
    if name == "wells":
        return real_models.wells_log_odds(
            **given, **{n: table[n].to_numpy() for n in ("dist", "arsenic", "educ")}
        )
    level = given["level"][:, pd.factorize(table["herd"])[0]]
    return real_models.cbpp_log_odds(
        level, period=table["period"].to_numpy(), **{n: given[n] for n in CASES[name][2]}
    )


def _exact_rows(name: str, table: pd.DataFrame, model: lf.Model, posterior: xarray.Dataset) -> Array:
    """Each row's log likelihood at exact draws: those of the run, moved on by Metropolis steps."""
    output, trials, _ = CASES[name]
    y, size = table[output].to_numpy(), table[trials].to_numpy() if trials else 1
    parts = [
        np.reshape(posterior[n].values, (posterior["chain"].size * posterior["draw"].size, -1))
        for n in model.priors
    ]
    ends, rng = np.cumsum([part.shape[1] for part in parts])[:-1], np.random.default_rng(0)
    constant = np.log(special.comb(size, y))

    def evaluate(state: Array) -> tuple[Array, Array]:
        values = dict(zip(model.priors, np.split(state, ends, axis=1), strict=True))
        odds = _log_odds(name, table, values)
        rows = constant + y * odds - size * np.logaddexp(0, odds)
        laws = dict(model.priors) | ({"level": stats.norm(values["mu"], values["sd_herd"])} if trials else {})
        return rows.sum(axis=1) + sum(laws[n].logpdf(v).sum(axis=1) for n, v in values.items()), rows

    state = np.hstack(parts)[:: -(-len(parts[0]) // _DRAWS)]
    root = 2.4 / np.sqrt(state.shape[1]) * np.linalg.cholesky(np.cov(state.T))
    height = evaluate(state)[0]
    for _ in range(_STEPS * (20 if trials else 1)):
        new = evaluate(tried := state + rng.standard_normal(state.shape) @ root.T)[0]
        taken = np.log(rng.random(len(state))) < new - height
        state, height = np.where(taken[:, None], tried, state), np.where(taken, new, height)
    return evaluate(state)[1]


def _pointwise_elpd(tree: Any) -> Array:
    from arviz_stats import loo

    return np.asarray(loo(tree, pointwise=True).elpd_i)


def compared(name: str, table: pd.DataFrame, store: str, **options: Any) -> Json:
    """Learned minus exact, in standard errors of the exact figure."""
    build: Callable[[pd.DataFrame], lf.Model] = getattr(real_models, name)
    learned, exact = [], []
    for at, model in enumerate((build(table), _simpler(build(table), CASES[name][2]))):
        run = lf.sample(model, table, store=f"{store}/{name}-{at}", progress=False, **options)
        learned.append(_pointwise_elpd(tree := run.to_arviz(log_likelihood=True)))
        rows = _exact_rows(name, table, model, run.posterior).reshape(4, -1, len(table))
        posterior = tree["posterior"].to_dataset().isel(draw=slice(rows.shape[1]))
        likelihood = xarray.Dataset({"y": (("chain", "draw", "row"), rows)})
        exact.append(
            _pointwise_elpd(xarray.DataTree.from_dict({"posterior": posterior, "log_likelihood": likelihood}))
        )

    def gap(ours: Array, theirs: Array) -> float:
        return float((ours - theirs).sum() / np.sqrt(len(theirs) * theirs.var()))

    return {
        "exact_elpd": [own.sum() for own in exact],
        "elpd_gaps": list(map(gap, learned, exact)),
        "difference_gap": gap(learned[0] - learned[1], exact[0] - exact[1]),
    }


def model_comparison(data: Path, store: str, **options: Any) -> Json:
    """ArviZ's elpd on cbpp and wells. `data` holds data/real/NAME.csv."""
    return {
        name: compared(name, pd.read_csv(data / f"data/real/{name}.csv"), store, **options) for name in CASES
    }
