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
from benchmarks.mixing.reference import LONG_RUNS, reference

FORMS = ("exact", "simulator", "nuts")

# The second form of NUTS is given up after so many times the first one's time.
_PATIENCE = 3


def against_nuts(
    names: Sequence[str],
    forms: Sequence[str],
    data: Path | None,
    results: Path,
    seeds: int,
    store: str,
    seed: int,
    **options: Any,
) -> Json:
    """`lf.Rows` beside NumPyro's NUTS, both with their defaults, and each run in a new process.

    This needs the extra `mixing`, whose packages hold the tables. NUTS always takes all cores.
    The first seed tries both its forms, and the others the better one.
    """

    def scored(name: str, form: str, seed: int, most_seconds: float | None) -> Json:
        exact = reference(name, data, results)
        if form in NUTS_FORMS:
            try:
                summary, costs = run_nuts(
                    name, data, form=NUTS_FORMS[form], seed=seed, most_seconds=most_seconds
                )
            except TimeoutError:
                return {}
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

    def one(name: str, form: str, seed: int, most_seconds: float | None = None) -> Json:
        return once(results / f"{name}-{form}-{seed}.json", partial(scored, name, form, seed, most_seconds))

    def of_nuts(name: str, its_seed: int) -> list[Json]:
        likelier = "non-centred" if LONG_RUNS[name].form == "non-centred" else "centred"
        first_form, second_form = sorted(NUTS_FORMS, key=lambda form: NUTS_FORMS[form] != likelier)
        first = one(name, first_form, seed)
        second = one(name, second_form, seed, _PATIENCE * first["wall_seconds"])
        finished = [first, second] if second else [first]
        if its_seed == seed:
            return finished
        return [one(name, max(finished, key=lambda run: run["ess_per_second"])["form"], its_seed)]

    runs = []
    for each, name, form in itertools.product(range(seed, seed + seeds), names or MODELS, FORMS):
        if form in (forms or FORMS) and (form == "simulator" or name not in UNDERIVED):
            runs += of_nuts(name, each) if form == "nuts" else [one(name, form, each)]
    return {"runs": runs} | (overview(runs) if runs else {})
