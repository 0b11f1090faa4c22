"""Derived values, which are functions of parameters, columns and each other.

Every value has a *level*: there is one of it (`GLOBAL`), one for each member of a plate, or one for each row
(`ROWS`). A user does not declare a derived value's level or shape, so both are read from a trial call.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.functions import UserFunction
from lfgibbs_ray.model.labels import aligned

GLOBAL, ROWS = "", "/rows"  # No plate can have either name.


@dataclass(frozen=True)
class Derived:
    """A derived value. Its values are (batch, [members or rows], *shape)."""

    name: str
    function: UserFunction
    called_at: str  # Its arguments are lined up with this level.
    parameters: frozenset[str]  # It depends on these, directly or through other derived values.
    batched: bool
    level: str = GLOBAL
    shape: tuple[int, ...] = ()

    def result(self, arguments: Mapping[str, Array]) -> Array:
        with np.errstate(all="ignore"):
            value = self.function(arguments)
        if type(value) is not np.ndarray:
            value = aligned(self.function.role, value, dtype=None).values
        if value.dtype.kind not in "biuf":
            raise Error(f"{self.function.role} must return numbers, not {value.dtype}.")
        return value if self.batched else value[None]

    def __call__(self, arguments: Mapping[str, Array], size: int) -> Array:
        """Compute the value. `size` is the number of members or rows at its level."""
        value = self.result(arguments)
        try:
            return value.reshape(len(value), *(() if self.level == GLOBAL else (size,)), *self.shape)
        except ValueError:
            raise Error(f"{self.function.role} returned the shape {value.shape}, unlike its trial.") from None

    def inspected(
        self,
        few: Mapping[str, Array],
        many: Mapping[str, Array],
        batch: tuple[int, int],
        sizes: Mapping[str, int],
    ) -> "Derived":
        """Return a copy that knows its level and shape. The batch `few` is the beginning of `many`."""
        head, whole = self.result(few), self.result(many)
        role = self.function.role
        has_batch_axis = (head.shape[:1], whole.shape[:1]) == ((batch[0],), (batch[1],))
        if self.parameters and not (has_batch_axis and head.shape[1:] == whole.shape[1:]):
            raise Error(
                f"{role} returned the shape {whole.shape} for a batch of {batch[1]}. Its arguments have the "
                "batch axis first, as (n, rows), (n, 1) or (rows,), and so must its result."
            )
        typical_size = np.median(np.abs(np.nan_to_num(head.astype(float))))
        if not np.allclose(head, whole[: len(head)], rtol=1e-3, atol=1e-6 * typical_size, equal_nan=True):
            raise Error(
                f"{role} mixes the draws of a batch, or is random. Give sums and means an axis, such as "
                "x.mean(axis=1, keepdims=True), and draw noise only in the simulator."
            )
        shape = whole.shape[1:]
        for level in dict.fromkeys((self.called_at, ROWS)):
            has_its_length = level != GLOBAL and shape[:1] == (sizes.get(level),)
            if has_its_length and (level == self.called_at or shape[0] > 1):
                return replace(self, level=level, shape=shape[1:])
        return replace(self, shape=shape[1:] if shape[:1] == (1,) else shape)
