"""How the cost of a sweep grows with the rows and with the parameters."""

import itertools
from typing import Any

import numpy as np
from scipy import stats

import lfgibbs_ray as lf
from benchmarks.aliases import Arrays, Json

_WARMUP, _DRAWS = 100, 100
# Each size gives the numbers of groups and of rows.
_SIZES = ((100, 2000), (100, 20_000), (1000, 20_000))


def counts_in_groups(groups: int, rows: int, ridge: bool) -> tuple[lf.Model, Arrays]:
    """Poisson counts with a level for each group. A `ridge` on the five slopes brings in paths."""
    rng = np.random.default_rng(0)
    table: Arrays = {"group": np.arange(rows) % groups, "x": rng.normal(size=(rows, 5))}
    table["y"] = rng.poisson(
        np.exp(rng.normal(1, 0.5, groups)[table["group"]] + table["x"] @ rng.normal(0, 0.2, 5))
    )
    priors: dict[str, Any] = {
        "mu": stats.norm(0, 2),
        "sd": stats.halfnorm(),
        "level": lambda mu, sd: stats.norm(mu, sd),
        "beta": stats.norm(np.zeros(5), 1),
    }
    if ridge:
        priors |= {"scale": stats.halfnorm(), "beta": lambda scale: stats.norm(np.zeros(5), scale[..., None])}
    simulator = lf.Rows(lambda rng, log_rate: {"y": stats.poisson(np.exp(log_rate))}, table, ["y"])
    derived = {"log_rate": lambda level, beta, x: level + beta[:, 0] @ x.T}
    return lf.Model(priors, simulator, [lf.Plate("group", groups, ["level"])], derived=derived), table


def sweep_costs(store: str, **options: Any) -> Json:
    """The worker milliseconds of one chain's sweep, at ten times the rows and then ten times the groups."""
    costs = {}
    for ridge, (groups, rows) in itertools.product((False, True), _SIZES):
        name = f"{'paths' if ridge else 'passes'}-{groups}-{rows}"
        sizes: Json = {"chains": 1, "warmup": _WARMUP, "draws": _DRAWS, "progress": False}
        model, table = counts_in_groups(groups, rows, ridge)
        run = lf.sample(model, table, store=f"{store}/{name}", **sizes, **options)
        costs[name] = 1000 * run.info["seconds"]["sampling"] / (_WARMUP + _DRAWS)
    return costs
