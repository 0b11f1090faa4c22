"""One run of NumPyro's NUTS, as a program of its own, so that its whole process can be timed."""

import itertools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS, init_to_median, init_to_uniform

from benchmarks.aliases import Arrays
from benchmarks.mixing.numpyro_models import model_and_table

CHAINS = 4


def scalar_names(model: Callable[[], None], table: Arrays) -> dict[str, list[str]]:
    """Name the scalars of each parameter as `lf.Run.summary` does."""

    def trace_once() -> None:
        started = numpyro.handlers.substitute(numpyro.handlers.seed(model, 0), substitute_fn=init_to_uniform)
        for name, site in numpyro.handlers.trace(started).get_trace().items():
            if site["type"] == "plate" or site.get("is_observed") or name.endswith("_z"):
                continue
            axes: list[Any] = [np.unique(table[plate.name]) for plate in site["cond_indep_stack"]]
            axes += map(range, site["value"].shape[len(axes) :])
            labels = (", ".join(map(str, each)) for each in itertools.product(*axes))
            names[name] = [f"{name}[{label}]" for label in labels] if axes else [name]

    names: dict[str, list[str]] = {}
    jax.eval_shape(trace_once)  # Only shapes are needed, and this compiles nothing.
    return names


@click.command()
@click.argument("name")
@click.option("--form", required=True)
@click.option("--data", type=Path)
@click.option("--seed", default=0)
@click.option("--draws", default=1000)
@click.option("--acceptance", default=0.8)
@click.option("--start", type=click.Choice(["uniform", "median"]), default="uniform")
@click.option("--npy", required=True, type=Path, help="The draws go here, as (chains, draws, scalars).")
@click.option("--json", "json_file", required=True, type=Path)
def main(
    name: str,
    form: str,
    data: Path | None,
    seed: int,
    draws: int,
    acceptance: float,
    start: str,
    npy: Path,
    json_file: Path,
) -> None:
    """The defaults are NumPyro's, in double precision. The chains run in parallel, on all cores."""
    numpyro.enable_x64()
    numpyro.set_host_device_count(CHAINS)
    model, table = model_and_table(name, form, data)
    strategy = {"uniform": init_to_uniform, "median": init_to_median}[start]
    kernel = NUTS(model, target_accept_prob=acceptance, init_strategy=strategy)
    chains = MCMC(kernel, num_warmup=1000, num_samples=draws, num_chains=CHAINS, progress_bar=False)
    chains.run(jax.random.key(seed))
    values, names = chains.get_samples(group_by_chain=True), scalar_names(model, table)
    np.save(npy, np.concatenate([np.asarray(values[each]).reshape(CHAINS, draws, -1) for each in names], -1))
    results = {
        "parameter": list(itertools.chain(*names.values())),
        "divergences": int(np.asarray(chains.get_extra_fields()["diverging"]).sum()),
    }
    json_file.write_text(json.dumps(results), encoding="utf-8")


if __name__ == "__main__":
    main()
