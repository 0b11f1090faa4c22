"""A censored row says only on which side of its recorded value the true one lies. This reads those sides.

Its likelihood is P(Y > y) if it is censored on the right, and P(Y ≤ y) if on the left. That is right as long
as the censoring says nothing else about Y, given the row's parents.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats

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

    def limits(self, observed: Array, rows: Array, rng: Rng) -> Array:
        """Return, as (2, cases), the lowest and the highest value that each of these `rows` could have shown.

        A censored row tells its own limit. Any other draws one beyond its value from the Kaplan-Meier
        estimate of the limits. Replicates that are clipped to these can be compared with the data.
        """
        y, sides = observed[rows], self.sides[rows]
        return np.array([side * _upper_limits(side * y, sides == side, rng) for side in (-1, 1)])


def _upper_limits(y: Array, is_limit: Array, rng: Rng) -> Array:
    limits, seen = np.full(len(y), np.inf), ~np.isnan(y)
    y, is_limit = y[seen], is_limit[seen]
    if is_limit.any():
        # Here the limits are the events, and a value that was seen in full censors its limit.
        curve = stats.ecdf(stats.CensoredData.right_censored(y, ~is_limit)).sf
        levels = rng.random(len(y)) * curve.evaluate(np.nextafter(y, -np.inf))
        drawn = np.r_[curve.quantiles, np.inf][np.searchsorted(-curve.probabilities, -levels)]
        limits[seen] = np.where(is_limit, y, drawn)
    return limits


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
        f"censored: table.assign(censored=table[{column!r}] == THAT_VALUE)."
    )
