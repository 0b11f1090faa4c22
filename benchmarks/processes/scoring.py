"""Each function compares a finished run with what is known of its case."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import lfgibbs_ray as lf
from benchmarks import sources
from benchmarks.aliases import Json
from benchmarks.cases import accuracy, once, table_once
from benchmarks.exact import outbreak, panels
from benchmarks.processes import references
from benchmarks.processes.models import MODELS
from examples import measles

_SCORING_PARTICLES = 5000
_EXACT = {
    "flu": outbreak.posterior,
    "flu-forecast": outbreak.forecast,
    "chicks": panels.chicks,
    "learning": panels.learning,
}


def reference(name: str, data: Path | None, results: Path) -> pd.DataFrame:
    """Return the folder's reference if it has one. Otherwise compute it, and keep it in `results`."""
    model, table = MODELS[name](data)
    if name in _EXACT:
        if (given := sources.given_reference(f"process/{name.replace('-', '_')}", data)) is not None:
            return given
        return table_once(results / f"process-{name}-reference.json", lambda: _EXACT[name](model, table))
    compute = references.contacts_posterior if name == "contacts" else references.gompertz_posterior
    return pd.DataFrame(once(results / f"{name}-reference.json", lambda: compute(table).to_dict()))


def _flu(run: lf.Run, model: lf.Model, table: pd.DataFrame, exact: pd.DataFrame) -> Json:
    """The scenario cuts the contacts by 60 % after day 4. A computed reference has it as `infected`."""
    errors = [
        (run.states[name].mean(("chain", "draw")).values - rows["mean"]) / rows["sd"]
        for name in run.states
        for rows in [exact.loc[[f"{name}[{day}]" for day in table["day"]]]]
    ]
    scenario = lf.predict(model, run, table[table["day"] > 4].assign(contact=0.4), address="inline")
    infected = 763 - scenario["healthy"][..., -1]
    return {
        "states_error": np.sqrt(np.square(errors).mean()),
        "infected": [infected.mean().item(), infected.std().item()],
        "exact_infected": exact.loc["infected"].tolist() if "infected" in exact.index else None,
    }


def _forecast(run: lf.Run, model: lf.Model, exact: pd.DataFrame) -> Json:
    """Give the shares of our forecasts that fall below the reference's 5, 50 and 95 % quantiles."""
    days = pd.DataFrame({"day": exact.index, "contact": 1.0})
    in_bed = lf.predict(model, run, days, draws=2000, address="inline")["in_bed"].values.reshape(
        -1, len(days)
    )
    shares = {
        name: ((in_bed < x.values).mean(axis=0) + (in_bed <= x.values).mean(axis=0)) / 2
        for name, x in exact.items()
    }
    return {"shares_below": {name: [share.min(), share.max()] for name, share in shares.items()}}


def _measles(run: lf.Run, table: pd.DataFrame, published: pd.DataFrame) -> Json:
    """Score each town at its posterior means, with two plain filters that do not use the package."""
    means, towns = run.posterior.mean(("chain", "draw")), {}
    for town, weeks in table.groupby("town"):
        of_town = means.sel(town=town) if "town" in means.dims else means
        values = {name: of_town[name].item() for name in measles.PRIORS}
        scores = [
            references.measles_log_likelihood(weeks, values, _SCORING_PARTICLES, seed) for seed in (0, 1)
        ]
        towns[town] = {
            "filter": special.logsumexp(scores, b=0.5),
            "each": scores,
            "published": published["loglik"][town],
        }
    return {name: sum(town[name] for town in towns.values()) for name in ("filter", "published")} | {
        "towns": towns
    }


def scores(name: str, run: lf.Run, data: Path | None, results: Path) -> Json:
    (model, table), summary = MODELS[name](data), run.summary()
    found = {"r_hat": summary["r_hat"].max(), "ess": summary["ess"].min()}
    if name == "flu-forecast":
        return found | _forecast(run, model, reference(name, data, results))
    if name in ("london", "twenty-towns"):
        return found | _measles(run, table, sources.measles_estimates(data))
    exact = reference(name, data, results)
    parameters = exact[exact.index.isin(summary.index)]
    shared = parameters[~parameters.index.str.contains("[", regex=False)]
    found |= accuracy(summary, parameters)
    found["shared"] = ((summary["mean"] - shared["mean"]) / shared["sd"]).dropna().to_dict()
    return found | (_flu(run, model, table, exact) if name == "flu" else {})
