"""A trial of the user's code before any work: its shapes, its randomness, and its fingerprint."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Json, Rng, row_count, take_rows
from lfgibbs_ray.auto.plan import check_learnable
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.model import OneAtATime
from lfgibbs_ray.model.observed import match_summaries
from lfgibbs_ray.model.schema import Schema, Shapes, Variable
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.prediction.statistics import averages_rows
from lfgibbs_ray.simulation.isolation import isolated
from lfgibbs_ray.simulation.noise import CALLS_IN_ALL, OWN_GENERATOR, Findings, check_noise, equal
from lfgibbs_ray.simulation.proposal import Proposal
from lfgibbs_ray.simulation.rows import draw_parents, from_prior
from lfgibbs_ray.simulation.simulator import valid_rows
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream

SIMULATOR = "the simulator"
_ROWS_DRAWN, _ROWS_TRIED = 400, 9


@dataclass(frozen=True)
class Trial:
    schema: Schema
    example: Arrays
    fingerprint: Json
    warnings: list[str]
    parents: Arrays = field(default_factory=dict)  # with lf.Rows, those that the simulator was tried on


def _stream(*keys: int | str) -> Rng:
    """The same for every seed, so that runs with different seeds can be compared."""
    return stream(0, Stage.TRIAL, *keys)


def digest(values: Array) -> list[float]:
    """A few numbers that any change moves, but rounding hardly does."""
    values = np.ravel(values).astype(float)
    usable = np.isfinite(values) & (values != 0)
    sizes = np.log(np.abs(np.where(usable, values, 1)))
    features = np.stack([sizes, np.where(usable, np.sign(values), 0), np.isfinite(values)])
    weights = np.random.default_rng(0).uniform(0.5, 1.5, len(values))
    return [float(len(values)), *(features @ weights / np.sqrt(max(len(values), 1))).tolist()]


def same_digest(a: list[float] | None, b: list[float] | None) -> bool:
    return a is not None and b is not None and bool(np.allclose(a, b, rtol=1e-12, atol=1e-8))


def same_numbers(made: Array, stored: Array) -> bool:
    """Up to another processor's rounding, column by column.

    Values that are not finite all count as missing.
    """
    if made.shape != stored.shape or ((finite := np.isfinite(stored)) != np.isfinite(made)).any():
        return False
    with np.errstate(all="ignore"):
        known = np.where(finite, stored, 0)
        gaps, spread = np.abs(np.where(finite, made, 0) - known), np.ptp(known, axis=0) if len(known) else 0
    # The second bound is what shows a change in values that lie close together, far from 0.
    return bool(
        (
            gaps <= 1e-12 * spread + np.minimum(1e-6 * np.abs(known), 1e-3 * spread + 1e-15 * np.abs(known))
        ).all()
    )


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


def _simulate(
    load: Callable[[], Problem], problem: Problem, isolate: bool
) -> tuple[Arrays, Shapes, list[str]]:
    """Rows of parameters and summaries, the summaries' shapes, and doubts about the simulator."""
    many = problem.graph.trial_sizes[1]
    shapes = problem.simulator.shapes(
        partial(_stream, "first"), partial(_parameters, problem), isolate=isolate
    )
    return _checked(load, problem, _parameters(problem, many), shapes, isolate)


def _across_rows(graph: Graph, parents: Arrays) -> list[str]:
    """The simulator of a row is given any rows at all, so a mean over them is not the table's."""
    simulator = graph.simulator
    if not (graph.table and simulator) or isinstance(simulator.function, OneAtATime):
        return []
    if not averages_rows(partial(simulator.function, _stream("across rows")), take_rows(parents, slice(2))):
        return []
    return [
        "The simulator takes a mean, a spread or a quantile across the rows that it is given. Those are "
        "any rows at all, and not the table, so the posterior and the predictions are wrong. Move that "
        "into `derived`."
    ]


def _checked(
    load: Callable[[], Problem], problem: Problem, parameters: Arrays, shapes: Shapes, isolate: bool
) -> tuple[Arrays, Shapes, list[str]]:
    few = problem.graph.trial_sizes[0]

    def run(copy: Problem) -> Arrays:
        return copy.simulator.run(partial(_stream, "second"), parameters, shapes, isolate=isolate).summaries

    summaries, doubts = run(problem), []
    # A child process would forget whatever state the simulator keeps between calls.
    forked = isolate or problem.settings.timeout
    if not problem.reproducible:
        doubts.append(
            "The simulator is declared not reproducible, so a resume cannot tell whether it has changed."
        )
    elif not equal(summaries, run(problem)):
        raise Error(
            "The simulator gave two results for the same `rng` and parameters, so shards may repeat their "
            f"noise. {OWN_GENERATOR} If it cannot be seeded at all, declare lf.Model(..., "
            "reproducible=False)."
        )
    valid = np.flatnonzero(valid_rows(summaries.values()))
    if len(valid):
        working = take_rows(parameters, np.resize(valid, few))
        timeout = problem.settings.timeout and CALLS_IN_ALL * few * problem.settings.timeout

        def check(_: int) -> Findings:
            found = check_noise(lambda: load().simulator.graph, working, problem.reproducible)
            return found._replace(doubts=(*found.doubts, *_across_rows(load().graph, working)))

        (found,) = isolated(check, 1, timeout) if forked else [check(0)]
        if isinstance(found, Findings):
            if found.refusal:
                raise Error(found.refusal)
            doubts += found.doubts
    return parameters | summaries, shapes, doubts


def _priors_and_derived(graph: Graph, observed: Arrays) -> tuple[Arrays, Arrays]:
    """A few draws of an `lf.Rows` model, and what its priors and derived values give for them."""
    rows = graph.trial_sizes[1]
    with np.errstate(all="ignore"):
        example = graph.draw(_stream("parameters"), rows)
        densities = {
            name: prior.given(example, rows).log_density(example[name])
            for name, prior in graph.priors.items()
        }
    results = {
        f"the prior of {name!r}": np.r_[example[name].ravel(), densities[name].ravel()] for name in densities
    }
    example |= take_rows(observed, np.zeros(rows, int))
    derived = graph.scope.with_derived(example, graph.scope.derived)
    return example, results | {f"the derived value {name!r}": derived[name] for name in graph.scope.derived}


def row_fingerprint(problem: Problem, parents: Arrays) -> Json:
    """The part of a trial's fingerprint that belongs to the model. `parents` are those of that trial."""
    graph = problem.graph
    assert graph.table is not None
    results = _priors_and_derived(graph, problem.observed.values)[1]
    if problem.reproducible:
        shapes = Shapes(dict.fromkeys(graph.table.outputs, ()))
        made = problem.simulator.run(partial(_stream, "second"), parents, shapes).summaries
        results[SIMULATOR] = np.concatenate([made[name] for name in graph.table.outputs])
    return {label: digest(result) for label, result in results.items()}


def row_trial(load: Callable[[], Problem], problem: Problem, parents: Arrays | None, isolate: bool) -> Trial:
    """`parents` are those of another run's trial, where its density is to be reused."""
    graph, observed, rng = problem.graph, problem.observed.values, _stream("parents")
    table = graph.table
    assert table is not None
    example, results = _priors_and_derived(graph, observed)
    if parents is None:
        parents = draw_parents(
            graph, observed, partial(from_prior, graph, problem.observed.count, rng), rng, _ROWS_DRAWN
        )
        if not row_count(parents):
            raise Error(
                f"Some of {quoted(graph.parents)} is NaN or infinite in every row tried. Check the derived "
                "values."
            )
        parents = take_rows(parents, np.linspace(0, row_count(parents) - 1, _ROWS_TRIED).astype(int))
    tried, shapes, doubts = _checked(
        load, problem, parents, Shapes(dict.fromkeys(table.outputs, ())), isolate
    )
    if problem.reproducible:
        results[SIMULATOR] = np.concatenate([tried[name] for name in table.outputs])
    variables = [Variable(name, shape) for name, shape in graph.parent_shapes.items()]
    schema = Schema((*variables, *(Variable(name, (), summary=True) for name in shapes)))
    seed_global_state(_stream("updates"))
    results |= problem.sweep(schema, example).trial(_stream("updates"), example)
    digests = {label: digest(result) for label, result in results.items()}
    return Trial(schema, example, digests, doubts + graph.doubts(), parents)


def run_trial(load: Callable[[], Problem], inputs: Arrays | None, isolate: bool) -> Trial:
    problem = load()
    return problem.route.trial(load, problem, inputs, isolate)


def whole_data_trial(
    load: Callable[[], Problem], problem: Problem, supplied: Arrays | None, isolate: bool
) -> Trial:
    """`supplied` holds a few simulations that the user brought. With them, the simulator is not run."""
    graph, results = problem.graph, {}
    for role, sources in (("prior", graph.priors), ("proposal", problem.proposal)):
        values: Arrays = {}
        for name, source in sources.items():
            values[name] = source.draw(_stream(name), values, 64)
            if role == "prior" or source is not graph.priors[name]:
                density = source.given(values, 64).log_density(values[name])
                results[f"the {role} of {name!r}"] = np.r_[values[name].ravel(), density.ravel()]
    if supplied is None:
        example, shapes, doubts = _simulate(load, problem, isolate)
        if problem.reproducible:
            results[SIMULATOR] = np.concatenate([example[name].ravel() for name in sorted(shapes)])
    else:
        example, doubts = supplied, []
        shapes = Shapes(
            {name: value.shape[1:] for name, value in supplied.items() if name not in graph.priors}
        )
    doubts += graph.doubts() if problem.route.samples_the_model else []
    schema = build_schema(graph, shapes)
    derived = graph.scope.with_derived(example, graph.scope.derived)
    results |= {f"the derived value {name!r}": derived[name] for name in graph.scope.derived}
    observed = match_summaries(problem.observed, schema).values if problem.route.samples_the_model else {}
    rows, valid = graph.trial_sizes[1], np.flatnonzero(valid_rows(example[name] for name in shapes))
    example = take_rows(example, np.resize(valid if len(valid) else [0], rows))
    if not len(valid):
        example |= take_rows(observed, np.zeros(rows, int))
    check_learnable(graph, schema, problem.automatic)
    seed_global_state(_stream("updates"))
    results |= problem.sweep(schema, example).trial(_stream("updates"), example)
    return Trial(schema, example, {label: digest(result) for label, result in results.items()}, doubts)
