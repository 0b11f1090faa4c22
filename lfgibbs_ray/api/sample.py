"""`lf.sample` checks its arguments, states them as a problem, and hands that to the pipeline."""

import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any

from lfgibbs_ray.api.default_store import Connection, in_store
from lfgibbs_ray.api.inputs import read_initial
from lfgibbs_ray.api.reading import graph_for
from lfgibbs_ray.api.run import Run, announce
from lfgibbs_ray.api.sources import common_settings, with_simulations
from lfgibbs_ray.errors import Error, one_of, whole_number
from lfgibbs_ray.executors.session import executor_at
from lfgibbs_ray.model.coordinates import MOVABLE_JOINT_FAMILIES
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.model import Model, graph_of
from lfgibbs_ray.model.observed import read_observed
from lfgibbs_ray.pipeline.checks import CHECKS, run_checks
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.run import Call, run_call
from lfgibbs_ray.pipeline.settings import Settings
from lfgibbs_ray.routes.choice import route_for
from lfgibbs_ray.routes.regressions.route import can_adapt
from lfgibbs_ray.simulation.proposal import can_be_boxed, read_proposal
from lfgibbs_ray.store.backend import Address
from lfgibbs_ray.store.run_store import RunStore
from lfgibbs_ray.updates.custom import CustomSweep
from lfgibbs_ray.updates.protocols import Declaration
from lfgibbs_ray.updates.sweep import check_updates


def sample(
    model: Model,
    observed: Any,
    *,
    store: str | os.PathLike[str] | None = None,
    simulations: int | Mapping[str, Any] | Run | str | os.PathLike[str] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 300,
    thin: int = 1,
    seed: int = 0,
    updates: Sequence[Declaration] | CustomSweep | None = None,
    rounds: int | None = None,
    proposal: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    separate_simulations: bool = False,
    checks: Sequence[str] = (),
    calibration_datasets: int = 200,
    on_error: str = "raise",
    timeout: float | None = None,
    shard_size: int | None = None,
    block_size: int | None = None,
    serving: str = "auto",
    cpus: int | None = None,
    address: str | None = None,
    progress: bool = True,
    metadata: Mapping[str, Any] | None = None,
    compact: bool = False,
) -> Run:
    """Sample the posterior of `model` given the `observed` summaries, or resume doing so.

    Args:
        observed: A dict of summaries, or a list of them for an ensemble of data sets. With `lf.Rows` or
            `lf.Process`, its table or a dict of the outputs.
        store: A folder or an `s3://` URL. The same call on the same store resumes it. By default it is
            `lfgibbs.zarr`, or `lfgibbs-2.zarr` and so on where that holds another run.
        simulations: The most to run, over all rounds: by default 10,000. With a table, the most rows to
            simulate: by default 1 million or more. A larger number on a finished store goes on with more
            rounds, and the finished result stands until the new one is complete. Or a dict of arrays that
            holds parameters and summaries, batch axis first. Or a finished run, whose simulations are then
            reused, and its fits where they hold.
        draws: Kept per chain, after `warmup` sweeps and one in every `thin`. A larger total extends a run.
        updates: The sweep, in order. Whatever it leaves out is chosen automatically.
        rounds: Each round after the first simulates only where the posterior was found to be. By default as
            many as it takes to settle, up to 8. An ensemble, a `proposal` or a spelled-out regression
            gets one.
        proposal: Distributions, written like priors, to simulate from in their place.
        initial: Starting values, for all chains or for each. The rest start from an ABC sample.
        separate_simulations: Give each data set of an ensemble its own simulations and fits.
        checks: Any of "calibration" (on `calibration_datasets` data sets), "predictive" and "order".
        on_error: "skip" counts a simulation that raises, crashes or exceeds `timeout` seconds as failed.
        shard_size: Simulations per task.
        block_size: Chains times data sets per chain actor.
        serving: Draw from fits in conditional "actors", or from "copies" of them. "auto" serves XGBoost,
            scikit-learn, your own families and any large fit, and copies the rest.
        cpus: The most CPUs to use. Like `serving` and `address`, it does not change the draws.
        address: A Ray cluster's, or "inline" to work in this process; see `ray_session`.
        metadata: Anything JSON can hold, kept in `run.info`.
        compact: For a smaller store. Draws keep 7 digits, and `separate_simulations` are made again when
            they are needed, in place of being stored.
    """
    graph, custom = graph_of(model), updates if isinstance(updates, CustomSweep) else None
    one_of("serving", serving, ("auto", "actors", "copies"))
    checks = [checks] if isinstance(checks, str) else list(checks)
    for check in checks:
        one_of("Each of checks", check, CHECKS)
    settings = Settings(
        simulations=0,
        rounds=1 if rounds is None else whole_number("rounds", rounds),
        chains=whole_number("chains", chains),
        draws=whole_number("draws", draws),
        warmup=whole_number("warmup", warmup, 0),
        thin=whole_number("thin", thin),
        compact=True if compact else None,
        separate_simulations=bool(separate_simulations),
        block_size=None if block_size is None else whole_number("block_size", block_size),
        **common_settings(seed, on_error, timeout, shard_size),
    )

    @cache
    def problem_on(graph: Graph) -> Problem:
        return Problem(
            graph,
            read_observed(observed, graph, missing_allowed=bool(custom)),
            settings,
            check_updates(graph, () if custom or updates is None else updates),
            read_proposal(graph, proposal),
            read_initial(initial, graph, settings.chains),
            model.reproducible,
            custom,
            route=route_for(graph, custom),
        )

    _check_combination(problem := problem_on(graph), checks)
    count = whole_number("calibration_datasets", calibration_datasets, 20)

    def attempt(place: str | os.PathLike[str], connection: Connection) -> None:
        call = Call(
            problem_on(graph_for(model, RunStore(Address.of(place)).manifest())),
            Address.of(place),
            serving=serving,
            progress=progress,
            metadata=dict(metadata or {}),
            named=store is not None,
        )
        call = with_simulations(call, simulations, rounds and settings.rounds)
        run_call(call, connection, partial(run_checks, call, checks, count) if checks else None)

    run = Run(in_store(store, "lfgibbs", executor_at(cpus, address), attempt))
    run._model = model
    if run._manifest.get("literal") and run.finished:  # An earlier release may have finished it.
        with suppress(Error, OSError):  # The store may be one that cannot be written.
            warnings = graph_for(model, run._manifest).order_notes.warnings
            run.add_warnings([warning.text for warning in warnings if warning.text not in run.warnings])
    elif progress:
        for change in graph.order_notes.changes:
            print(change, file=sys.stderr)
    if progress and (problem.automatic or graph.table):
        print(run.plan, file=sys.stderr)
    announce(run.warnings)
    if progress and not run.warnings:
        print(f"Verdict: {run.verdict}", file=sys.stderr)
    return run


def _check_combination(problem: Problem, checks: Sequence[str]) -> None:
    settings = problem.settings
    if problem.graph.table:
        _check_rows(problem, checks)
        return
    if problem.custom and (checks or problem.initial or settings.rounds > 1 or settings.separate_simulations):
        raise Error("A custom sweep takes no checks, initial, rounds or separate_simulations.")
    if settings.separate_simulations and (
        problem.automatic or settings.rounds > 1 or "calibration" in checks
    ):
        raise Error(
            "separate_simulations needs every regression spelled out in `updates`, one round, and no "
            "calibration check."
        )
    if settings.rounds > 1 and (problem.proposal or not problem.route.needs_simulations(problem)):
        raise Error(
            "rounds chooses proposals for learned conditionals. It needs a regression, and no `proposal`."
        )
    priors = problem.graph.priors.values()
    if settings.rounds > 1 and not can_adapt(problem) and not any(map(can_be_boxed, priors)):
        raise Error(
            "rounds narrows continuous priors that have no parents and are not multivariate. This model has "
            "none: use one round."
        )
    if problem.graph.simulator is None and {"calibration", "predictive"} & set(checks):
        raise Error("The calibration and predictive checks need the model's simulator.")


def _check_rows(problem: Problem, checks: Sequence[str]) -> None:
    if problem.graph.dynamics and (
        problem.observed.ensemble or problem.settings.timeout or "order" in checks
    ):
        raise Error(
            "lf.Process takes one table, no timeout and no order check. For several data sets, run each by "
            "itself."
        )
    refused = [type(update).__name__ for update in problem.updates if not update.exact]
    if problem.custom or refused:
        raise Error(
            f"{refused[0] if refused else 'CustomSweep'} needs simulations of a whole data set, but lf.Rows "
            "simulates single rows. With it, updates can only be lf.Exact, or a kind of your own that needs "
            "none. The learned row density moves all other parameters."
        )
    if problem.proposal or problem.settings.separate_simulations or "calibration" in checks:
        raise Error(
            "lf.Rows chooses its own proposals, so it takes no proposal, separate_simulations or "
            "calibration check."
        )
    exact = {name for update in problem.updates for name in update.targets}
    if exact == set(problem.graph.priors):
        raise Error(
            "Every parameter has an exact update, so there is nothing to learn. Leave one to lf.Rows."
        )
    for prior in problem.graph.priors.values():
        if prior.joint and prior.family not in MOVABLE_JOINT_FAMILIES and prior.name not in exact:
            raise Error(
                f"{prior.name!r} has a {prior.family} prior, whose constraints no move here keeps. Derive "
                "it from unconstrained parameters, or give it an lf.Exact update."
            )
