"""The user's code is tried before any work, so that a mistake costs seconds and leaves no store.

The trial learns the shapes of the summaries, checks the simulator's randomness, and takes a fingerprint.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Arrays, Json, Rng, row_count, take_rows
from lfgibbs_ray.auto.plan import check_learnable
from lfgibbs_ray.density.exact import ExactDensity
from lfgibbs_ray.diagnostics.model import AVERAGES_ROWS, NOT_REPRODUCIBLE
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.observed import match_summaries
from lfgibbs_ray.model.one_at_a_time import OneAtATime
from lfgibbs_ray.model.schema import Schema, Shapes, Variable
from lfgibbs_ray.notes import ExactOutputs, Finding
from lfgibbs_ray.pipeline.exact_outputs import (
    across_rows,
    find_exact,
    observed_densities,
    require_possible,
    unrelated_draws,
)
from lfgibbs_ray.pipeline.fingerprint import SIMULATOR, digest
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.prediction.statistics import averages_rows
from lfgibbs_ray.simulation.isolation import isolated
from lfgibbs_ray.simulation.noise import CALLS_IN_ALL, OWN_GENERATOR, NoiseCheck, check_noise, equal
from lfgibbs_ray.simulation.proposal import Proposal
from lfgibbs_ray.simulation.rows import draw_parents, from_prior, row_outputs
from lfgibbs_ray.simulation.simulator import valid_rows
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream
from lfgibbs_ray.store.keys import Part

# Many rows are drawn, since some may not be finite, but a slow simulator is tried on only a few.
_ROWS_DRAWN, _ROWS_TRIED = 400, 9


@dataclass(frozen=True)
class Trial:
    schema: Schema
    example: Arrays
    fingerprint: Json
    findings: list[Finding]
    parents: Arrays = field(default_factory=dict)  # With lf.Rows, the simulator was tried on these.
    exact: ExactOutputs = field(default_factory=ExactOutputs)


def _stream(*keys: int | str) -> Rng:
    """Return a stream that ignores the run's seed, so that runs with different seeds can be compared."""
    return stream(0, Stage.TRIAL, *keys)


def build_schema(graph: Graph, shapes: Shapes) -> Schema:
    if odd := [name for name in shapes if not isinstance(name, str) or name in graph.names or name == "rng"]:
        raise Error(f"The summary {quoted(odd)} needs another name: text that no parameter or covariate has.")
    for plate in graph.plates.values():
        for name in plate.members:
            if name not in shapes and name not in graph.priors:
                raise Error(
                    f"The plate {plate.name!r} lists {name!r}, which is none of the parameters "
                    f"{quoted(graph.priors)} or the summaries {quoted(shapes)}."
                )
            if name in shapes and shapes[name][:1] != (plate.size,):
                raise Error(
                    f"One simulation of the summary {name!r} has shape {shapes[name]}, but as a member of "
                    f"{plate.name!r} it was expected to start with ({plate.size},)."
                )
    if empty := [name for name, shape in shapes.items() if 0 in shape]:
        raise Error(f"The summary {quoted(empty)} is empty. Leave it out.")
    parameters = [Variable(name, prior.shape, prior.integer) for name, prior in graph.priors.items()]
    summaries = [Variable(name, shapes[name], summary=True) for name in sorted(shapes)]
    return Schema((*parameters, *summaries), shapes.axes)


def _parameters(problem: Problem, rows: int) -> Arrays:
    proposal = Proposal(problem.graph, problem.proposal)
    for tried in (rows, 100 * rows):
        if row_count(values := proposal.draw(_stream("parameters", rows), tried)) >= rows:
            return take_rows(values, slice(rows))
    raise Error("The proposal hardly ever draws values that the prior allows. Check its support.")


def _averages_rows(graph: Graph, parents: Arrays) -> bool:
    """The simulator of a row is given any rows at all, so a mean over them is not the table's."""
    simulator = graph.simulator
    if not (graph.table and simulator) or isinstance(simulator.function, OneAtATime):
        return False
    return averages_rows(partial(simulator.function, _stream("across rows")), take_rows(parents, slice(2)))


def _try_simulator(
    load: Callable[[], Problem], problem: Problem, parameters: Arrays, shapes: Shapes, isolate: bool
) -> tuple[Arrays, list[Finding]]:
    """Return the `parameters` with their summaries, and any findings about the simulator's noise."""

    def simulate() -> Arrays:
        streams = partial(_stream, "second")
        return problem.simulator.run(streams, parameters, shapes, isolate=isolate).summaries

    summaries, findings = simulate(), []
    if not problem.reproducible:
        findings.append(NOT_REPRODUCIBLE)
    elif not equal(summaries, simulate()):
        raise Error(
            "The simulator gave two results for the same `rng` and parameters, so shards may repeat their "
            f"noise. {OWN_GENERATOR} If it cannot be seeded at all, declare lf.Model(..., "
            "reproducible=False)."
        )
    if len(valid := np.flatnonzero(valid_rows(summaries.values()))):
        few = problem.graph.trial_sizes[0]
        working = take_rows(parameters, np.resize(valid, few))
        timeout = problem.settings.timeout and CALLS_IN_ALL * few * problem.settings.timeout

        def check(_: int) -> tuple[NoiseCheck, bool]:
            noise = check_noise(lambda: load().simulator.graph, working, problem.reproducible)
            return noise, _averages_rows(load().graph, working)

        # One child makes all the calls, since each would forget whatever state the simulator keeps.
        (checked,) = isolated(check, 1, timeout) if isolate or problem.settings.timeout else [check(0)]
        if type(checked) is tuple:  # Otherwise the child failed, which the run itself will report.
            noise, averages = checked
            if noise.refusal:
                raise Error(noise.refusal)
            findings += list(noise.findings) + [AVERAGES_ROWS] * averages
    return parameters | summaries, findings


def priors_and_derived(graph: Graph, observed: Arrays) -> tuple[Arrays, Arrays]:
    """Return a few draws of an `lf.Rows` model, and what its priors and derived values give for them."""
    rows = graph.trial_sizes[1]
    with np.errstate(all="ignore"):
        example = graph.draw(_stream("parameters"), rows)
        densities = {
            name: prior.given(example, rows).log_density(example[name])
            for name, prior in graph.priors.items()
        }
    results = {
        Part.PRIOR.of(name): np.r_[example[name].ravel(), densities[name].ravel()] for name in densities
    }
    example |= take_rows(observed, np.zeros(rows, int))
    derived = graph.scope.with_derived(example, graph.scope.derived)
    return example, results | {Part.DERIVED.of(name): derived[name] for name in graph.scope.derived}


def _exact_results(problem: Problem, example: Arrays, parents: Arrays) -> Arrays:
    """Return each exact output's log densities at the observed rows, and a few draws from it.

    The draws show a change even where the `example` rules out every row.
    """
    graph, families = problem.graph, problem.exact.families
    if not families:
        return {}
    assert graph.simulator is not None
    observed = take_rows(problem.observed.values, slice(1))
    densities = observed_densities(ExactDensity(graph, families), observed, example)
    with np.errstate(all="ignore"):
        copies = {name: value.copy() for name, value in parents.items()}
        draws = row_outputs(graph.simulator, tuple(families), _stream("second"), copies)
    return {
        Part.EXACT_DENSITY.of(name): np.r_[density.ravel(), draws[name]]
        for name, density in zip(families, densities, strict=True)
    }


def row_fingerprint(problem: Problem, parents: Arrays) -> Json:
    """Return the part of a trial's fingerprint that belongs to the model, on that trial's `parents`."""
    graph = problem.graph
    assert graph.table is not None
    example, results = priors_and_derived(graph, problem.observed.values)
    if problem.reproducible and (learned := graph.table.outputs_besides(problem.exact.families)):
        shapes = Shapes(dict.fromkeys(learned, ()))
        made = problem.simulator.run(partial(_stream, "second"), parents, shapes).summaries
        results[SIMULATOR] = np.concatenate([made[name] for name in learned])
    results |= _exact_results(problem, example, parents)
    return {part: digest(result) for part, result in results.items()}


def _parents_from_prior(problem: Problem) -> Arrays:
    graph, rng = problem.graph, _stream("parents")
    draw = partial(from_prior, graph, problem.observed.count, rng)
    if not row_count(parents := draw_parents(graph, problem.observed.values, draw, rng, _ROWS_DRAWN)):
        raise Error(
            f"Some of {quoted(graph.parents)} is NaN or infinite in every row tried. Check the derived "
            "values."
        )
    return parents


def row_trial(load: Callable[[], Problem], problem: Problem, parents: Arrays | None, isolate: bool) -> Trial:
    """Try an `lf.Rows` model. `parents` are those of another run's trial, if its density is to be reused."""
    graph, table = problem.graph, problem.graph.table
    assert table is not None
    example, results = priors_and_derived(graph, problem.observed.values)
    if parents is None:
        parents = _parents_from_prior(problem)
        parents = take_rows(parents, np.linspace(0, row_count(parents) - 1, _ROWS_TRIED).astype(int))
    exact = find_exact(problem, parents, partial(_parents_from_prior, problem), isolate)
    problem, warnings = replace(problem, exact=exact), graph.warnings() + across_rows(graph, exact, parents)
    if shapes := Shapes(dict.fromkeys(table.outputs_besides(exact.families), ())):
        tried, findings = _try_simulator(
            lambda: replace(load(), exact=exact), problem, parents, shapes, isolate
        )
        if problem.reproducible:
            results[SIMULATOR] = np.concatenate([tried[name] for name in shapes])
    else:
        findings = [AVERAGES_ROWS] * _averages_rows(graph, parents)
    if exact.families:
        require_possible(problem)
        results |= _exact_results(problem, example, parents)
        warnings += unrelated_draws(graph, exact.families, parents)
    variables = [Variable(name, shape) for name, shape in graph.parent_shapes.items()]
    schema = Schema((*variables, *(Variable(name, (), summary=True) for name in shapes)))
    seed_global_state(_stream("updates"))
    results |= problem.sweep(schema, example).trial(_stream("updates"), example)
    digests = {part: digest(result) for part, result in results.items()}
    return Trial(schema, example, digests, findings + warnings, parents, exact)


def run_trial(load: Callable[[], Problem], inputs: Arrays | None, isolate: bool) -> Trial:
    problem = load()
    return problem.route.trial(load, problem, inputs, isolate)


def whole_data_trial(
    load: Callable[[], Problem], problem: Problem, supplied: Arrays | None, isolate: bool
) -> Trial:
    """Try a model of whole data sets. If the user `supplied` simulations, the simulator is not run."""
    graph, results = problem.graph, {}
    for role, sources in ((Part.PRIOR, graph.priors), (Part.PROPOSAL, problem.proposal)):
        values: Arrays = {}
        for name, source in sources.items():
            values[name] = source.draw(_stream(name), values, 64)
            if role == Part.PRIOR or source is not graph.priors[name]:
                density = source.given(values, 64).log_density(values[name])
                results[role.of(name)] = np.r_[values[name].ravel(), density.ravel()]
    if supplied is None:
        draw = partial(_parameters, problem)
        shapes = problem.simulator.shapes(partial(_stream, "first"), draw, isolate=isolate)
        example, findings = _try_simulator(load, problem, draw(graph.trial_sizes[1]), shapes, isolate)
        if problem.reproducible:
            results[SIMULATOR] = np.concatenate([example[name].ravel() for name in sorted(shapes)])
    else:
        example, findings = supplied, []
        shapes = Shapes(
            {name: value.shape[1:] for name, value in supplied.items() if name not in graph.priors}
        )
    findings += graph.warnings() if problem.route.samples_the_model else []
    schema = build_schema(graph, shapes)
    derived = graph.scope.with_derived(example, graph.scope.derived)
    results |= {Part.DERIVED.of(name): derived[name] for name in graph.scope.derived}
    observed = match_summaries(problem.observed, schema).values if problem.route.samples_the_model else {}
    rows, valid = graph.trial_sizes[1], np.flatnonzero(valid_rows(example[name] for name in shapes))
    example = take_rows(example, np.resize(valid if len(valid) else [0], rows))
    if not len(valid):
        example |= take_rows(observed, np.zeros(rows, int))
    check_learnable(graph, schema, problem.automatic)
    seed_global_state(_stream("updates"))
    results |= problem.sweep(schema, example).trial(_stream("updates"), example)
    return Trial(schema, example, {part: digest(result) for part, result in results.items()}, findings)
