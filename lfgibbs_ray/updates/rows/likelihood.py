"""Asking a learned density about the observed rows."""

from collections.abc import Sequence

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.conditionals.rows.density import RowRequest
from lfgibbs_ray.updates.context import Source

_PULL = 64.0


class RowLikelihood:
    """The log density of each observed row of one table."""

    scored: Array  # (chains or 1, rows): those that have a density
    parent_names: list[str]
    members: Arrays  # for each plate, each row's member
    links: dict[str, list[Array]]  # see `Term`

    def __init__(self, source: Source, learner: str) -> None:
        self.source, self.learner = source, learner
        envelope = source.notes(learner)[0].envelope
        self.low, self.high = np.array(envelope.low), np.array(envelope.high)

    @staticmethod
    def distinct(observed: Arrays) -> Arrays:
        """`observed` has a row for each chain. One will do where they all agree."""
        shared = all(
            np.array_equal(y, np.broadcast_to(y[:1], y.shape), equal_nan=True) for y in observed.values()
        )
        return {name: y[:1] if shared else y for name, y in observed.items()}

    def request(self, values: Arrays, who: Array) -> RowRequest:
        raise NotImplementedError

    def place(self, output: int, row: int) -> str:
        raise NotImplementedError

    def excess(self, parents: Sequence[Array]) -> dict[int, Array]:
        """For the parents that leave the range of the simulations: by how much, as a share of that range."""
        found = {}
        for at, (parent, low, high) in enumerate(zip(parents, self.low, self.high, strict=True)):
            if not (parent.min() >= low and parent.max() <= high):
                found[at] = np.maximum(np.maximum(low - parent, parent - high), 0) / (
                    high - low + 1e-14 * abs(high) + 1e-300
                )
        return found

    def __call__(self, values: Arrays, who: Array) -> Array:
        request = self.request(values, who)
        (density,) = self.source.answer(self.learner, request)
        density = np.broadcast_to(density, (len(who), self.scored.shape[1]))
        if excess := self.excess(request.parents):
            # A network is flat out there, so a gentle pull leads back. It rules out infinite parents.
            pull = _PULL / density.shape[1] * sum(np.log1p(np.square(own)) for own in excess.values())
            density = density - np.where(self.scored[who if len(self.scored) > 1 else slice(None)], pull, 0)
        return density
