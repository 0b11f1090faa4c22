"""What `sample` and `importance_abc` share: their common settings, and where simulations come from."""

import os
from dataclasses import replace
from numbers import Number
from typing import Any

from lfgibbs_ray.api.inputs import read_table
from lfgibbs_ray.api.run import Run
from lfgibbs_ray.arrays import Json, row_count
from lfgibbs_ray.errors import Error, one_of, positive_number, whole_number
from lfgibbs_ray.pipeline.growth import as_stored
from lfgibbs_ray.pipeline.manifest import DifferentRun
from lfgibbs_ray.pipeline.run import Call
from lfgibbs_ray.pipeline.settings import adaptive_sizes, default_rows, with_row_budget
from lfgibbs_ray.store.backend import Address
from lfgibbs_ray.store.run_store import RunStore

_DEFAULT_SIMULATIONS, _FEWEST_ROWS = 10_000, 300
_LENT = ("simulations", "rounds", "sizes", "plain_start", "on_error", "timeout")


def common_settings(seed: Any, on_error: Any, timeout: Any, shard_size: Any) -> dict[str, Any]:
    one_of("on_error", on_error, ("raise", "skip"))
    return {
        "seed": whole_number("seed", seed, 0),
        "on_error": on_error,
        "timeout": None if timeout is None else positive_number("timeout", timeout),
        "shard_size": None if shard_size is None else whole_number("shard_size", shard_size),
    }


def with_simulations(call: Call, simulations: Any, rounds: int | None = None) -> Call:
    """Fill in the source of the simulations: a count, a table, or a finished run."""
    problem, settings = call.problem, call.problem.settings
    if problem.graph.table:
        return _for_rows(call, simulations, rounds)
    simulations = _DEFAULT_SIMULATIONS if simulations is None else simulations
    if isinstance(simulations, Number):
        needed = problem.needs_simulations
        if problem.graph.simulator is None:
            raise Error("The model has no simulator. Give it one, or pass a table as `simulations`.")
        count = whole_number("simulations", simulations, 20 * settings.rounds if needed else 0)
        settings = replace(settings, simulations=count if needed else 0)
        if problem.can_adapt:
            if len(sizes := adaptive_sizes(count, rounds)) > 1:
                settings = replace(settings, rounds=len(sizes), sizes=sizes)
            settings = as_stored(settings, RunStore(call.store), rounds)
        return replace(call, problem=replace(problem, settings=settings))
    if settings.rounds > 1:
        raise Error("rounds needs new simulations. Give `simulations` as a number.")
    if isinstance(simulations, Run | str | os.PathLike):
        donor, theirs = _donor(call, simulations)
        tables = theirs["grid"]["datasets"] if theirs["settings"]["separate_simulations"] else 1
        if tables != problem.tables:
            raise Error(
                f"{donor} has {tables} tables of simulations, but {problem.tables} are needed. Check "
                "separate_simulations."
            )
        if tables > 1 and (theirs["settings"].get("compact") or settings.compact):
            raise Error("A compact run keeps no separate simulations, so it neither lends nor borrows them.")
        taken = {name: theirs["settings"].get(name) for name in _LENT}
        return replace(call, donor=donor, problem=replace(problem, settings=replace(settings, **taken)))
    if not hasattr(simulations, "keys") or settings.separate_simulations:
        raise Error(
            "simulations must be a number, a finished run or its store, or one dict of arrays that all "
            "data sets share."
        )
    table, warnings = read_table(simulations, problem.graph, problem.proposal, problem.observed)
    settings = replace(settings, simulations=row_count(table))
    return replace(call, table=table, warnings=tuple(warnings), problem=replace(problem, settings=settings))


def _donor(call: Call, run: Run | str | os.PathLike[str]) -> tuple[Address, Json]:
    donor = Address.of(run.store if isinstance(run, Run) else run)
    theirs = RunStore(donor).existing_manifest()
    has_some = theirs["settings"]["simulations"] or "rows" in theirs
    if donor == call.store or not Run(donor.url).finished or not has_some:
        problem = (
            f"To lend its simulations, {donor} must be another store, with a finished run that has some."
        )
        raise DifferentRun(problem, donor.url) if donor == call.store else Error(problem)
    if ("rows" in theirs) != bool(call.problem.graph.table):
        raise Error(f"The run in {donor} cannot be reused: only one of the two simulators is an lf.Rows.")
    return donor, theirs


def _for_rows(call: Call, simulations: Any, rounds: int | None) -> Call:
    problem, table = call.problem, call.problem.graph.table
    assert table is not None
    if isinstance(simulations, Run | str | os.PathLike):
        if problem.settings.rounds > 1:
            raise Error("rounds needs new simulations. Give `simulations` as a number.")
        settings = replace(problem.settings, pilot_rows=0)
        return replace(call, donor=_donor(call, simulations)[0], problem=replace(problem, settings=settings))
    if not isinstance(simulations, Number | None):
        raise Error(
            "With lf.Rows, simulations is a number of rows, or a finished run whose density is reused."
        )
    count = default_rows(table.size) if simulations is None else simulations
    count = whole_number("simulations", count, max(_FEWEST_ROWS, 100 * (rounds or 1)))
    settings = as_stored(with_row_budget(problem.settings, count, rounds), RunStore(call.store), rounds)
    return replace(call, problem=replace(problem, settings=settings))
