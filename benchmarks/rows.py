"""`lf.Rows` on public tables, against their exact posteriors."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import exact_rows, real_models, sources
from benchmarks.aliases import Json
from benchmarks.cases import accuracy, once, table_once, timed_run
from benchmarks.exact.tables import POSTERIORS
from examples import decisions

MODELS: dict[str, Any] = {
    "cavanagh": decisions.model,
    **{
        name: getattr(real_models, name)
        for name in ("kidiq", "wells", "mixture", "sleepstudy", "penicillin", "cbpp", "lynx_hare", "ark")
    },
    **{
        f"{name}-underived": partial(getattr(real_models, name), derive=False)
        for name in ("kidiq", "wells", "penicillin")
    },
    "wells-tenfold": real_models.wells,
    "insteval": real_models.insteval,
}


def read_table(case: str, data: Path | None) -> pd.DataFrame:
    table = sources.table(f"real/{case.partition('-')[0]}", data)
    return pd.concat([table] * 10, ignore_index=True) if case.endswith("tenfold") else table


def reference(case: str, data: Path | None, results: Path) -> pd.DataFrame:
    exact = {"insteval": exact_rows.insteval_posterior, "wells-tenfold": exact_rows.wells_posterior}
    if case in exact:
        found = once(results / f"{case}-reference.json", lambda: exact[case](read_table(case, data)))
        return pd.DataFrame(found).set_index("parameter")
    name = case.partition("-")[0]
    if (table := sources.given_reference(f"real/{name}", data)) is None:
        file = results / f"table-{name}-reference.json"
        return table_once(file, lambda: POSTERIORS[name](read_table(name, data)))
    # The example numbers the stimuli, in alphabetical order.
    return table.rename(
        lambda name: re.sub(
            r"( ?)(LL|WL|WW)\]", lambda m: f"{', ' * bool(m[1])}{('LL', 'WL', 'WW').index(m[2])}]", name
        )
    )


def row_tables(
    names: Sequence[str], data: Path | None, results: Path, seeds: int, store: str, seed: int, **options: Any
) -> Json:
    """`lf.Rows` with its defaults, on public tables. Their exact posteriors are computed once."""

    def one(case: str, seed: int) -> Json:
        table, exact = read_table(case, data), reference(case, data, results)
        run, costs = timed_run(
            MODELS[case](table), table, store=f"{store}/{case}-{seed}", seed=seed, **options
        )
        return accuracy(run.summary(), exact) | costs

    return {
        f"{case}-{each}": once(results / f"{case}-{each}.json", partial(one, case, each))
        for each in range(seed, seed + seeds)
        for case in names or MODELS
    }
