"""Summaries of one shape are read as rows, so that each simulation gives many examples to learn from.

Each element is a row. Its parents are the simulator's arguments that bear on it, any covariates, and, where
the layout asks for them, its position and the values before it.
"""

from collections.abc import Iterator
from math import prod

import numpy as np
from scipy.signal import lfilter

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Layout

# Beside its lags, a series has running means and spreads with a short, a middling and a long memory.
_DECAYS = (0.3, 0.65, 0.9)
_MOST_COVARIATES = 12  # Each is an input of the network, which learns more slowly the more it has.
_MOST_LABELS = 8  # The positions along an axis this short are categories, and along a longer one a scale.


class Elements:
    """This gives each element its parents, as arrays of (states or 1, rows or 1).

    Those that vary with the parameters come first, and then the `fixed` ones.
    """

    def __init__(self, graph: Graph, schema: Schema, layout: Layout, example: Arrays) -> None:
        self.graph, self.layout = graph, layout
        self.whole, self.plate = schema[layout.outputs[0]].shape, graph.plate_of.get(layout.outputs[0])
        self.shape = tuple(length for axis, length in enumerate(self.whole) if axis != layout.split)
        self.size, self.per_row = prod(self.shape), prod(self.whole) // prod(self.shape)
        taken = graph.simulator_arguments(example)
        level = {name: graph.scope.level_of[name] for name in taken}
        fitting = [name for name in taken if self._fits(taken[name].shape[1:], level[name] != GLOBAL)]
        aligned = [name for name in fitting if name not in graph.priors]
        self._outer = [name for name in taken if level[name] == GLOBAL and name not in aligned]
        self._inner = [name for name in taken if level[name] != GLOBAL and name not in aligned]
        self._aligned = fitting
        # With parameters of their own, members share their curves.
        self.groups = self.plate.size if self.plate and self._inner else 1
        self.inputs = sum(taken[name][0].size for name in self._outer)
        self.inputs += sum(taken[name][0, 0].size for name in self._inner)
        self.names = [name for name, _ in self._varying(example)]
        self.varying_count = len(self.names)
        covariates = list(self._covariates())[:_MOST_COVARIATES]
        self._columns = [column for _, column in covariates]
        self.names += [name for name, _ in covariates]
        self.lagged = range(
            len(self.names), len(self.names) + layout.lags * len(layout.outputs) * self.per_row
        )
        self.known = range(self.varying_count, self.lagged.stop)
        self.names += ["earlier values"] * len(self.lagged)
        self._places, labelled = self._positions()
        running = 2 * len(_DECAYS) * len(self.lagged) // max(layout.lags, 1)
        self.names += ["earlier values"] * running
        self.text = [len(self.names) + at for at in labelled]
        self.names += ["position"] * len(self._places)

    def _fits(self, shape: tuple[int, ...], in_plate: bool) -> bool:
        """Say whether a value of this shape has an entry, or a few, for each element."""
        if not (within_member := self.whole[bool(self.plate) :]):
            return not in_plate and bool(self.plate) and shape[:1] == self.whole
        if in_plate or shape[: len(self.whole)] == self.whole:
            return shape[: len(self.whole)] == self.whole
        return shape == within_member or shape == within_member[-1:]

    def _by_element(self, value: Array) -> list[Array]:
        if value.shape[1 : 1 + len(self.whole)] != self.whole:
            value = value.reshape(len(value), *[1] * (len(self.whole) + 1 - value.ndim), *value.shape[1:])
            value = np.broadcast_to(value, (len(value), *self.whole))
        value = value.reshape(len(value), *self.whole, -1)
        if self.layout.split is not None:
            value = np.moveaxis(value, 1 + self.layout.split, -1)
        return list(np.moveaxis(value.reshape(len(value), self.size, -1), 2, 0).astype(float))

    def _by_member(self, value: Array) -> list[Array]:
        cells = value.reshape(*value.shape[:2], -1).astype(float)
        return list(np.repeat(np.moveaxis(cells, 2, 0), self.size // value.shape[1], axis=2))

    def _varying(self, values: Arrays) -> Iterator[tuple[str, Array]]:
        taken = self.graph.simulator_arguments(values)
        for name in self._outer:
            columns = taken[name].reshape(len(taken[name]), -1).T[..., None].astype(float)
            yield from ((name, column) for column in columns)
        yield from ((name, column) for name in self._inner for column in self._by_member(taken[name]))
        yield from ((name, column) for name in self._aligned for column in self._by_element(taken[name]))

    def varying(self, values: Arrays) -> list[Array]:
        return [column for _, column in self._varying(values)]

    def _covariates(self) -> Iterator[tuple[str, Array]]:
        for name, value in self.graph.covariates.items():
            plate = self.graph.plate_of.get(name)
            if (
                value.dtype.kind not in "biuf"
                or not np.isfinite(value).all()
                or plate not in (None, self.plate)
            ):
                continue
            if self._fits(value.shape, bool(plate)):
                yield from ((name, column) for column in self._by_element(value[None]))
            elif plate:
                yield from ((name, column) for column in self._by_member(value[None]))

    def _positions(self) -> tuple[list[Array], list[int]]:
        """Return the columns, and which of them are labels."""
        index = np.indices(self.shape, float).reshape(len(self.shape), 1, self.size)
        columns, labelled = [], []
        if self.layout.lags:  # The first values have a shorter past.
            columns, labelled = [np.minimum(index[self._along], max(self.layout.lags, 3))], [0]
        for axis in range(self.groups > 1, len(self.shape)) if self.layout.placed else ():
            labelled += [len(columns)] * (self.shape[axis] <= _MOST_LABELS)
            columns.append(index[axis])
        return columns, labelled

    @property
    def _along(self) -> int:
        along, split = self.layout.along, self.layout.split
        assert along is not None
        return along - (split is not None and split < along)

    def outputs(self, summaries: Arrays) -> list[Array]:
        return [column for name in self.layout.outputs for column in self._by_element(summaries[name])]

    def fixed(self, outputs: list[Array], fills: Array) -> list[Array]:
        """Return the parents that no parameter changes. `fills` stand in for each output before its start."""
        lags, running, count = [], [], self.layout.lags
        for y, fill in zip(outputs, fills, strict=True) if count else ():
            series = np.moveaxis(np.clip(y, -1e100, 1e100).reshape(len(y), *self.shape), 1 + self._along, -1)
            padded = np.concatenate([np.full((*series.shape[:-1], count), fill), series], axis=-1)
            lags += [padded[..., count - lag : -lag] for lag in range(1, count + 1)]
            gaps = lags[-count] - fill
            for decay in _DECAYS:
                level, square = (lfilter([1 - decay], [1, -decay], past) for past in (gaps, np.square(gaps)))
                running += [level, np.sqrt(square)]
        earlier = [np.moveaxis(past, -1, 1 + self._along).reshape(len(past), -1) for past in lags + running]
        return self._columns + earlier + self._places

    def curve_inputs(self, parents: list[Array]) -> Array:
        """Return the parents that the curves take, as (states, groups, inputs)."""
        shape = (max(map(len, parents[: self.inputs])), self.groups)
        step = self.size // self.groups
        return np.stack(
            [np.broadcast_to(parent[:, ::step], shape) for parent in parents[: self.inputs]], axis=-1
        )

    @property
    def members(self) -> Arrays:
        if not self.plate:
            return {}
        return {self.plate.name: np.arange(self.size) // (self.size // self.plate.size)}

    def place(self, output: int, row: int) -> str:
        name = self.layout.outputs[output // self.per_row]
        index = list(np.unravel_index(row, self.shape or 1))
        if self.layout.split is not None:
            index.insert(self.layout.split, output % self.per_row)  # type: ignore[arg-type]
        return f"{name}[{', '.join(map(str, index))}]" if self.whole else name
