"""`sample` and `importance_abc` share these settings, and these ways to obtain simulations."""

import os
from dataclasses import replace
from numbers import Number
from typing import Any

from lfgibbs_ray.api.inputs import read_simulations
from lfgibbs_ray.api.run import Run
from lfgibbs_ray.arrays import Json, row_count
from lfgibbs_ray.errors import Error, one_of, positive_number, whole_number
from lfgibbs_ray.pipeline.lending import with_donors_categories
from lfgibbs_ray.pipeline.manifest import DifferentRun
from lfgibbs_ray.pipeline.run import Call
from lfgibbs_ray.routes.choice import with_budget
from lfgibbs_ray.store.backend import Address
from lfgibbs_ray.store.keys import Part
from lfgibbs_ray.store.run_store import RunStore


def common_settings(seed: Any, on_error: Any, timeout: Any, shard_size: Any) -> dict[str, Any]:
    one_of("on_error", on_error, ("raise", "skip"))
    return {
        "seed": whole_number("seed", seed, 0),
        "on_error": on_error,
        "timeout": None if timeout is None else positive_number("timeout", timeout),
        "shard_size": None if shard_size is None else whole_number("shard_size", shard_size),
    }


def with_simulations(call: Call, simulations: Any, rounds: int | None = None) -> Call:
    """Fill in the source of the simulations: a count, a dict of arrays, or a finished run."""
    problem, settings, route = call.problem, call.problem.settings, call.problem.route
    if isinstance(simulations, Number | None):
        settings = route.budget(problem, simulations, rounds, RunStore(call.store))
        return replace(call, problem=with_budget(problem, settings))
    borrowed = isinstance(simulations, Run | str | os.PathLike)
    if problem.graph.dynamics:
        raise Error("With lf.Process, simulations is a number of rows. Another run's cannot be reused.")
    if problem.graph.table and not borrowed:
        raise Error(
            "With lf.Rows, simulations is a number of rows, or a finished run whose density is reused."
        )
    if settings.rounds > 1:
        raise Error("rounds needs new simulations. Give `simulations` as a number.")
    if borrowed:
        donor, manifest = _donor(call, simulations)
        problem = replace(problem, graph=with_donors_categories(problem.graph, manifest))
        settings = route.borrowed_budget(problem, donor, manifest)
        return replace(call, donor=donor, problem=with_budget(problem, settings))
    if not hasattr(simulations, "keys") or settings.separate_simulations:
        raise Error(
            "simulations must be a number, a finished run or its store, or one dict of arrays that all "
            "data sets share."
        )
    supplied, warnings = read_simulations(simulations, problem.graph, problem.proposal, problem.observed)
    problem = with_budget(problem, replace(settings, simulations=row_count(supplied)))
    return replace(call, supplied=supplied, warnings=tuple(warnings), problem=problem)


def _donor(call: Call, run: Run | str | os.PathLike[str]) -> tuple[Address, Json]:
    """Return the address and manifest of a run whose simulations are to be reused, if it can lend them."""
    donor = Address.of(run.store if isinstance(run, Run) else run)
    manifest = RunStore(donor).existing_manifest()
    has_simulations = manifest["settings"]["simulations"] or "rows" in manifest
    if donor == call.store or not Run(donor.url).finished or not has_simulations:
        message = (
            f"To lend its simulations, {donor} must be another store, with a finished run that has some."
        )
        raise DifferentRun(message, donor.url) if donor == call.store else Error(message)
    if Part.TIMETABLE in manifest["model"].get("links", ()):
        raise Error(f"The run in {donor} is of an lf.Process, whose simulations cannot be reused.")
    if ("rows" in manifest) != bool(call.problem.graph.table):
        raise Error(f"The run in {donor} cannot be reused: only one of the two simulators is an lf.Rows.")
    return donor, manifest
