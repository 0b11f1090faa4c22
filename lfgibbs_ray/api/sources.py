"""What `sample` and `importance_abc` share: their common settings, and where simulations come from."""

import os
from dataclasses import replace
from numbers import Number
from typing import Any

from lfgibbs_ray.api.inputs import read_table
from lfgibbs_ray.api.run import Run
from lfgibbs_ray.arrays import row_count
from lfgibbs_ray.errors import Error, one_of, positive_number, whole_number
from lfgibbs_ray.pipeline.run import Call
from lfgibbs_ray.store.backend import Address
from lfgibbs_ray.store.run_store import RunStore


def common_settings(seed: Any, on_error: Any, timeout: Any, shard_size: Any) -> dict[str, Any]:
    one_of("on_error", on_error, ("raise", "skip"))
    return {
        "seed": whole_number("seed", seed, 0),
        "on_error": on_error,
        "timeout": None if timeout is None else positive_number("timeout", timeout),
        "shard_size": None if shard_size is None else whole_number("shard_size", shard_size),
    }


def with_simulations(call: Call, simulations: Any) -> Call:
    """Fill in the source of the simulations: a count, a table, or a finished run."""
    problem, settings = call.problem, call.problem.settings
    if isinstance(simulations, Number):
        needed = problem.needs_simulations
        if problem.graph.simulator is None:
            raise Error("The model has no simulator. Give it one, or pass a table as `simulations`.")
        count = whole_number("simulations", simulations, 20 * settings.rounds if needed else 0)
        return replace(
            call, problem=replace(problem, settings=replace(settings, simulations=count if needed else 0))
        )
    if settings.rounds > 1:
        raise Error("rounds needs new simulations. Give `simulations` as a number.")
    if isinstance(simulations, Run | str | os.PathLike):
        donor = Address.of(simulations.store if isinstance(simulations, Run) else simulations)
        theirs = RunStore(donor).existing_manifest()
        if donor == call.store or not Run(donor.url).finished or not theirs["settings"]["simulations"]:
            raise Error(
                f"To lend its simulations, {donor} must be another store, with a finished run that has some."
            )
        tables = theirs["grid"]["datasets"] if theirs["settings"]["separate_simulations"] else 1
        if tables != problem.tables:
            raise Error(
                f"{donor} has {tables} tables of simulations, but {problem.tables} are needed. Check "
                "separate_simulations."
            )
        taken = {name: theirs["settings"][name] for name in ("simulations", "rounds", "on_error", "timeout")}
        return replace(call, donor=donor, problem=replace(problem, settings=replace(settings, **taken)))
    if not hasattr(simulations, "keys") or settings.separate_simulations:
        raise Error(
            "simulations must be a number, a finished run or its store, or one dict of arrays that all "
            "data sets share."
        )
    table, warnings = read_table(simulations, problem.graph, problem.proposal, problem.observed)
    settings = replace(settings, simulations=row_count(table))
    return replace(call, table=table, warnings=tuple(warnings), problem=replace(problem, settings=settings))
