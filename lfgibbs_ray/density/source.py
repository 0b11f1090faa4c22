"""Where learned fits answer. Chains ask through this, so they need not know which process holds a fit."""

from collections.abc import Sequence
from typing import Any, Protocol

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.notes import FitNotes


class Source(Protocol):
    """A block of chains gets its learned draws and densities from an actor, or from a copy of its fits."""

    def notes(self, learner: str) -> Sequence[FitNotes]:
        """Return the notes of each fit that the block uses."""

    def answer(self, learner: str, request: Any) -> tuple[Array, ...]: ...
