"""Any regression can serve as a conditional if it follows these protocols."""

from typing import Protocol

from lfgibbs_ray.arrays import Array, Arrays, Rng


class Law(Protocol):
    """A law is a predicted distribution for each row. Values and bounds have one column per target."""

    def draw(self, rng: Rng, low: Array, high: Array) -> Array:
        """Return one draw per row, from the law truncated to (low, high)."""

    def pit(self, y: Array, rng: Rng, low: Array, high: Array) -> Array:
        """Return the probability integral transform, which is uniform if the law is right."""


class Predictor(Protocol):
    def predict(self, fit: Arrays, x: Array) -> Law: ...


class Family(Predictor, Protocol):
    """A family holds options only. A fit is a dict of plain arrays, so saving it needs no code.

    Optional class attributes, each False where absent:

    - `multivariate`: takes several target columns. Otherwise a block is fitted column by column.
    - `discrete`: takes integers as classes. Otherwise they are jittered and rounded.
    - `stackable`: `predict` also takes fits stacked on a first axis, padded with zeros, with `x` of
      shape (fits, rows, features). Otherwise an ensemble's fits are asked one by one.
    """

    def fit(self, x: Array, y: Array, weights: Array, rng: Rng) -> Arrays:
        """Fit on `x` (rows, features) and `y` (rows, targets)."""
