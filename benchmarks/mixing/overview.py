"""The table that ends the benchmark, with one line for each model and form."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from benchmarks.aliases import Json

NUTS_FORMS = {"nuts-centred": "centred", "nuts-non-centred": "non-centred"}


def _geometric_mean(values: pd.Series) -> float:
    return float(np.prod(values.to_numpy() ** (1 / len(values))))


def overview(runs: Sequence[Json]) -> Json:
    """Give the worst seed's accuracy and mixing, and the geometric mean over the seeds of each speed.

    `ratio` is the smallest ESS per second over that of NUTS, in whichever of its forms has the higher.
    """
    each = pd.DataFrame(
        run | {"low": run["sd_ratios"][0], "high": run["sd_ratios"][1], "warned": bool(run.get("warnings"))}
        for run in runs
    )
    table = each.groupby(["model", "form"], sort=False).agg(
        error=("error", "max"),
        sd_low=("low", "min"),
        sd_high=("high", "max"),
        r_hat=("r_hat", "max"),
        ess=("ess", "min"),
        warned=("warned", "sum"),
        seconds=("wall_seconds", _geometric_mean),
        ess_per_second=("ess_per_second", _geometric_mean),
    )
    speeds = table["ess_per_second"]
    models, forms = (table.index.get_level_values(level) for level in ("model", "form"))
    best_nuts = speeds[forms.isin(NUTS_FORMS)].groupby("model").max()
    table["ratio"] = speeds / best_nuts.reindex(models).to_numpy()
    ours = table.loc[~forms.isin(NUTS_FORMS), "ratio"].dropna().groupby("form")
    return {
        "table": table.reset_index().round(3).to_string(index=False, na_rep="").splitlines(),
        "ratio_of_ess_per_second": {
            form: {"models": len(ratios), "smallest": ratios.min(), "geometric_mean": _geometric_mean(ratios)}
            for form, ratios in ours
        },
    }
