"""A row's function may return a SciPy distribution for an output. This module evaluates those densities."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.model.columns import from_numbers
from lfgibbs_ray.model.distributions import Elementwise
from lfgibbs_ray.model.freezing import deferred_freezing
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.random_variables import as_frozen


class ExactDensity:
    """`families` names the SciPy family of each exact output."""

    def __init__(self, graph: Graph, families: Mapping[str, str]) -> None:
        assert graph.simulator and graph.table
        self.graph, self.function, self.families = graph, graph.simulator, families
        self.places = {name: graph.table.outputs.index(name) for name in families}
        self._labels = graph.labels
        # The function may draw its other outputs, but those draws are not used.
        self._rng = np.random.default_rng(0)

    def _arguments(self, parents: Sequence[Array], shape: tuple[int, ...]) -> Arrays:
        """Turn columns of numbers, which broadcast to (states, rows), into the function's flat arguments."""
        arguments, columns = {}, iter(parents)
        for name, element_shape in self.graph.parent_shapes.items():
            kind, labels = self.graph.parent_kinds[name], self._labels.get(name, ())
            typed = [
                next(columns) if kind == "f" else from_numbers(next(columns), kind, labels)
                for _ in np.ndindex(element_shape)
            ]
            value = np.empty((*shape, len(typed)), np.result_type(*typed))
            for at, column in enumerate(typed):
                value[..., at] = column
            arguments[name] = value.reshape(-1, *element_shape)
        return arguments

    def log_density(self, parents: Sequence[Array], outputs: Sequence[Array]) -> Array:
        """Return the exact outputs' log density, as (states, rows). `outputs` holds all of the table's."""
        shape = max(len(part) for part in (*parents, *outputs)), outputs[0].shape[1]
        with np.errstate(all="ignore"), ExitStack() as stack:
            for family in self.families.values():
                stack.enter_context(deferred_freezing(family))
            made = self.function(self._arguments(parents, shape), self._rng)
        total = np.zeros(shape)
        for name, place in self.places.items():
            y, distribution = outputs[place], Elementwise.of(as_frozen(made[name]), shape).unflattened()
            total += np.where(np.isnan(y), 0, distribution.log_density(y))
        return total
