"""Checks that keep an update valid: its plate, and the support of every parameter."""

from collections.abc import Collection, Iterable

import numpy as np

from lfgibbs_ray.arrays import Arrays, flat_rows, row_count
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.plate import Plate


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
    return {
        name: np.where(impossible.reshape(impossible.shape + (1,) * (new.ndim - lead)), values[name], new)
        for name, new in drawn.items()
    }
