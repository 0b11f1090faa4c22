"""This module reads a data set's observed summaries from JSON, NumPy's .npz, or a table."""

import json
import re
import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.cli.common import Options, say, warn
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.model.model import Model, graph_of
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.simulation.simulator import Simulator
from lfgibbs_ray.simulation.streams import Stage, stream
from lfgibbs_ray.tables.cells import as_text, folded
from lfgibbs_ray.tables.numbers import parse_numbers
from lfgibbs_ray.tables.reader import Columns, read_columns
from lfgibbs_ray.tables.text import decodings, file_bytes


def read_observed_file(path: Path, model: Model, flags: Options) -> Any:
    if path.suffix.lower() == ".npz":
        try:
            return dict(np.load(path, allow_pickle=False))
        except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise Error(f"{path} is not an .npz file of numeric arrays ({error}).") from error
    if ".json" in map(str.lower, path.suffixes):
        try:
            return json.loads(
                next(decodings(file_bytes(path), path, flags["encoding"]))[0],
                object_pairs_hook=partial(_once_each, path),
            )
        except ValueError as error:
            raise Error(f"{path} is not valid JSON: {error}.") from error
    return _from_table(path, graph_of(model), flags)


def _once_each(path: Path, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise Error(f"{path} gives {quoted(repeated)} more than once. Keep the one you mean.")
    return dict(pairs)


def _columns_of(name: str, header: Sequence[str], summary_names: Sequence[str]) -> list[str]:
    """Return the column with the summary's name, or else one for each element, such as x[0] or x_1."""
    if folded(name) in header:
        return [folded(name)]
    pattern = re.compile(re.escape(folded(name)) + r"[ _.\[]?(\d+)\]?")
    numbered = [
        (int(match[1]), cell)
        for cell in header
        if cell not in summary_names and (match := pattern.fullmatch(cell))
    ]
    return [cell for _, cell in sorted(numbered)]


def _from_table(path: Path, graph: Graph, flags: Options) -> Arrays:
    simulator = Simulator(graph, flags["on_error"] == "skip", flags["timeout"])
    streams = partial(stream, 0, Stage.TRIAL)
    # A trial simulation gives the summaries' names and shapes, and so the columns to look for.
    shapes = simulator.shapes(streams, partial(graph.draw, streams()), isolate=True)
    summary_names = [folded(name) for name in shapes]
    if len(set(summary_names)) < len(summary_names):
        raise Error(
            f"A table's header cannot tell the summaries {quoted(shapes)} apart by letter case. Use JSON."
        )
    chosen: dict[str, list[str]] = {}
    unused: list[str] = []

    def pick(header: list[str]) -> list[str] | None:
        chosen.update({name: _columns_of(name, header, summary_names) for name in shapes})
        wanted = [
            *chain(*chosen.values()),
            *(plate for plate in map(folded, graph.plates) if plate in header),
        ]
        unused[:] = [cell for cell in header if cell and cell not in wanted]
        return wanted if all(chosen.values()) else None

    columns = read_columns(
        path, pick, f"the summaries {quoted(shapes)}", flags["encoding"], flags.get("sheet")
    )
    for reason, count in columns.skipped.items():
        say(f"Left out {reason}: {count:,}.")
    warn(columns.notes)
    if unused:
        say(f"Left out columns that are no summary: {quoted(unused)}.")
    numeric = list(chain(*chosen.values()))
    numbers = parse_numbers(columns, numeric, flags["decimal"])
    return {
        name: _shaped(
            name,
            numbers[:, [numeric.index(cell) for cell in chosen[name]]],
            shape,
            columns,
            graph.plate_of.get(name),
        )
        for name, shape in shapes.items()
    }


def _shaped(name: str, values: Array, shape: tuple[int, ...], columns: Columns, plate: Plate | None) -> Array:
    """Give a summary its shape. A short one may leave the rest of its column empty, or repeat its row."""
    size, filled = int(np.prod(shape)), np.flatnonzero(~np.isnan(values).all(axis=1))
    values = values[: filled.max(initial=-1) + 1]
    if (empty := np.argwhere(np.isnan(values))).size:
        raise Error(f"The summary {name!r} has no value in {columns.place(empty[0, 0])}.")
    if values.size > size == values.shape[1] and (values == values[0]).all():
        values = values[:1]
    if values.size != size:
        raise Error(
            f"{columns.source} has {values.size} values of {name!r}, but one simulation has {size}, in the "
            f"shape {shape}."
        )
    if plate and folded(plate.name) in columns.cells and len(values) == plate.size:
        values = values[_rows_of_members(plate, columns)]
    return values.reshape(shape)


def _as_number(label: Any) -> str:
    """Return a key that is equal for 1, 01 and 1.0."""
    return re.sub(r"^0*(\d+)(?:\.0*)?$", r"\1", as_text(label))


def _rows_of_members(plate: Plate, columns: Columns) -> list[int]:
    """Return each member's row. Labels are matched ever more loosely, as long as they stay distinct."""
    name = folded(plate.name)
    keys: tuple[Callable[[Any], str], ...] = (
        as_text,
        lambda label: folded(as_text(label)),
        label_key,
        _as_number,
    )
    for cells in (columns.cells[name], columns.codes.get(name, columns.cells[name])):
        for key in keys:
            row_of = {key(cell): row for row, cell in enumerate(cells.iloc[: plate.size])}
            labels = [key(label) for label in plate.labels]
            if len(row_of) == plate.size and row_of.keys() == set(labels):
                return [row_of[label] for label in labels]
    if plate.labels == tuple(range(plate.size)):
        return list(range(plate.size))
    in_file = set(map(as_text, columns.cells[name].iloc[: plate.size]))
    raise Error(
        f"The column {plate.name!r} of {columns.source} differs from the plate's labels in "
        f"{quoted(sorted(in_file ^ set(map(as_text, plate.labels))))}."
    )
