"""What the updates of one block of chains share: learned draws, and counts for the diagnostics."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.conditionals.conditional import Request
from lfgibbs_ray.errors import Error
from lfgibbs_ray.notes import Envelope, FitNotes

_FURTHEST = 0.5  # beyond the targets of a fit, as a share of their range


class Source(Protocol):
    """Where a block of chains gets its learned draws: an actor, or a copy of its fits."""

    def notes(self, learner: str) -> Sequence[FitNotes]:
        """One for each fit that the block uses."""

    def answer(self, learner: str, request: Any) -> tuple[Array, ...]: ...


def envelope(x: Array, z: Array) -> Envelope:
    return Envelope(
        [*x.min(axis=0).tolist(), *z.min(axis=0).tolist()], [*x.max(axis=0).tolist(), *z.max(axis=0).tolist()]
    )


class Context:
    def __init__(self, source: Source, datasets: int) -> None:
        self.source, self.datasets = source, datasets
        self.counting = False
        self.sweeps = self.warmup = 0  # how many are done, and how many may tune the updates
        self.memory: Arrays = {}  # what updates keep between sweeps, which goes into checkpoints
        self.derived: dict[str, Any] = {}  # what they can rebuild from that
        self.tallies: Arrays = {}  # for each data set: hits and trials
        self._envelopes: dict[str, Array] = {}

    def notes(self, learner: str) -> FitNotes:
        return self.source.notes(learner)[0]

    def tally(self, name: str, hits: Array) -> None:
        if self.counting and hits.size % self.datasets == 0:
            by_dataset = hits.reshape(self.datasets, -1)
            counts = np.column_stack([by_dataset.sum(axis=1), np.full(self.datasets, by_dataset.shape[1])])
            self.tallies[name] = self.tallies.get(name, 0) + counts

    def draw(self, learner: str, rng: Rng, x: Array, low: Array, high: Array) -> Array:
        (z,) = self._ask(learner, Request(x, low, high, int(rng.integers(2**63))))
        self._count_outside(learner, x, z)
        # Far beyond all that a fit has seen it knows nothing, and one wild draw would ruin a mean.
        low, high = self._envelope(learner)[..., -z.shape[1] :]
        room = _FURTHEST * (high - low)
        return np.clip(z.reshape(len(low), -1, z.shape[1]), low - room, high + room).reshape(z.shape)

    def moments(self, learner: str, x: Array) -> tuple[Array, ...]:
        return self._ask(learner, Request(x, np.array(-np.inf), np.array(np.inf), None))

    def _ask(self, learner: str, request: Request) -> tuple[Array, ...]:
        if not np.isfinite(request.x).all():
            bad = np.flatnonzero(~np.isfinite(request.x).all(axis=0)).tolist()
            raise Error(
                f"Features {bad} of the regression for {learner} are NaN or infinite at a chain's state. "
                "Check that they are defined for the observed summaries and across the prior's support."
            )
        answers = self.source.answer(learner, request)
        if not np.isfinite(answers[0]).all():
            raise Error(
                f"The regression for {learner} gave NaN or infinity. The chains have probably left the "
                "region that was simulated: check the observed summaries, and the features and family."
            )
        return answers

    def _envelope(self, learner: str) -> Array:
        """(2, fits, 1, features and targets)."""
        if learner not in self._envelopes:
            seen = [notes.envelope for notes in self.source.notes(learner)]
            ends = np.array([[own.low for own in seen], [own.high for own in seen]])
            slack = 1e-6 * np.abs(ends).min(axis=0)  # an observed constant may have been float32
            self._envelopes[learner] = np.stack([ends[0] - slack, ends[1] + slack])[:, :, None]
        return self._envelopes[learner]

    def _count_outside(self, learner: str, x: Array, z: Array) -> None:
        if not self.counting:
            return
        low, high = self._envelope(learner)
        visited = np.hstack([x, z]).reshape(len(low), -1, low.shape[-1])
        self.tally(f"outside/{learner}", ((visited < low) | (visited > high)).any(axis=-1))
