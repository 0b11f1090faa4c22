"""The likelihood of the observed rows, whose outputs have a learned density, an exact one, or some of each.

A network knows nothing beyond the parents that it was trained on. Where a parent leaves their range by a
share e of it, the log density of each of the n rows is lowered by 64 log(1 + e²) / n. That leads back.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.conditionals.rows.density import RowRequest
from lfgibbs_ray.density.exact import ExactDensity
from lfgibbs_ray.density.source import Source

_PULL = 64.0
_STEP = 1e-8  # A step of about the root of the rounding error balances that error against curvature.


class RowLikelihood:
    """The log density of each observed row of one table."""

    scored: Array  # (chains or 1, rows): whether each row has a density
    parent_names: list[str]
    members: Arrays  # for each plate, each row's member
    links: dict[str, list[Array]]  # see `Term`
    weights: Array | None = None  # Each row counts so many times.
    call_cost = 0  # A call's fixed costs exceed the usual ones by those of so many rows.

    def __init__(self, source: Source, learner: str | None, exact: ExactDensity | None = None) -> None:
        """`learner` is None if every output is exact."""
        self.source, self.learner, self.exact = source, learner or "", exact
        if learner:
            envelope = source.notes(learner)[0].envelope
            self.low, self.high = np.array(envelope.low), np.array(envelope.high)

    @staticmethod
    def distinct(observed: Arrays) -> Arrays:
        """Keep one row of `observed`, which has one for each chain, if all chains have the same data."""
        shared = all(
            np.array_equal(y, np.broadcast_to(y[:1], y.shape), equal_nan=True) for y in observed.values()
        )
        return {name: y[:1] if shared else y for name, y in observed.items()}

    def weighted(self, by_row: Any) -> Any:
        return by_row if self.weights is None else by_row * self.weights

    def request(self, values: Arrays, chain_ids: Array) -> RowRequest:
        raise NotImplementedError

    def place(self, output: int, row: int) -> str:
        raise NotImplementedError

    def learned_part(self) -> "RowLikelihood":
        """Return the likelihood of the learned outputs alone, which is all that a review has to judge."""
        return self

    def learned_outputs(self, outputs: Sequence[Array]) -> list[Array]:
        exact = self.exact.places.values() if self.exact else ()
        return [y for place, y in enumerate(outputs) if place not in exact]

    def _learned(self, request: RowRequest, slopes_in: tuple[int, ...] = ()) -> Array:
        asked = RowRequest(request.parents, self.learned_outputs(request.outputs), slopes_in)
        return self.source.answer(self.learner, asked)[0]

    def excess(self, parents: Sequence[Array]) -> dict[int, Array]:
        """Say how far each parent leaves the range of the simulations, if it does, as a share of that."""
        found = {}
        for at, (parent, low, high) in enumerate(zip(parents, self.low, self.high, strict=True)):
            if not (parent.min() >= low and parent.max() <= high):
                found[at] = np.maximum(np.maximum(low - parent, parent - high), 0) / (
                    high - low + 1e-14 * abs(high) + 1e-300
                )
        return found

    def _pull(self, parents: Sequence[Array], chain_ids: Array) -> Array | float:
        """A network is flat beyond its simulations, so a gentle pull leads back. It rules out infinities."""
        if not (excess := self.excess(parents)):
            return 0.0
        pull = _PULL / self.scored.shape[1] * sum(np.log1p(np.square(share)) for share in excess.values())
        return np.where(self.scored[chain_ids if len(self.scored) > 1 else slice(None)], pull, 0)

    def _differenced(
        self, parents: Sequence[Array], outputs: Sequence[Array], chain_ids: Array
    ) -> Array | float:
        """Return the part of the log density that no network gives."""
        is_far = self.excess if self.learner else None
        exact = self.exact.log_density(parents, outputs, is_far) if self.exact else 0.0
        return exact - self._pull(parents, chain_ids) if self.learner else exact

    def __call__(self, values: Arrays, chain_ids: Array) -> Array:
        request = self.request(values, chain_ids)
        density = self._differenced(request.parents, request.outputs, chain_ids)
        if self.learner:
            density = density + self._learned(request)
        return np.broadcast_to(self.weighted(density), (len(chain_ids), self.scored.shape[1]))

    def slopes(self, request: RowRequest, chain_ids: Array, places: Sequence[int]) -> Array:
        """Return each row's slopes in the parents at these `places`, as (states, places, rows)."""
        slopes = np.zeros((len(places), len(chain_ids), self.scored.shape[1]))
        if self.learner:
            slopes += self._learned(request, tuple(places))
        if self.exact or self.excess(request.parents):
            copies, steps = 1 + len(places), [_step(request.parents[place]) for place in places]
            parents, outputs = (
                [np.concatenate([part] * copies) if len(part) > 1 else part for part in parts]
                for parts in (request.parents, request.outputs)
            )
            for at, (place, step) in enumerate(zip(places, steps, strict=True), 1):
                parents[place] = np.concatenate([request.parents[place]] * copies)
                parents[place][at * len(step) : (at + 1) * len(step)] += step
            densities = self._differenced(parents, outputs, np.concatenate([chain_ids] * copies))
            densities = np.broadcast_to(densities, (copies * len(chain_ids), slopes.shape[2])).reshape(
                copies, *slopes.shape[1:]
            )
            for slope, nudged, step in zip(slopes, densities[1:], steps, strict=True):
                slope += (nudged - densities[0]) / step
        return self.weighted(np.where(np.isfinite(slopes), slopes, 0)).swapaxes(0, 1)


def _step(parent: Array) -> Array:
    """A positive parent is nudged towards 0, so that it stays a valid scale, rate or probability."""
    sizes = np.abs(parent)
    is_positive = parent.min(axis=1, keepdims=True) > 0
    return np.where(is_positive, -_STEP * sizes, _STEP * (sizes + sizes.mean(axis=1, keepdims=True) + 1e-30))
