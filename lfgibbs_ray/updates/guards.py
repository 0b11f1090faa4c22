"""These checks keep a learned update valid, since a regression knows nothing of where its draws may not go.

A draw must leave every parameter within its support, and must not lie where the simulator always fails.
Rejecting one that does otherwise truncates the conditional to the allowed set.
"""

from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, flat_rows, row_count
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.notes import Border
from lfgibbs_ray.simulation.failures import crossed
from lfgibbs_ray.updates.context import Context

_MOST_REDRAWS = 8  # Keeping the old value is also valid, so more draws would only speed the mixing a little.


def shared_plate(graph: Graph, targets: Collection[str]) -> Plate | None:
    plates = {graph.plate_of.get(name) for name in targets}
    if len(plates) > 1:
        raise Error(
            f"The block {quoted(targets)} mixes plates. Its parameters must all be in one plate, or in none."
        )
    return plates.pop()


def check_members_independent(graph: Graph, parameters: Iterable[str]) -> None:
    """Members are drawn all at once, which a child outside their plate would make wrong."""
    for name in parameters:
        plate = graph.priors[name].plate
        outside = [child.name for child in graph.children(name) if plate and child.plate is not plate]
        if outside:
            raise Error(
                f"The members of {name!r} are tied together by the prior of {quoted(outside)}, so they "
                "cannot share a regression. Take it out of its plate and give it a vector prior."
            )


def keep_possible(graph: Graph, values: Arrays, drawn: Arrays, stale: Collection[str] = ()) -> Arrays:
    """Keep the old value wherever a draw would leave the state with no prior density.

    That is a Metropolis rejection, which truncates the conditional. It arises with gaps in a
    discrete prior, and where a child's support moves with its parent. `stale` children are about to
    be drawn anew, so they do not count.
    """
    moving = {
        c.name for name in drawn for c in graph.children(name) if not c.fixed_support and c.name not in stale
    }
    gapped = {name for name in drawn if graph.priors[name].gapped}
    if not moving | gapped:
        return drawn
    rows, plate = row_count(values), shared_plate(graph, drawn)
    lead = 2 if plate else 1
    impossible = np.zeros((rows, plate.size) if plate else rows, bool)
    for name in sorted(moving | gapped):
        before, after = (
            flat_rows(np.isneginf(graph.priors[name].given(state, rows).log_density(state[name])), lead).any(
                axis=-1
            )
            for state in (values, values | drawn)
        )
        impossible |= after & ~before
    return overlay(impossible, values, drawn)


def overlay(cells: Array, chosen: Arrays, others: Arrays) -> Arrays:
    """Return `others`, with the values of `chosen` in those rows or members."""
    return {
        name: np.where(cells.reshape(cells.shape + (1,) * (other.ndim - cells.ndim)), chosen[name], other)
        for name, other in others.items()
    }


def failing(graph: Graph, values: Arrays, borders: Sequence[Border], plate: Plate | None = None) -> Array:
    """Mark the rows, or members of `plate`, that lie where the simulator always fails."""
    rows = row_count(values)
    cells = np.zeros((rows, plate.size if plate else 1), bool)
    for border in borders:
        beyond = crossed(graph, values, border)
        cells |= beyond if plate and border.plate == plate.name else beyond.any(axis=1, keepdims=True)
    return cells if plate else cells[:, 0]


def draw_where_it_simulates(
    graph: Graph,
    values: Arrays,
    draw: Callable[[], Arrays],
    context: Context,
    learner: str,
    stale: Collection[str] = (),
) -> Arrays:
    """Draw again wherever the simulator would fail, and in the end keep the old value.

    That truncates the conditional as `keep_possible` does. A chain that starts in such a place is free to
    move. Borders that involve `stale` parameters, which are about to be drawn anew, do not count.
    """
    drawn = draw()
    borders = [
        border
        for border in context.notes(learner).failures.borders
        if drawn.keys() & border.names and not set(stale) & set(border.names)
    ]
    if not borders:
        return drawn
    plate = shared_plate(graph, drawn)
    # A border that ties members together can only be kept by drawing them all again.
    plate = plate if plate and all(border.plate == plate.name for border in borders) else None
    beyond = failing(graph, values | drawn, borders, plate)
    context.tally(f"failing/{learner}", beyond)
    for _ in range(_MOST_REDRAWS):
        if not beyond.any():
            return drawn
        drawn = overlay(beyond, draw(), drawn)
        beyond = failing(graph, values | drawn, borders, plate)
    return overlay(beyond & ~failing(graph, values, borders, plate), values, drawn)
