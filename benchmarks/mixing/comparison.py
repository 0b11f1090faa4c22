"""Run every model with both samplers, and score each run against the reference."""

import itertools
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.aliases import Json
from benchmarks.cases import accuracy, once
from benchmarks.mixing.models import MODELS, UNDERIVED
from benchmarks.mixing.overview import NUTS_FORMS, overview
from benchmarks.mixing.programs import run_nuts, run_ours
from benchmarks.mixing.reference import reference

FORMS = ("exact", "simulator", "nuts")


def _forms_to_run(name: str, asked: Sequence[str]) -> list[str]:
    forms = [form for form in FORMS if form in asked and (form == "simulator" or name not in UNDERIVED)]
    return [each for form in forms for each in (NUTS_FORMS if form == "nuts" else [form])]


def against_nuts(
    names: Sequence[str],
    forms: Sequence[str],
    data: Path,
    results: Path,
    seeds: int,
    store: str,
    seed: int,
    **options: Any,
) -> Json:
    """`lf.Rows` beside NumPyro's NUTS, both with their defaults, and each run in a new process.

    This needs the extra `mixing`. Tables that `data` lacks in data/real and data/process come from its
    packages. NUTS always takes all cores.
    """

    def one(name: str, form: str, seed: int) -> Json:
        exact = reference(name, data, results)
        if form in NUTS_FORMS:
            summary, costs = run_nuts(name, data, form=NUTS_FORMS[form], seed=seed)
        else:
            summary, costs = run_ours(
                name, data, f"{store}/{name}-{form}-{seed}", form=form, seed=seed, **options
            )
        scalars = summary.loc[exact.index]
        # A scalar that never moved has no ESS, and counts as the worst.
        ess = scalars["ess"].fillna(0)
        mixing = {
            "r_hat": scalars["r_hat"].fillna(float("inf")).max(),
            "ess": ess.min(),
            "slowest": ess.idxmin(),
            "ess_per_second": ess.min() / costs["wall_seconds"],
        }
        return {"model": name, "form": form, "seed": seed} | accuracy(summary, exact) | mixing | costs

    runs = [
        once(results / f"{name}-{form}-{each}.json", partial(one, name, form, each))
        for each, name in itertools.product(range(seed, seed + seeds), names or MODELS)
        for form in _forms_to_run(name, forms or FORMS)
    ]
    return {"runs": runs} | (overview(runs) if runs else {})
