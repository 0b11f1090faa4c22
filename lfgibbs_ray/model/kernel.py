"""`lf.Kernel`, with which a user makes a regression or an ABC step favour nearby simulations."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, TypeAlias

from lfgibbs_ray.errors import Error, one_of, positive_number, whole_number

Features: TypeAlias = Callable[..., Any] | Sequence[str]


@dataclass(frozen=True)
class Kernel:
    """Weights that fall with the distance from the observation, or from a chain's state.

    Give a `bandwidth`, or the `nearest` rows as a count or as a fraction below 1. With neither,
    all rows weigh the same. `on` gives the coordinates, as names or as a function. Each is divided
    by its robust spread unless `scale` is False.
    """

    shape: str = "uniform"
    _: KW_ONLY
    bandwidth: float | None = None
    nearest: float | None = None
    on: Features | None = None
    scale: bool = True

    def __post_init__(self) -> None:
        one_of("A kernel's shape", self.shape, ("uniform", "epanechnikov", "gaussian"))
        if self.bandwidth is not None and self.nearest is not None:
            raise Error("Give a kernel either bandwidth or nearest, not both.")
        if self.bandwidth is not None:
            positive_number("bandwidth", self.bandwidth)
        if self.nearest is not None and not (isinstance(self.nearest, Real) and 0 < float(self.nearest) < 1):
            whole_number("nearest, unless it is a fraction below 1,", self.nearest, 2)
