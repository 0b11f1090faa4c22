"""The parts of a sweep. A kind of update is a `Declaration` and an `Update`, side by side in one file."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, TypeAlias

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.conditionals.conditional import Server
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Calibration, Description, FitNotes
from lfgibbs_ray.simulation.table import Table
from lfgibbs_ray.updates.context import Context

Names: TypeAlias = str | Sequence[str]


@dataclass(frozen=True)
class Fitted:
    arrays: Arrays
    notes: FitNotes


class Learner(Protocol):
    """How one conditional is learned. `observed` holds every data set that the fit will serve."""

    name: str
    per_dataset: bool
    plate: Plate | None

    def server(self, fits: list[Arrays]) -> Server: ...

    def fit(self, table: Table, observed: Arrays, rng: Rng) -> Fitted: ...

    def assess(self, fitted: Fitted, table: Table, observed: Arrays, rng: Rng) -> Calibration:
        """On held-out simulations near the observation."""

    def scalars(self) -> dict[str, slice]:
        """Those of each parameter, flattened, that it draws."""
        return {}

    def disagreement(self, read: Callable[[], tuple[Arrays, FitNotes]], values: Arrays) -> Array | None:
        """(rows, members): by how many sds a fit on half the simulations would move these draws."""
        return None


class Update(Protocol):
    """A move of `targets` that leaves their full conditional invariant. Subclass it for the defaults.

    `values` holds the chains' state and the observed data, with one row per chain.
    """

    name: str
    targets: tuple[str, ...]
    plate: Plate | None = None  # where it draws a plate's members from the data

    @property
    def learners(self) -> Sequence[Learner]:
        """The conditionals that must be fitted before it can step."""
        return ()

    def step(self, rng: Rng, values: Arrays, context: Context) -> Arrays:
        """New values of the targets."""

    def settle(self, rng: Rng, values: Arrays, context: Context, turn: int) -> Arrays:
        """Better starting values, asked for in a few turns before the first sweep.

        A simulation can be near the observation as a whole, but its members never are one by one.
        """
        return self.step(rng, values, context) if self.plate and turn == 0 else {}

    def trial(self, rng: Rng, values: Arrays) -> Array | None:
        """What the user's functions give on a few simulations. A resume compares it."""
        return None

    def describe(self) -> Description: ...


class Declaration:
    """What a user lists in `updates`."""

    exact: ClassVar[bool] = False  # whether it may stand among the moves under a row density
    reviewable: ClassVar[bool] = True  # whether its error can be estimated

    @property
    def targets(self) -> tuple[str, ...]:
        raise NotImplementedError

    @property
    def automatic(self) -> bool:
        """Whether it only names a block, and leaves the rest to the automatic plan."""
        return False

    def needs_simulations(self, started: Collection[str]) -> bool:
        """`started` are the parameters whose starting values are given."""
        return False

    def extra_values(self, simulations: int) -> int:
        """What a step costs beyond its chain's state, as so many more values. It sets the size of blocks."""
        return 0

    def build(self, graph: Graph, schema: Schema, example: Arrays) -> Update:
        raise NotImplementedError


def target_names(names: Any) -> tuple[str, ...]:
    if not isinstance(names, Sequence) or not names:
        raise Error(f"An update takes a parameter's name, or a list of names, first, not {names!r}.")
    return (names,) if isinstance(names, str) else tuple(names)


@dataclass(frozen=True)
class Output:
    """A recorded variable. `dims` and `shape` are those of one draw."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    integer: bool = False


class Sweep(Protocol):
    """All that happens to a chain from one draw to the next."""

    @property
    def learners(self) -> Sequence[Learner]: ...

    def start(
        self, rng: Rng, starts: Callable[[], Arrays], given: Arrays, observed: Arrays, context: Context
    ) -> Arrays:
        """The first state, from the engine's `starts` and the user's `given` values."""

    def step(self, rng: Rng, state: Arrays, observed: Arrays, context: Context) -> Arrays: ...

    def record(self, state: Arrays) -> Arrays: ...

    def layout(self) -> tuple[list[Output], dict[str, list[Any]]]:
        """What is recorded, and the labels of each dimension."""

    def trial(self, rng: Rng, values: Arrays) -> Arrays:
        """Run the user's functions on a few simulations, by the name to show if a result changes."""

    def describe(self) -> list[Description]: ...
