"""A censored row says only on which side of its recorded value the true one lies. This reads those sides.

Its likelihood is P(Y > y) if it is censored on the right, and P(Y ≤ y) if on the left. That is right as long
as the censoring says nothing else about Y, given the row's parents.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.columns import Frame

_SIDES = {"left": -1, "none": 0, "right": 1}


@dataclass(frozen=True)
class Censoring:
    output: str
    column: str
    sides: Array  # Each row has 1 if its true value lies above the recorded one, −1 if below, and else 0.

    @classmethod
    def declared(cls, censored: Mapping[str, str], outputs: Collection[str], frame: Frame) -> "Censoring":
        if not isinstance(censored, Mapping) or len(censored) != 1:
            raise Error("censored must be a dict of one output and the column that marks its censored rows.")
        ((output, column),) = censored.items()
        if output not in outputs:
            raise Error(f"censored names {output!r}, but the outputs are {quoted(outputs)}.")
        if not isinstance(column, str) or column in outputs:
            raise Error(f"censored needs the name of a column for {output!r}, and one that is not an output.")
        if output in frame and frame[output][0].dtype.kind == "U":
            raise Error(f"The censored output {output!r} must hold numbers, but it holds text.")
        return cls(output, column, _read_sides(frame, column))

    def on(self, frame: Frame) -> "Censoring":
        """Return the same censoring for other rows."""
        return Censoring(self.output, self.column, _read_sides(frame, self.column))

    def completed(self, observed: Array, replicated: Array, rng: Rng) -> Array:
        """Replace each censored value by a replicate beyond it, where it has one.

        Only then can the data be compared with replicates, which are never censored.
        """
        sides = self.sides
        beyond = np.where(sides > 0, replicated > observed, replicated <= observed) & (sides != 0)
        picked = (beyond * (1 + rng.random(beyond.shape))).argmax(axis=0)
        return np.where(beyond.any(axis=0), replicated[picked, np.arange(len(sides))], observed)


def _read_sides(frame: Frame, column: str) -> Array:
    if column not in frame:
        raise Error(f"{frame.role} lacks the column {column!r}, which marks the censored rows.")
    values = frame.complete(column)
    if values.ndim == 1 and values.dtype.kind == "b":
        return values.astype(int)
    if values.ndim == 1 and values.dtype.kind == "U" and np.isin(values, list(_SIDES)).all():
        return sum((side * (values == word) for word, side in _SIDES.items()), np.zeros(len(values), int))
    # A status of 1 marks an event in some tables and censoring in others, and a guess would be silent.
    raise Error(
        f"The column {column!r} must be True where a row is censored on the right, or else hold the words "
        f"{quoted(_SIDES)}. It holds {quoted(np.unique(values).tolist(), 4)}. Say which of those means "
        f"censored, as with table.assign(censored=table[{column!r}] == 0)."
    )
