"""The parts of a Gibbs sweep are protocols, so that a new kind of update changes no other file.

A sweep draws each block θₖ in turn from a kernel that leaves p(θₖ | the rest, the data) invariant. A kind of
update is a `Declaration`, which the user lists, and the `Update` that it builds, side by side in one file.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, TypeAlias

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.conditionals.conditional import Server
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.functions import UserFunction, match_arguments
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Calibration, Description, FitNotes
from lfgibbs_ray.simulation.stored import Simulations
from lfgibbs_ray.updates.context import Context

Names: TypeAlias = str | Sequence[str]


@dataclass(frozen=True)
class Fitted:
    arrays: Arrays
    notes: FitNotes


class Learner(Protocol):
    """A learner fits one conditional. `observed` holds every data set that the fit will serve."""

    name: str
    per_dataset: bool
    plate: Plate | None

    def server(self, fits: list[Arrays]) -> Server: ...

    def fit(self, simulations: Simulations, observed: Arrays, rng: Rng) -> Fitted: ...

    def assess(self, fitted: Fitted, simulations: Simulations, observed: Arrays, rng: Rng) -> Calibration:
        """Judge the fit on held-out simulations near the observation."""

    def scalars(self) -> dict[str, slice]:
        """Say which elements of each flattened parameter it draws."""
        return {}

    def disagreement(self, read: Callable[[], tuple[Arrays, FitNotes]], values: Arrays) -> Array | None:
        """Say by how many sds a fit on half the simulations would move these draws, as (rows, members)."""
        return None


class Update(Protocol):
    """An update moves `targets`, and leaves their full conditional invariant. Subclass it for the defaults.

    `values` holds the chains' state and the observed data, with one row per chain.
    """

    name: str
    targets: tuple[str, ...]
    plate: Plate | None = None  # It is set if the update draws a plate's members from the data.

    @property
    def learners(self) -> Sequence[Learner]:
        """List the conditionals that must be fitted before it can step."""
        return ()

    def step(self, rng: Rng, values: Arrays, context: Context) -> Arrays:
        """Return new values of the targets."""

    def settle(self, rng: Rng, values: Arrays, context: Context, turn: int) -> Arrays:
        """Return better starting values. A sweep of regressions asks in a few turns, before its first step.

        A simulation can be near the observation as a whole, but its members never are one by one.
        """
        return self.step(rng, values, context) if self.plate and turn == 0 else {}

    def trial(self, rng: Rng, values: Arrays) -> Array | None:
        """Return what the user's functions give on a few simulations. A resume compares it."""
        return None

    def describe(self) -> Description: ...


class Declaration:
    """A declaration is what a user lists in `updates`."""

    reviewable: ClassVar[bool] = True  # This says whether its error can be estimated.

    @property
    def targets(self) -> tuple[str, ...]:
        raise NotImplementedError

    @property
    def automatic(self) -> bool:
        """Say whether it only names a block, and leaves the rest to the automatic plan."""
        return False

    @property
    def exact(self) -> bool:
        """Say whether it does without simulations of whole data sets, and so can join the row kernels."""
        return not self.needs_simulations(())

    def needs_simulations(self, started: Collection[str]) -> bool:
        """Say whether it needs stored simulations.

        `started` are the parameters whose starting values are given.
        """
        return False

    def extra_values(self, simulations: int) -> int:
        """Say what a step costs beyond its chain's state, in values. That sets the size of blocks."""
        return 0

    def build(self, graph: Graph, schema: Schema, example: Arrays) -> Update:
        raise NotImplementedError


def match_update_arguments(
    graph: Graph, schema: Schema, function: Callable[..., Any], role: str, *, takes_rng: bool = False
) -> UserFunction:
    """Let a user's function take parameters, data, covariates and the columns of `lf.Rows`, by name."""
    known = [*graph.names, *schema.summaries]
    columns = graph.table.column_names if graph.table else []
    matched = match_arguments(function, role, known + columns, takes_rng=takes_rng, everything=known)
    return graph.table.serving(matched) if graph.table else matched


def target_names(names: Any) -> tuple[str, ...]:
    if not isinstance(names, Sequence) or not names:
        raise Error(f"An update takes a parameter's name, or a list of names, first, not {names!r}.")
    return (names,) if isinstance(names, str) else tuple(names)


@dataclass(frozen=True)
class Output:
    """This describes a recorded variable. `dims` and `shape` are those of one draw."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    integer: bool = False


class Sweep(Protocol):
    """A sweep is all that happens to a chain from one draw to the next."""

    @property
    def learners(self) -> Sequence[Learner]: ...

    def start(
        self, rng: Rng, starts: Callable[[], Arrays], given: Arrays, observed: Arrays, context: Context
    ) -> Arrays:
        """Return the first state, from the engine's `starts` and the user's `given` values."""

    def step(self, rng: Rng, state: Arrays, observed: Arrays, context: Context) -> Arrays: ...

    def record(self, state: Arrays) -> Arrays: ...

    def layout(self) -> tuple[list[Output], dict[str, list[Any]]]:
        """Return what is recorded, and the labels of each dimension."""

    def trial(self, rng: Rng, values: Arrays) -> Arrays:
        """Run the user's functions on a few simulations, and key the results as a fingerprint does."""

    def describe(self) -> list[Description]: ...
