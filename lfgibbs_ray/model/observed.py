"""Reading the observed data, and lining them up with what the simulator returns.

The data are one data set or an ensemble of them. They are read before the simulator has run, so that mistakes
show early, and matched with its summaries afterwards.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, row_count
from lfgibbs_ray.errors import Error, listed, quoted
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.labels import FREE, NUMBERED, Axis, Labelled, aligned, telling, with_rows
from lfgibbs_ray.model.schema import Schema


@dataclass(frozen=True)
class Observed:
    values: Arrays  # The first axis counts data sets.
    ensemble: bool
    axes: dict[str, tuple[Axis, ...]] = field(default_factory=dict)  # These await the simulator's axes.

    @property
    def count(self) -> int:
        return row_count(self.values)


def read_observed(observed: Any, graph: Graph, *, missing_allowed: bool = False) -> Observed:
    """Check all that can be checked before the simulator has run."""
    ensemble = isinstance(observed, Sequence) and not isinstance(observed, str)
    sets = list(observed) if ensemble else [observed]
    if not sets:
        raise Error("observed is an empty list. Give at least one data set.")
    if graph.table:
        places = [f" of data set {at}" if ensemble else "" for at in range(len(sets))]
        tables = list(map(graph.table.read_outputs, sets, places))
        stacked = {name: np.stack([outputs[name] for outputs in tables]) for name in graph.table.outputs}
        return Observed(stacked, ensemble)
    reader, read = _Reader(graph, missing_allowed), []
    for index, entries in enumerate(sets):
        read.append(reader.read(entries, f" of data set {index}" if ensemble else ""))
        shapes = [{name: value.shape for name, value in values.items()} for values in (read[0], read[-1])]
        if shapes[0] != shapes[1]:
            raise Error(f"Data set {index} has the summaries {shapes[1]}, but the first has {shapes[0]}.")
    stacked = {name: np.stack([values[name] for values in read]) for name in read[0]}
    return Observed(stacked, ensemble, {name: reader.unsettled(name) for name in stacked})


class _Reader:
    """Reads data sets in turn. Where the model has no labels, later values follow those of the first."""

    def __init__(self, graph: Graph, missing_allowed: bool) -> None:
        self.graph, self.missing_allowed = graph, missing_allowed
        self.known = list(graph.known_axes)
        self.axes: dict[str, tuple[Axis, ...]] = {}
        self.plates = {plate: plate.axis for plate in graph.plates.values()}
        for plate in self.plates:
            if not plate.covariates and not set(plate.members) & set(graph.priors):
                self.plates[plate] = replace(plate.axis, numbered=False)  # Nothing tells its members apart.

    def read(self, entries: Any, where: str) -> Arrays:
        if not hasattr(entries, "keys") or not len(entries.keys()):
            raise Error(
                "observed must be a dict from summary names to values, or a list of such dicts, "
                f"but it has a {type(entries).__name__} with no names."
            )
        return {name: self._value(name, entries[name], where) for name in list(entries.keys())}

    def _value(self, name: str, entry: Any, where: str) -> Array:
        role, plate = f"The observed {name!r}{where}", self.graph.plate_of.get(name)
        # Row numbers may well differ between data sets.
        earlier = [
            FREE if axis.row_numbers and axis.name is None else axis for axis in self.axes.get(name, ())
        ]
        wanted = [self.plates[plate], *earlier[1:]] if plate else earlier
        value, axes = aligned(role, entry, wanted, self.known)
        if plate and axes and not axes[0].row_numbers and self.plates[plate].numbered:
            self.plates[plate] = with_rows(self.plates[plate], axes[0])
        if not telling(self.axes.get(name, ())):
            self.axes[name] = axes
        self.known += [axis for axis in telling(axes) if axis not in self.known and not axis.shuffled]
        bad = np.argwhere(~np.isfinite(np.atleast_1d(value)))
        if len(bad) and not self.missing_allowed:
            at = f" at {listed(bad.tolist())}" if value.ndim else ""
            raise Error(
                f"{role} is NaN or infinite{at}. Every observed summary must be a finite number, "
                "and not masked."
            )
        return value

    def unsettled(self, name: str) -> tuple[Axis, ...]:
        """Return a summary's axes, without the labels that the model has already put in order."""
        in_plate = name in self.graph.plate_of
        return tuple(
            Axis(axis.name)
            if axis in self.graph.known_axes or (in_plate and not at and (axis.shuffled or axis.row_numbers))
            else axis
            for at, axis in enumerate(self.axes[name])
        )


def _like_a_simulation(name: str, observed: Observed, schema: Schema) -> Array:
    """Align an observed summary with a simulated one. Axes of length 1 are optional, so they are dropped."""
    value, shape = observed.values[name], schema[name].shape
    given = observed.axes.get(name, (FREE,) * (value.ndim - 1))
    wanted = schema.summary_axes.get(name, (FREE,) * len(shape))
    longer = [axis for axis, length in zip(given, value.shape[1:], strict=True) if length != 1]
    targets = [
        axis if telling([axis]) else replace(NUMBERED, name=axis.name)
        for axis, length in zip(wanted, shape, strict=True)
        if length != 1
    ]
    squeezed = value.reshape(len(value), *(length for length in value.shape[1:] if length != 1))
    return aligned(f"The observed {name!r}", Labelled(squeezed, (FREE, *longer)), [FREE, *targets]).values


def match_summaries(observed: Observed, schema: Schema) -> Observed:
    """Return the observed values in the simulator's order and shapes."""
    values: Mapping[str, Array] = observed.values
    problems = []
    if unknown := [name for name in values if name not in schema.summaries]:
        problems.append(f"has the unknown key {quoted(unknown)}")
    if missing := [name for name in schema.summaries if name not in values]:
        problems.append(f"lacks {quoted(missing)}")
    if problems:
        raise Error(f"observed {' and '.join(problems)}. The simulator returns {quoted(schema.summaries)}.")
    matched = {}
    for name in schema.summaries:
        given, wanted = values[name].shape[1:], schema[name].shape
        value = _like_a_simulation(name, observed, schema)
        if list(value.shape[1:]) != [n for n in wanted if n != 1]:
            raise Error(
                f"The observed {name!r} has shape {given}, but one simulation of it has shape {wanted}. "
                "For several data sets, pass a list of dicts."
            )
        matched[name] = value.reshape(observed.count, *wanted)
    return Observed(matched, observed.ensemble)
