"""A user may write the sweep, for a chain whose state is not the simulated model's parameters.

The run still simulates, fits and checkpoints. The user's functions get the fits as conditionals to draw from.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, row_count
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.functions import UserFunction
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.plate import check_name
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Description
from lfgibbs_ray.store.keys import Method, Part
from lfgibbs_ray.updates.context import Context
from lfgibbs_ray.updates.protocols import Output
from lfgibbs_ray.updates.regression import Regression, RegressionUpdate


@dataclass(frozen=True, kw_only=True)
class CustomSweep:
    """A sweep of your own, for a chain whose state is not the simulated model's parameters.

    The model then only describes what `regressions` learn from, and `observed` is whatever the
    sweep needs. Every array has one row per chain and data set.

    `start(rng, observed, conditionals)` returns the first state, a dict of arrays, and
    `step(rng, state, observed, conditionals)` the next. `record(state)` returns what to keep of a
    draw, whose axes `dims` names and `coords` labels. `conditionals[name]` has
    `draw(rng, **values)` and, for Gaussian families, `moments(**values)`.

    A resume compares `settings`, a JSON-able description of everything else that shapes the draws.
    """

    start: Callable[..., Mapping[str, Any]]
    step: Callable[..., Mapping[str, Any]]
    record: Callable[..., Mapping[str, Any]]
    dims: Mapping[str, Sequence[str]]
    coords: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    regressions: Mapping[str, Regression] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class ServedConditional:
    """This is `conditionals[name]`. `values` are the arguments of its features, batch axis first."""

    _update: RegressionUpdate
    _context: Context

    def _checked(self, values: Mapping[str, Any]) -> Arrays:
        update = self._update
        needed = {*update.features.names, *(update.where.names if update.where else ())} - set(
            update.graph.covariates
        )
        if missing := sorted(needed - set(values)):
            raise Error(f"The conditional {update.name!r} also needs {quoted(missing)}.")
        return {name: np.asarray(value) for name, value in values.items()}

    def draw(self, rng: Rng, /, **values: Any) -> Any:
        """Return an array, or a dict of them for a block."""
        drawn = self._update.draw(rng, self._checked(values), self._context)
        return next(iter(drawn.values())) if len(drawn) == 1 else drawn

    def moments(self, **values: Any) -> tuple[Array, ...]:
        """Return means (rows, targets) and covariances (rows, targets, targets), on the regressed scale."""
        x = self._update.inputs(self._checked(values))
        return self._context.moments(self._update.name, x.reshape(-1, x.shape[-1]))


class UserSweep:
    def __init__(self, graph: Graph, schema: Schema, sweep: CustomSweep, example: Arrays) -> None:
        self.sweep = sweep
        for name, regression in sweep.regressions.items():
            if regression.kernel or set(regression.targets) - set(example):
                raise Error(
                    f"The regression {name!r} must be for some of {quoted(example)}, and have no `kernel`."
                )
        self.learners = [
            RegressionUpdate(graph, schema, r, example, name) for name, r in sweep.regressions.items()
        ]

    def _call(self, part: str, *arguments: Any) -> Arrays:
        result = UserFunction(getattr(self.sweep, part), (), f"The custom sweep's {part}")({}, *arguments)
        if not isinstance(result, Mapping) or not result:
            raise Error(f"The custom sweep's {part} must return a dict of arrays.")
        return {name: np.ascontiguousarray(value) for name, value in result.items()}

    def _conditionals(self, context: Context) -> dict[str, ServedConditional]:
        return {learner.name: ServedConditional(learner, context) for learner in self.learners}

    def start(
        self, rng: Rng, starts: Callable[[], Arrays], given: Arrays, observed: Arrays, context: Context
    ) -> Arrays:
        return self._call("start", rng, observed, self._conditionals(context))

    def step(self, rng: Rng, state: Arrays, observed: Arrays, context: Context) -> Arrays:
        return self._call("step", rng, dict(state), observed, self._conditionals(context))

    def record(self, state: Arrays) -> Arrays:
        recorded = self._call("record", state)
        expected = {output.name: (row_count(state), *output.shape) for output in self.layout()[0]}
        if (shapes := {name: value.shape for name, value in recorded.items()}) != expected:
            raise Error(
                f"The custom sweep recorded the shapes {shapes}, but its dims and coords give {expected}."
            )
        return recorded

    def layout(self) -> tuple[list[Output], dict[str, list[Any]]]:
        coords = {dim: np.asarray(labels).tolist() for dim, labels in self.sweep.coords.items()}
        outputs = []
        for name, dims in self.sweep.dims.items():
            for label in (name, *dims):
                check_name("recorded variable or dimension", label)
            if missing := [dim for dim in dims if dim not in coords]:
                raise Error(f"The custom sweep's coords lack the dimension {quoted(missing)}.")
            outputs.append(Output(name, tuple(dims), tuple(len(coords[dim]) for dim in dims)))
        return outputs, coords

    def trial(self, rng: Rng, values: Arrays) -> Arrays:
        return {Part.REGRESSION.of(learner.name): learner.trial(rng, values) for learner in self.learners}

    def describe(self) -> list[Description]:
        sweep = Description(
            ", ".join(self.sweep.dims), Method.CUSTOM_SWEEP, {"settings": dict(self.sweep.settings)}
        )
        return [sweep, *(learner.describe() for learner in self.learners)]
