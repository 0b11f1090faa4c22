"""Observed summaries: one data set, or an ensemble of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, row_count
from lfgibbs_ray.errors import Error, listed, quoted
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.schema import Schema


@dataclass(frozen=True)
class Observed:
    values: Arrays  # the data set axis comes first
    ensemble: bool

    @property
    def count(self) -> int:
        return row_count(self.values)


def as_numbers(role: str, value: Any) -> Array:
    """Any array-like as float64. Masked entries become NaN."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("give the real and imaginary parts apart")
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(float), np.nan)
        return np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise Error(f"{role} must be an array of real numbers ({error}).") from error


def read_observed(observed: Any, graph: Graph, *, missing_allowed: bool = False) -> Observed:
    """Check all that can be checked before the simulator has run."""
    ensemble = isinstance(observed, Sequence) and not isinstance(observed, str)
    sets = list(observed) if ensemble else [observed]
    if not sets:
        raise Error("observed is an empty list. Give at least one data set.")
    read = []
    for index, entries in enumerate(sets):
        where = f" of data set {index}" if ensemble else ""
        read.append(_read_one(entries, where, graph, missing_allowed))
        shapes = [{name: value.shape for name, value in values.items()} for values in (read[0], read[-1])]
        if shapes[0] != shapes[1]:
            raise Error(f"Data set {index} has the summaries {shapes[1]}, but the first has {shapes[0]}.")
    return Observed({name: np.stack([values[name] for values in read]) for name in read[0]}, ensemble)


def _read_one(entries: Any, where: str, graph: Graph, missing_allowed: bool) -> Arrays:
    if not hasattr(entries, "keys") or not len(entries.keys()):
        raise Error(
            "observed must be a dict from summary names to values, or a list of such dicts, "
            f"but it has a {type(entries).__name__} with no names."
        )
    values = {}
    for name in list(entries.keys()):
        role = f"The observed {name!r}{where}"
        value = as_numbers(role, _in_plate_order(role, entries[name], graph.plate_of.get(name)))
        bad = np.argwhere(~np.isfinite(np.atleast_1d(value)))
        if len(bad) and not missing_allowed:
            at = f" at {listed(bad.tolist())}" if value.ndim else ""
            raise Error(f"{role} is NaN or infinite{at}. Every observed summary must be a finite number.")
        values[name] = value
    return values


def _in_plate_order(role: str, value: Any, plate: Plate | None) -> Any:
    """Follow a pandas object's index where it holds the plate's labels."""
    if plate is None or not hasattr(value, "iloc"):
        return value
    position = {str(label): i for i, label in enumerate(value.index)}
    labels = [str(label) for label in plate.labels]
    if plate.labels == tuple(range(plate.size)):
        return value  # a plate given by its size has no labels to follow
    if set(position) == set(labels) and len(value) == plate.size:
        return value.iloc[[position[label] for label in labels]]
    if list(value.index) != list(range(len(value))):
        odd = sorted(set(position) ^ set(labels))
        raise Error(f"{role} has an index that differs from the labels of {plate.name!r} in {quoted(odd)}.")
    return value


def match_summaries(observed: Observed, schema: Schema) -> Observed:
    """The observed values in the simulator's order and shapes."""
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
        if [n for n in given if n != 1] != [n for n in wanted if n != 1]:
            raise Error(
                f"The observed {name!r} has shape {given}, but one simulation of it has shape {wanted}. "
                "For several data sets, pass a list of dicts."
            )
        matched[name] = values[name].reshape(observed.count, *wanted)
    return Observed(matched, observed.ensemble)
