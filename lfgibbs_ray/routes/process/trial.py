"""A process is played a few times before any work, and then each of its functions is tried by itself.

A whole series would hide a mistake in one function behind the noise of the others. So each gets the arguments
that it had in that play, and must draw new noise for every copy, and keep the copies apart.
"""

import copy
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Json, Rng, row_count, take_rows
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.dynamics import Dynamics
from lfgibbs_ray.model.functions import UserFunction
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.process_functions import SIZE, ProcessFunction
from lfgibbs_ray.model.row_distributions import drawn
from lfgibbs_ray.notes import Finding
from lfgibbs_ray.pipeline.fingerprint import SIMULATOR, digest
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.trial import priors_and_derived
from lfgibbs_ray.simulation.noise import check_noise, equal, random_state
from lfgibbs_ray.simulation.rows import output_numbers
from lfgibbs_ray.simulation.series import given_outputs, play
from lfgibbs_ray.simulation.series_shards import drawn_batch, dynamics_of
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream

_COPIES = 12
_SOLVER_ERROR = 2e-3  # A solver that adapts its steps to the batch may move a copy by this share.
_CALLS_TRIED = (0, 4)  # In the first call a state may be too plain to show a fault, as with one infection.


def _stream(*keys: int | str) -> Rng:
    return stream(0, Stage.TRIAL, "process", *keys)


@dataclass(frozen=True)
class _Recorded(ProcessFunction):
    calls: list[Arrays] = field(default_factory=list)

    def __call__(self, rng: Rng | None, available: Mapping[str, Array], count: int) -> Mapping[str, Any]:
        if len(self.calls) <= max(_CALLS_TRIED):
            self.calls.append(
                {"/copy": np.arange(count)} | {n: available[n] for n in self.names if n != SIZE}
            )
        return super().__call__(rng, available, count)


def _played(problem: Problem) -> tuple[Array, Dynamics]:
    """Return all the numbers of a few copies from the priors, and the functions with their first calls."""
    graph, rng = problem.graph.unreplayed, _stream("play")
    dynamics = copy.copy(dynamics_of(graph))
    for name in ("start", "step", "observe"):
        function = getattr(dynamics, name)
        setattr(dynamics, name, _Recorded(function.function, function.draws))
    with np.errstate(all="ignore"):
        rows = _COPIES * int(dynamics.table.timetable.lengths.max())
        batch = drawn_batch(graph, partial(graph.draw, rng), rng, rows)
    if not len(batch.series):
        raise Error("Some derived value is NaN or infinite in every series tried. Check the derived values.")
    seed_global_state(rng)
    known, strict = given_outputs(dynamics, problem.observed.values), problem.settings.on_error != "skip"
    played = play(dynamics, batch, known, rng, strict=strict, kept=dynamics.shapes)
    return np.concatenate(
        [x.ravel() for x in (*played.numbers(dynamics).values(), *played.kept.values())]
    ), dynamics


@dataclass(frozen=True)
class _Alone:
    """This calls one function as a simulator, and returns numbers with a batch axis."""

    dynamics: Dynamics
    function: ProcessFunction

    def __call__(self, rng: Rng, /, **arguments: Array) -> Arrays:
        count, table = row_count(arguments), self.dynamics.table
        if self.function is not self.dynamics.observe:
            return self.dynamics.returned_states(self.function, rng, arguments, count)
        returned = self.function(rng, arguments, count)
        outputs = {name: drawn(name, returned[name], count, rng) for name in table.outputs}
        return {name: np.asarray(output_numbers(name, y, table.labels), float) for name, y in outputs.items()}


class _OneFunction(Graph):
    """This is the model of one call, which holds only what `check_noise` needs."""

    def __init__(self, function: _Alone, names: tuple[str, ...]) -> None:
        self.simulator = UserFunction(function, names, function.function.function.role)
        self.simulated, self.covariates, self.plate_of, self.known_axes = names, {}, {}, []

    def simulator_arguments(self, parameters: Arrays) -> Arrays:
        return parameters


class _Tape(np.random.Generator):
    """A generator that notes its draws, or gives back those that an earlier one noted."""

    def __init__(self, earlier: list[tuple[list[Any], Any]] | None = None) -> None:
        super().__init__(np.random.PCG64(0))
        self.earlier, self.noted = earlier, list[tuple[list[Any], Any]]()

    def __getattribute__(self, name: str) -> Any:
        method = super().__getattribute__(name)
        if name.startswith("_") or not callable(method):
            return method

        def draw(*arguments: Any, **options: Any) -> Any:
            result = (
                method(*arguments, **options) if self.earlier is None else self.earlier[len(self.noted)][1]
            )
            self.noted.append((copy.deepcopy([*arguments, *options.values()]), copy.copy(result)))
            return copy.copy(result)

        return draw


def _mixes_copies(function: _Alone, arguments: Arrays) -> bool:
    """Tell whether some copies fare otherwise, under the same noise, when the others change."""
    count = row_count(arguments)
    half, first = count // 2, _Tape()
    # Whatever cannot be replayed shows nothing, as with a loop that draws for fewer and fewer copies.
    with suppress(Exception):
        before = function(first, **arguments)
        after = function(second := _Tape(first.noted), **take_rows(arguments, np.arange(count) % half))
        if all(np.shape(result)[:1] == (count,) for _, result in first.noted):
            pairs = [(before[name], after[name]) for name in before]
            for (one, _), (other, _) in zip(first.noted, second.noted, strict=False):
                pairs += [
                    pair
                    for pair in zip(one, other, strict=True)
                    if np.ndim(pair[0]) and len(pair[0]) == count
                ]
            return not all(np.allclose(a[:half], b[:half], _SOLVER_ERROR, equal_nan=True) for a, b in pairs)
    return False


def _require_no_noise(function: _Alone, arguments: Arrays) -> None:
    results, role = [], function.function.function.role
    for _ in range(2):
        seed_global_state(rng := _stream("quiet"))
        before = random_state(_stream("quiet"))
        results.append(function(rng, **arguments))
        if random_state(rng)[1:] != before[1:] or not equal(results[0], results[-1]):
            raise Error(
                f"{role} is random, but takes no `rng`. Make `rng` its first argument, and draw from it."
            )


def _findings(dynamics: Dynamics, reproducible: bool) -> Iterator[Finding]:
    for recorded in (dynamics.start, dynamics.step, dynamics.observe):
        assert isinstance(recorded, _Recorded)
        function, role = _Alone(dynamics, recorded), recorded.function.role
        calls = [
            recorded.calls[at]
            for at in sorted({min(at, len(recorded.calls) - 1) for at in _CALLS_TRIED} - {-1})
        ]
        for arguments in calls:
            if not recorded.draws:
                _require_no_noise(function, arguments)
                continue
            model = _OneFunction(function, tuple(arguments))
            noise = check_noise(
                partial(copy.copy, model), take_rows(arguments, np.zeros(5, int)), reproducible
            )
            if noise.refusal:
                remedy = (
                    " It can take `size`, the number of copies." if "share noise" in noise.refusal else ""
                )
                raise Error(f"{role} has a fault. {noise.refusal}{remedy}")
            yield from (finding for finding in noise.findings if finding.code != "no-noise")
        if any(_mixes_copies(function, arguments) for arguments in calls):
            yield Finding(
                "mixes-copies",
                f"{role} lets one copy of the process depend on the others that it is given. Those are any "
                "series at any parameters, so the posterior is wrong.",
                "Work on each element alone, and give sums an axis. Make places that affect each other one "
                "series, with a vector state.",
            )


def _fingerprinted(problem: Problem) -> tuple[Arrays, Json, Dynamics]:
    example, results = priors_and_derived(problem.graph, problem.observed.values)
    numbers, dynamics = _played(problem)
    if problem.reproducible:
        results[SIMULATOR] = numbers
    return example, {part: digest(result) for part, result in results.items()}, dynamics


def try_process(problem: Problem) -> tuple[Arrays, Json, list[Finding]]:
    """Return a few draws with the observed outputs, the model's fingerprint, and any findings."""
    example, fingerprint, dynamics = _fingerprinted(problem)
    with np.errstate(all="ignore"):
        findings = list(
            {finding.text: finding for finding in _findings(dynamics, problem.reproducible)}.values()
        )
    return example, fingerprint, findings


def process_fingerprint(problem: Problem) -> Json:
    return _fingerprinted(problem)[1]
