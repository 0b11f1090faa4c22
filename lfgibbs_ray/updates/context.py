"""All blocks of chains share the updates, so whatever belongs to one block lives in its context.

That is the source of its learned draws, the states of updates that tune themselves, and counts for the
diagnostics.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, prefixed
from lfgibbs_ray.conditionals.conditional import Request
from lfgibbs_ray.density.source import Source
from lfgibbs_ray.errors import Error
from lfgibbs_ray.notes import Envelope, FitNotes

State = TypeVar("State")
ROW_KERNELS = ""  # This is the key of the row kernels' state. Releases stored its arrays with no prefix.
_STATES = "updates/"
_FURTHEST = 0.5  # A draw may lie this far beyond the targets of a fit, as a share of their range.


def envelope(x: Array, z: Array) -> Envelope:
    return Envelope(
        [*x.min(axis=0).tolist(), *z.min(axis=0).tolist()], [*x.max(axis=0).tolist(), *z.max(axis=0).tolist()]
    )


class Context:
    def __init__(self, source: Source, datasets: int) -> None:
        self.source, self.datasets = source, datasets
        self.counting = False
        self.sweeps = self.warmup = 0  # So many sweeps are done, and so many may tune the updates.
        self.tallies: Arrays = {}  # Each has the hits and the trials of every data set.
        self._states: dict[str, tuple[Any, Callable[[Any], Arrays]]] = {}
        self._unrestored: dict[str, Arrays] = {}
        self._envelopes: dict[str, Array] = {}

    def state(self, key: str, init: Callable[[], State], restore: Callable[[Arrays], State]) -> State:
        """Return the state that was last kept, or else the checkpoint's, or else a first one."""
        if key in self._states:
            return self._states[key][0]
        return restore(self._unrestored[key]) if key in self._unrestored else init()

    def keep(self, key: str, state: State, save: Callable[[State], Arrays]) -> None:
        """Hold an update's state until its next step. `save` is called only for a checkpoint."""
        self._states[key] = state, save

    @property
    def memory(self) -> Arrays:
        """The updates' states, as the arrays that a checkpoint stores. Assign such arrays to restore them."""
        saved = self._unrestored | {key: save(state) for key, (state, save) in self._states.items()}
        memory: Arrays = {}
        for key, arrays in saved.items():
            memory |= arrays if key == ROW_KERNELS else prefixed(_STATES + key, arrays)
        return memory

    @memory.setter
    def memory(self, memory: Arrays) -> None:
        self._states, self._unrestored = {}, {}
        for path, array in memory.items():
            key, name = path.split("/", 2)[1:] if path.startswith(_STATES) else (ROW_KERNELS, path)
            self._unrestored.setdefault(key, {})[name] = array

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
        """Return the range that each fit has seen, as (2, fits, 1, features and targets)."""
        if learner not in self._envelopes:
            seen = [notes.envelope for notes in self.source.notes(learner)]
            ends = np.array([[of_fit.low for of_fit in seen], [of_fit.high for of_fit in seen]])
            slack = 1e-6 * np.abs(ends).min(axis=0)  # An observed constant may have been float32.
            self._envelopes[learner] = np.stack([ends[0] - slack, ends[1] + slack])[:, :, None]
        return self._envelopes[learner]

    def _count_outside(self, learner: str, x: Array, z: Array) -> None:
        if not self.counting:
            return
        low, high = self._envelope(learner)
        visited = np.hstack([x, z]).reshape(len(low), -1, low.shape[-1])
        self.tally(f"outside/{learner}", ((visited < low) | (visited > high)).any(axis=-1))
