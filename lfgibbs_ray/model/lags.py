"""Lags, which a user declares with `previous` as names for the earlier values of a series."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error, quoted


class Lag(NamedTuple):
    source: str
    steps: int


def read_lags(
    previous: Mapping[str, str], sources: Collection[str], taken: Collection[str]
) -> dict[str, Lag]:
    """Follow each name in `previous` back to one of the `sources`, and count the steps on the way."""
    if clashes := [name for name in previous if name in taken or not isinstance(name, str)]:
        raise Error(f"previous needs new names, but {quoted(clashes)} is in use already.")
    lags = {}
    for name in previous:
        source, steps = name, 0
        while isinstance(source, str) and source in previous and steps <= len(previous):
            source, steps = previous[source], steps + 1
        if not isinstance(source, str) or source not in sources:
            raise Error(
                f"previous leads from {name!r} to {source!r}, but it must end at one of {quoted(sources)}."
            )
        lags[name] = Lag(source, steps)
    return lags


def earlier(groups: Array, steps: int, times: Array | None = None) -> Array:
    """Return, for each entry, the index of the one that is `steps` before it in its group, or −1.

    `times` are whole numbers of steps. Without them, each entry is one step after the last of its group.
    """
    order = np.argsort(groups, kind="stable") if times is None else np.lexsort((times, groups))
    predecessors = np.full(len(groups), -1)
    # Where times are absent, the entry that is wanted stands fewer places back.
    for places in [steps] if times is None else range(1, steps + 1):
        later, before = order[places:], order[:-places]
        same = groups[later] == groups[before]
        if times is not None:
            same &= times[later] - times[before] == steps
        predecessors[later[same]] = before[same]
    return predecessors
