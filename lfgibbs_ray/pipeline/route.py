"""A route is one way from simulations to a posterior. This is all that the pipeline asks of it.

In each round the route proposes where to simulate, learns from the simulations, gives the chains their
sweep, and aims the next round. At the end it reviews the result. The routes themselves are in `routes/`.

A route holds options and no state, because every worker has a copy. A method that takes a `Pipeline` runs
in the driver: it hands out tasks and holds no bulk data. One that takes a `Job` may run in any worker. Both
may be called again after a stop, and must then do only what the store lacks.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, TypeAlias

from lfgibbs_ray.arrays import Array, Arrays, Json, Rng
from lfgibbs_ray.model.observed import Observed
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Finding, PlanRow, StatedRoute
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.previews import Predictions
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.rounds import Rounds
from lfgibbs_ray.pipeline.settings import Settings
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.pipeline.trial import Trial
from lfgibbs_ray.simulation.shards import Shard, simulate_batches
from lfgibbs_ray.simulation.simulator import Simulator
from lfgibbs_ray.simulation.streams import Stage, stream
from lfgibbs_ray.store.backend import Address
from lfgibbs_ray.store.draws import Grid
from lfgibbs_ray.store.run_store import RunStore
from lfgibbs_ray.updates.protocols import Learner, Sweep

# This yields each statistic's label, its observed value, and its value in every replicate.
Statistics: TypeAlias = Iterator[tuple[str, Array, Array]]


@dataclass(frozen=True)
class Assessment:
    """This is a route's judgement of its own result."""

    findings: list[Finding]
    unchecked: str = ""  # This says why the error was not estimated, if it was not.
    magnified: dict[str, float] = field(default_factory=dict)  # A large plate adds these errors.
    plan: list[PlanRow] = field(default_factory=list)  # These lines follow those of the updates.


@dataclass(frozen=True, kw_only=True)
class Route(ABC):
    """A route is one way to a posterior. For whole data sets, `WholeData` gives most of these methods."""

    name: ClassVar[str]  # The store keeps it, so it never changes.
    # A change of budget may move a run between this route and these.
    related_routes: ClassVar[tuple[str, ...]] = ()
    # This is False where the chains' state and data are not the model's parameters and outputs.
    samples_the_model: ClassVar[bool] = True
    splits_shards: ClassVar[bool] = True  # A shard may be made in batches, which a cluster shares out.

    rounds: type[Rounds]

    @property
    def stated(self) -> StatedRoute:
        return StatedRoute(self.name, self.rounds.name)

    # The steps of a run.

    @abstractmethod
    def propose(self, job: Job, shard: int, rng: Rng) -> Arrays:
        """Draw the simulator's arguments for every simulation of a shard."""

    def simulate(self, job: Job, set_index: int, shard: int, batch: int | None, isolate: bool) -> Shard:
        """Simulate a shard, or one `batch` of it, where the route proposes."""
        seed = job.settings.seed
        values = self.propose(job, shard, stream(seed, Stage.PARAMETERS, set_index, shard))
        streams = partial(stream, seed, Stage.SIMULATOR, set_index, shard)
        simulator, count = job.problem.simulator, job.batches(shard)
        return simulate_batches(simulator, job.schema, streams, values, count, batch, isolate)

    @abstractmethod
    def learn(self, pipeline: Pipeline, round_index: int) -> None:
        """Commit whatever this round's sweep needs, such as fits."""

    @abstractmethod
    def sweep(self, job: Job, round_index: int) -> Sweep:
        """Build the chains' sweep from what `learn` has committed."""

    @abstractmethod
    def aim(self, pipeline: Pipeline, round_index: int) -> None:
        """Commit the box of a later round, which then follows this one."""

    @abstractmethod
    def review(self, pipeline: Pipeline) -> None:
        """Commit an estimate of each parameter's error, if this route can make one."""

    @abstractmethod
    def assess(self, pipeline: Pipeline) -> Assessment:
        """Turn the notes of the finished run into findings. The pipeline judges convergence itself."""

    # The chains.

    def runs_chains(self, job: Job, round_index: int) -> bool:
        return True

    @abstractmethod
    def pilot_sweeps(self, settings: Settings) -> tuple[int, int]:
        """Return the warmup and the draws of a round that only has to find the posterior."""

    @abstractmethod
    def starts(self, job: Job, round_index: int, datasets: range, chains: Array, rng: Rng) -> Arrays:
        """Return starting points for these `chains`, which count through the `datasets` in turn."""

    def fit_id(self, learner: Learner) -> str:
        """Return what a fit's key and seed come from. It must outlast any change of wording."""
        return learner.name

    # Setting a run up.

    @abstractmethod
    def budget(self, problem: Problem, simulations: object, rounds: int | None, store: RunStore) -> Settings:
        """Check the user's number of simulations, which may be None, and share it among rounds."""

    def needs_simulations(self, problem: Problem) -> bool:
        return True

    def automatic(self, problem: Problem) -> list[str]:
        """Name the parameters whose regressions are chosen automatically."""
        return []

    @abstractmethod
    def simulator(self, problem: Problem) -> Simulator:
        """Return what makes one simulation."""

    @abstractmethod
    def declared_sweep(self, problem: Problem, schema: Schema, example: Arrays) -> Sweep:
        """Build as much of the sweep as needs no simulations, which is enough to describe and try it."""

    @abstractmethod
    def trial_inputs(self, problem: Problem, supplied: Arrays | None, donor: Address | None) -> Arrays | None:
        """Pick what the trial should use from the user's or a donor's simulations, if anything."""

    @abstractmethod
    def trial(
        self, load: Callable[[], Problem], problem: Problem, inputs: Arrays | None, isolate: bool
    ) -> Trial:
        """Try the user's code before any work. `load` gives a fresh copy of the problem."""

    def after_trial(self, problem: Problem, trial: Trial) -> Problem:
        """Return the problem as the trial has shown it to be. It may then need another route or budget."""
        return problem

    def observed(self, problem: Problem, schema: Schema) -> Observed:
        """Return the observed data in the form that the simulations have."""
        return problem.observed

    @abstractmethod
    def shard_rows(self, problem: Problem, schema: Schema) -> int:
        """Return the size of a shard, where the user has not set one."""

    def stored_values(self, job: Job) -> float:
        """Return how many values one simulation takes up in a shard."""
        return job.schema.width

    @abstractmethod
    def grid(self, problem: Problem, schema: Schema, draw_width: int) -> Grid:
        """Share the chains and data sets among blocks."""

    def manifest_entries(self, job: Job, trial: Trial) -> Json:
        """Return what this route adds to the manifest, or records otherwise."""
        return {}

    # Reusing simulations.

    @abstractmethod
    def borrowed_budget(self, problem: Problem, donor: Address, manifest: Json) -> Settings:
        """Return the settings of a run that reuses the finished run with this `manifest`."""

    @abstractmethod
    def with_donor(
        self, job: Job, donor: Address, trial: Trial, within_region: bool
    ) -> tuple[Job, int | None]:
        """Refuse a donor that does not suit. Return the job with it, and a checksum of what it lends."""

    def check_donor(self, pipeline: Pipeline) -> None:  # noqa: B027
        """Make any check of the donor that needs the simulator. Nothing has been written yet."""

    @abstractmethod
    def take_over(self, pipeline: Pipeline, supplied: Arrays | None) -> None:
        """Commit what the user supplied or a donor lends, if there is any."""

    # Replicates of the observed data.

    def spare_simulations(self, job: Job) -> float:
        """Return how much of the budget is left for the report's replicates."""
        return 0 if job.donor else job.settings.simulations - sum(map(job.rounds.rows, job.rounds.begun()))

    @abstractmethod
    def predictions(self, job: Job, spare: float) -> Predictions | None:
        """Return what makes the report's replicates, if `spare` simulations pay for any."""

    @abstractmethod
    def predictive_statistics(self, job: Job, dataset: int, draws: Arrays, isolate: bool) -> Statistics:
        """Yield what the predictive check compares between a data set and its replicates."""
