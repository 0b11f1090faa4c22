"""The parts of a sweep, as the chains and the actors see them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from lfgibbs_ray.arrays import Array, Arrays, Json, Rng
from lfgibbs_ray.conditionals.conditional import Request
from lfgibbs_ray.conditionals.protocol import Predictor
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.sampling.table import Table


@dataclass(frozen=True)
class Fitted:
    arrays: Arrays
    notes: Json


class Learner(Protocol):
    """How one conditional is learned. `observed` holds every data set that the fit will serve."""

    name: str
    per_dataset: bool
    plate: Plate | None

    @property
    def family(self) -> Predictor: ...

    def fit(self, table: Table, observed: Arrays, rng: Rng) -> Fitted: ...

    def assess(self, fitted: Fitted, table: Table, observed: Arrays, rng: Rng) -> Json:
        """Calibration on held-out simulations near the observation."""


class Source(Protocol):
    """Where a block of chains gets its learned draws: an actor, or a copy of its fits."""

    def notes(self, learner: str) -> Sequence[Json]:
        """One for each fit that the block uses."""

    def answer(self, learner: str, request: Request) -> tuple[Array, ...]: ...


@dataclass(frozen=True)
class Output:
    """A recorded variable. `dims` and `shape` are those of one draw."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    integer: bool = False


class Sweep(Protocol):
    @property
    def learners(self) -> Sequence[Learner]: ...

    def start(self, rng: Rng, starts: Arrays, observed: Arrays, context: Any) -> Arrays: ...

    def step(self, rng: Rng, state: Arrays, observed: Arrays, context: Any) -> Arrays: ...

    def record(self, state: Arrays) -> Arrays: ...

    def layout(self) -> tuple[list[Output], dict[str, list[Any]]]:
        """What is recorded, and the labels of each dimension."""

    def trial(self, rng: Rng, values: Arrays) -> Arrays:
        """Run the user's functions on a few simulations, by the name to show if a result changes."""

    def describe(self) -> list[Json]: ...
