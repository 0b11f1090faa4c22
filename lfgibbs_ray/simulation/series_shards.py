"""A shard of simulated series is a matrix, so each series is cut into pieces of one length.

A piece holds its series' number, its first position there, the parents that parameters move, and the outputs.
Columns of the table are the same in every simulation, so they are not stored.
"""

from collections.abc import Callable

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows, join_rows
from lfgibbs_ray.conditionals.series.fitting import piece_length
from lfgibbs_ray.model.dynamics import Dynamics
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.schema import Schema, Variable
from lfgibbs_ray.model.series_batch import SeriesBatch, counting

SERIES, POSITION = "the series", "the position"  # No argument can have either name.
# Parents are computed for the whole table, so a draw of the parameters serves several series of a large one.
_CELLS_PER_CELL, _CELLS_AT_ONCE = 16, 2_000_000


def dynamics_of(graph: Graph) -> Dynamics:
    assert graph.dynamics is not None
    return graph.dynamics


def series_schema(graph: Graph) -> Schema:
    dynamics = dynamics_of(graph)
    piece = piece_length(dynamics.table.timetable.lengths)
    parents = (
        Variable(name, shape if name in dynamics.steady else (piece, *shape))
        for name, shape in graph.parent_shapes.items()
        if graph.scope.batched(name)
    )
    outputs = (Variable(name, (piece,), summary=True) for name in dynamics.table.outputs)
    return Schema((Variable(SERIES, (), True), Variable(POSITION, (), True), *parents, *outputs))


def batch_at(graph: Graph, values: Arrays, draws: Array, series: Array) -> SeriesBatch:
    """Make a copy of each of the `series`, at the draw of `values` beside it."""
    dynamics, inputs = dynamics_of(graph), graph.scope.row_values(graph.parents, values)
    return SeriesBatch.of(dynamics.table.timetable, inputs, draws, series, dynamics.steady)


def drawn_batch(graph: Graph, draw: Callable[[int], Arrays], rng: Rng, rows: int) -> SeriesBatch:
    """Make copies with about so many `rows` in all. Every series has its turn before any has another.

    Copies whose parents are not all finite are left out.
    """
    timetable = dynamics_of(graph).table.timetable
    size, count = len(timetable.order), len(timetable.lengths)
    series = rng.permuted(np.tile(np.arange(count), (rows // size + 1, 1)), axis=1).ravel()
    series = series[: max(np.searchsorted(np.cumsum(timetable.lengths[series]), rows, side="right"), 1)]
    each = max(count // _CELLS_PER_CELL, 1)
    step, parts = each * max(_CELLS_AT_ONCE // size, 2), []
    for start in range(0, len(series), step):
        some = series[start : start + step]
        draws = np.arange(len(some)) // each
        values = draw(max(draws[-1] + 1, 2))  # The parents of a single draw would pass for columns.
        finite = _finite_copies(batch := batch_at(graph, values, draws, some))
        parts.append(batch if finite.all() else batch_at(graph, values, draws[finite], some[finite]))
    by_copy = join_rows([part.by_copy for part in parts])
    by_cell = join_rows([part.by_cell for part in parts])
    return SeriesBatch(
        timetable, np.concatenate([part.series for part in parts]), by_copy, by_cell, parts[0].by_row
    )


def _finite_copies(batch: SeriesBatch) -> Array:
    finite = np.ones(len(batch.series), bool)
    for value in (value for value in batch.by_copy.values() if value.dtype.kind == "f"):
        finite &= np.isfinite(flat_rows(value)).all(axis=1)
    for value in batch.by_cell.values():
        finite &= np.logical_and.reduceat(np.isfinite(flat_rows(value)).all(axis=1), batch.first_cells)
    return finite


def packed(schema: Schema, batch: SeriesBatch, outputs: Arrays) -> Array:
    """Return the shard's matrix. A series' last piece is filled with NaN."""
    (piece,) = schema[schema.summaries[0]].shape
    pieces = -(-batch.lengths // piece)
    copies, positions = np.repeat(np.arange(len(pieces)), pieces), piece * counting(pieces)
    within = positions[:, None] + np.arange(piece) < batch.lengths[copies, None]
    values = {SERIES: batch.series[copies], POSITION: positions}
    for variable in schema.variables[2:]:
        if variable.name in batch.by_copy and not variable.summary:
            values[variable.name] = batch.by_copy[variable.name][copies]
        else:
            values[variable.name] = np.full((len(copies), *variable.shape), np.nan)
            values[variable.name][within] = (outputs if variable.summary else batch.by_cell)[variable.name]
    return schema.pack(values)


def unpacked(graph: Graph, schema: Schema, matrix: Array) -> tuple[Array, Arrays, Arrays]:
    """Return each copy's series, the values that there is one of for each copy, and those for each cell."""
    dynamics, values = dynamics_of(graph), schema.unpack(matrix)
    series, positions, (piece,) = values.pop(SERIES), values.pop(POSITION), schema[schema.summaries[0]].shape
    within = positions[:, None] + np.arange(piece) < dynamics.table.timetable.lengths[series, None]
    by_copy = {name: value[positions == 0] for name, value in values.items() if name in dynamics.steady}
    return (
        series[positions == 0],
        by_copy,
        {n: value[within] for n, value in values.items() if n not in by_copy},
    )
