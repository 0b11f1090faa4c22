"""A column can often be read in two ways. This module shows whether the choice matters to the model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import lfgibbs_ray as lf
from lfgibbs_ray.arrays import Arrays
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.functions import UserFunction
from lfgibbs_ray.model.model import Model, graph_of


def same_arrays(first: Arrays, second: Arrays) -> bool:
    return first.keys() == second.keys() and all(
        np.array_equal(values, second[name], values.dtype.kind == second[name].dtype.kind == "f")
        for name, values in first.items()
    )


@dataclass(frozen=True)
class BuiltModel:
    """A model, with the reading of the file on which it was built and the notes on that reading."""

    model: Model
    table: pd.DataFrame
    notes: list[str]

    @property
    def outputs(self) -> tuple[str, ...]:
        table = graph_of(self.model).table
        return table.outputs if table else ()

    @property
    def groups(self) -> set[str | None]:
        return {*graph_of(self.model).plates, getattr(self.model.simulator, "series", None)}

    def takes(self, name: str) -> bool:
        table = graph_of(self.model).table
        return table is None or name in table.columns

    @cached_property
    def inputs(self) -> Arrays:
        """Return what the simulator receives at a fixed draw from the priors, and the observed outputs."""
        graph = graph_of(self.model)
        if graph.table is None:
            return {}
        outputs = graph.table.outputs_in(graph.table.frame, 1.0)
        with np.errstate(all="ignore"):
            values = graph.draw(np.random.default_rng(0), 2)
            values |= {name: np.broadcast_to(y, (2, *y.shape)) for name, y in outputs.items()}
            return graph.scope.row_values(graph.parents, values) | outputs

    @property
    def distinct_inputs(self) -> int:
        return sum(len(np.unique(values)) for values in self.inputs.values())

    def same_inputs(self, other: "BuiltModel") -> bool:
        return same_arrays(self.inputs, other.inputs)

    @cached_property
    def simulated(self) -> Arrays | None:
        """Return one data set from a fixed seed, or None if the simulator fails."""
        try:
            data = lf.simulate(self.model, 1, seed=0, address="inline")
        except Error:
            return None
        return {name: data[name].values for name in self.outputs}

    def simulates(self) -> bool:
        return self.simulated is not None


def built_on(function: Callable[..., Any], table: pd.DataFrame, notes: list[str]) -> BuiltModel:
    model = UserFunction(function, (), "The function `model`")({}, table)
    if not isinstance(model, Model):
        raise Error(f"The function `model` must return an lf.Model, not {type(model).__name__}.")
    return BuiltModel(model, table, notes)
