"""The likelihood of the observed rows under a learned density.

A network knows nothing beyond the parents that it was trained on. Where a parent leaves their range by a
share e of it, the log density of each of the n rows is lowered by 64 log(1 + e²) / n. That leads back.
"""

from collections.abc import Sequence

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.conditionals.rows.density import RowRequest
from lfgibbs_ray.density.source import Source

_PULL = 64.0


class RowLikelihood:
    """The log density of each observed row of one table."""

    scored: Array  # (chains or 1, rows): whether each row has a density
    parent_names: list[str]
    members: Arrays  # for each plate, each row's member
    links: dict[str, list[Array]]  # see `Term`

    def __init__(self, source: Source, learner: str) -> None:
        self.source, self.learner = source, learner
        envelope = source.notes(learner)[0].envelope
        self.low, self.high = np.array(envelope.low), np.array(envelope.high)

    @staticmethod
    def distinct(observed: Arrays) -> Arrays:
        """Keep one row of `observed`, which has one for each chain, if all chains have the same data."""
        shared = all(
            np.array_equal(y, np.broadcast_to(y[:1], y.shape), equal_nan=True) for y in observed.values()
        )
        return {name: y[:1] if shared else y for name, y in observed.items()}

    def request(self, values: Arrays, chain_ids: Array) -> RowRequest:
        raise NotImplementedError

    def place(self, output: int, row: int) -> str:
        raise NotImplementedError

    def excess(self, parents: Sequence[Array]) -> dict[int, Array]:
        """Say how far each parent leaves the range of the simulations, if it does, as a share of that."""
        found = {}
        for at, (parent, low, high) in enumerate(zip(parents, self.low, self.high, strict=True)):
            if not (parent.min() >= low and parent.max() <= high):
                found[at] = np.maximum(np.maximum(low - parent, parent - high), 0) / (
                    high - low + 1e-14 * abs(high) + 1e-300
                )
        return found

    def __call__(self, values: Arrays, chain_ids: Array) -> Array:
        request = self.request(values, chain_ids)
        (density,) = self.source.answer(self.learner, request)
        density = np.broadcast_to(density, (len(chain_ids), self.scored.shape[1]))
        if excess := self.excess(request.parents):
            # A network is flat out there, so a gentle pull leads back. It rules out infinite parents.
            pull = _PULL / density.shape[1] * sum(np.log1p(np.square(share)) for share in excess.values())
            density = density - np.where(
                self.scored[chain_ids if len(self.scored) > 1 else slice(None)], pull, 0
            )
        return density
