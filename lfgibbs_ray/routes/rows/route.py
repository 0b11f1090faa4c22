"""The route of `lf.Rows` turns a simulator of one row into a likelihood for the table.

One fit q(y | x) learns the density of a row's outputs y given its parents x. The chains then sample
π(θ) ∏ q(y_i | x_i(θ)) over the table's rows, with no simulator. Each round simulates rows about the draws of
the one before, so the last fit is precise where the posterior lies.

An output that is returned as a SciPy distribution adds its exact density as a factor, and is not learned. If
all are so, the trial hands the run to `ExactRoute`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from lfgibbs_ray import legacy
from lfgibbs_ray.arrays import Array, Arrays, Json, Rng, take_rows, under
from lfgibbs_ray.diagnostics.plan import describe_outputs
from lfgibbs_ray.diagnostics.rows import density_findings, exact_findings, shrinkage_findings
from lfgibbs_ray.diagnostics.simulations import failed_rows
from lfgibbs_ray.errors import Error, whole_number
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.row_table import RowTable
from lfgibbs_ray.model.schema import Schema, Variable
from lfgibbs_ray.notes import Description, ShardNotes
from lfgibbs_ray.pipeline import lending, tasks
from lfgibbs_ray.pipeline.executor import Task
from lfgibbs_ray.pipeline.fingerprint import SIMULATOR, same_digest
from lfgibbs_ray.pipeline.job import Donor, Job
from lfgibbs_ray.pipeline.manifest import build_manifest, describe_rows, is_exact
from lfgibbs_ray.pipeline.previews import Predictions
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.rounds import Rounds
from lfgibbs_ray.pipeline.route import Assessment, Route, Statistics
from lfgibbs_ray.pipeline.settings import BLOCK_VALUES, Settings, plan_grid, shard_size
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.pipeline.trial import Trial, row_trial
from lfgibbs_ray.prediction.panel_layout import panel_layout
from lfgibbs_ray.routes.regressions.review import unreviewable
from lfgibbs_ray.routes.rows import aiming
from lfgibbs_ray.routes.rows.budget import RowRounds, default_rows, row_budget
from lfgibbs_ray.routes.rows.panels import affordable_rows, table_predictions
from lfgibbs_ray.routes.rows.review import column_statistics, review_dataset, review_exact
from lfgibbs_ray.simulation.rows import OneRow, draw_parents
from lfgibbs_ray.simulation.simulator import Simulator
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.backend import Address
from lfgibbs_ray.store.draws import Grid
from lfgibbs_ray.store.run_store import RunStore
from lfgibbs_ray.updates.protocols import Learner, Sweep
from lfgibbs_ray.updates.rows.learner import HALF, RowLearner
from lfgibbs_ray.updates.rows.update import Densities, RowSweep

_FEWEST_ROWS = 300  # A density needs rows to hold out, and its second fit gets only half of the rest.
_SHARDS_WANTED = 100  # An early round has a few per cent of the rows, and should still have several shards.
_PILOT_WARMUP, _PILOT_DRAWS = 20, 30  # The next round widens these draws, so a rough sample will do.


def _table(graph: Graph) -> RowTable:
    assert graph.table is not None
    return graph.table


class _ExactSweep(RowSweep):
    def describe(self) -> list[Description]:
        by = keys.Method.EXACT_LIKELIHOOD
        return [replace(d, by=by) if d == self.rows.describe() else d for d in super().describe()]


def _without_budget(settings: Settings) -> Settings:
    """`simulations` and `rounds` are only limits, and an exact likelihood uses none of either."""
    return replace(settings, simulations=0, rounds=1, pilot_rows=0, sizes=None)


def _other_simulator(donor: Address) -> Error:
    return Error(f"The density in {donor} cannot be reused. What differs: the simulator. Simulate anew.")


@dataclass(frozen=True, kw_only=True)
class RowsRoute(Route):
    name = "rows"
    learner = RowLearner

    rounds: type[Rounds] = RowRounds

    def widest(self, job: Job, round_index: int) -> aiming.Widest:
        """At the root of the number of rows, one row can tell a proposal from the posterior."""
        sds = max(math.sqrt(_table(job.graph).total_weight) / (2 if round_index == job.last_round else 1), 5)
        return aiming.Widest(sds, sds)

    def propose(self, job: Job, shard: int, rng: Rng) -> Arrays:
        round_index, count = job.shards[shard]
        draw = aiming.proposal(job, round_index, rng, self.widest(job, round_index))
        return draw_parents(job.graph, job.observed(), draw, rng, count)

    def learn(self, pipeline: Pipeline, round_index: int) -> None:
        wanted = tasks.fit_tasks(pipeline.job, round_index)
        pipeline.make(pipeline.label("fitting", round_index), wanted, "fits")

    def _sweep(self, problem: Problem, schema: Schema, example: Arrays, round_index: int) -> Sweep:
        first, final = round_index == 0, round_index == problem.settings.rounds - 1
        densities = Densities.of_table(
            problem.graph, schema, problem.exact.families, first=first, final=final, learner=self.learner
        )
        # The updates see every output, also those that the simulations lack.
        exact = (Variable(name, (), summary=True) for name in problem.exact.families)
        kind, whole = RowSweep if densities.whole else _ExactSweep, Schema((*schema.variables, *exact))
        return kind(problem.graph, whole, problem.updates, example, densities, problem.settings.reverse)

    def sweep(self, job: Job, round_index: int) -> Sweep:
        return self._sweep(job.problem, job.schema, job.example, round_index)

    def aim(self, pipeline: Pipeline, round_index: int) -> None:
        work = {0: Task(aiming.next_round, (round_index, self.widest(pipeline.job, pipeline.job.last_round)))}
        pipeline.committed.update(pipeline.do("narrowing", work).values())

    def review(self, pipeline: Pipeline) -> None:
        draws, datasets = pipeline.settings.draws, range(pipeline.job.grid.datasets)
        pipeline.make("checking", {keys.review(draws, d): Task(review_dataset, (d,)) for d in datasets})

    def assess(self, pipeline: Pipeline) -> Assessment:
        job = pipeline.job
        findings = density_findings(
            pipeline.reviews(), job.settings.simulations, ensemble=job.grid.ensemble, reused=bool(job.donor)
        )
        findings += exact_findings(pipeline.reviews(), ensemble=job.grid.ensemble)
        findings += shrinkage_findings(pipeline.reviews())
        findings += _table(job.graph).gaps(job.observed())
        findings += failed_rows(pipeline.notes(ShardNotes))
        return Assessment(findings, unreviewable(job), plan=describe_outputs(job.problem.exact))

    def pilot_sweeps(self, settings: Settings) -> tuple[int, int]:
        return _PILOT_WARMUP, _PILOT_DRAWS

    def starts(self, job: Job, round_index: int, datasets: range, chains: Array, rng: Rng) -> Arrays:
        """Go on from where the round before ended."""
        if not round_index:
            return job.graph.draw(rng, len(chains))
        starts = under("starts", job.store.records.read_bundle(keys.box(round_index))[0])
        return take_rows(starts, chains + datasets.start * job.settings.chains)

    def fit_id(self, learner: Learner) -> str:
        return keys.HALF_ROW_DENSITY if learner.name == HALF else keys.ROW_DENSITY

    def budget(self, problem: Problem, simulations: object, rounds: int | None, store: RunStore) -> Settings:
        if (stored := store.manifest()) and is_exact(stored):
            return _without_budget(problem.settings)
        if simulations == 0 and not stored:  # Only the trial can tell whether none are needed.
            return problem.settings
        asked = (
            default_rows(_table(problem.graph).size, _table(problem.graph).total_weight)
            if simulations is None
            else simulations
        )
        count = whole_number("simulations", asked, max(_FEWEST_ROWS, 100 * (rounds or 1)))
        return row_budget(problem.settings, count, rounds, store)

    def simulator(self, problem: Problem) -> Simulator:
        one_row = OneRow(problem.graph, problem.exact.families)
        return Simulator(one_row, problem.settings.on_error == "skip", problem.settings.timeout)

    def declared_sweep(self, problem: Problem, schema: Schema, example: Arrays) -> Sweep:
        return self._sweep(problem, schema, example, 0)

    def trial_inputs(self, problem: Problem, supplied: Arrays | None, donor: Address | None) -> Arrays | None:
        if donor is None or is_exact(RunStore(donor).existing_manifest()):
            return None
        return lending.donors_parents(problem.graph, donor)

    def trial(
        self, load: Callable[[], Problem], problem: Problem, inputs: Arrays | None, isolate: bool
    ) -> Trial:
        return row_trial(load, problem, inputs, isolate)

    def after_trial(self, problem: Problem, trial: Trial) -> Problem:
        if trial.schema.summaries:
            if problem.settings.pilot_rows is None:  # There is neither a budget nor a donor yet.
                whole_number("simulations", problem.settings.simulations, _FEWEST_ROWS)
            return replace(problem, exact=trial.exact)
        return replace(
            problem, exact=trial.exact, settings=_without_budget(problem.settings), route=ExactRoute()
        )

    def shard_rows(self, problem: Problem, schema: Schema) -> int:
        return shard_size(problem.settings.simulations // _SHARDS_WANTED, schema.width)

    def grid(self, problem: Problem, schema: Schema, draw_width: int) -> Grid:
        observed, state_width = problem.observed, _table(problem.graph).size // 4 + problem.extra_values
        return plan_grid(
            problem.settings, observed.count, observed.ensemble, state_width, draw_width, BLOCK_VALUES
        )

    def manifest_entries(self, job: Job, trial: Trial) -> Json:
        rows = describe_rows(job.graph, trial)
        if job.donor:  # The rows that it keeps from the donor may have other labels.
            labels = rows["labels"] = dict(rows["labels"])
            for name, theirs in RunStore(job.donor.address).existing_manifest()["rows"]["labels"].items():
                labels[name] = sorted({*labels.get(name, ()), *theirs})
        return {"rows": rows}

    def borrowed_budget(self, problem: Problem, donor: Address, manifest: Json) -> Settings:
        return replace(problem.settings, pilot_rows=0)

    def with_donor(
        self, job: Job, donor: Address, trial: Trial, within_region: bool
    ) -> tuple[Job, int | None]:
        theirs, ours = RunStore(donor).existing_manifest(), build_manifest(job, trial, None, {})
        if is_exact(theirs):
            raise Error(
                f"The run in {donor} has no density to reuse, since all its outputs are exact. Leave out "
                "`simulations`, or give a number."
            )
        if theirs["model"]["variables"] != ours["model"]["variables"] or (
            SIMULATOR in ours["fingerprint"]
            and not same_digest(legacy.fingerprint_of(theirs).get(SIMULATOR), ours["fingerprint"][SIMULATOR])
        ):
            raise _other_simulator(donor)
        origin = lending.origin_of_density(theirs, job.store.manifest())
        return replace(job, donor=Donor(donor, same_updates=True, same_observed=False, focused=True)), origin

    def check_donor(self, pipeline: Pipeline) -> None:
        assert pipeline.job.donor is not None
        replay = {0: Task(lending.same_simulator)}
        if pipeline.problem.reproducible and not pipeline.do("replaying", replay, "simulates")[0]:
            raise _other_simulator(pipeline.job.donor.address)

    def take_over(self, pipeline: Pipeline, supplied: Arrays | None) -> None:
        """A donor lends its fits. Its simulations are not copied."""
        fit_ids = map(self.fit_id, pipeline.job.sweep(0).learners if pipeline.job.donor else [])
        wanted = {keys.fit(0, fit_id, None): Task(lending.borrow_fit, (fit_id,)) for fit_id in fit_ids}
        pipeline.make("copying fits", wanted)

    def predictions(self, job: Job, spare: float) -> Predictions | None:
        """A whole table is simulated with no guard or time limit, so not where the user needs those."""
        if job.settings.timeout or job.settings.on_error == "skip":
            return None
        if not (rows := affordable_rows(job.graph, spare)):
            return None
        layout = panel_layout(job.graph, take_rows(job.observed(range(1)), 0))
        return partial(table_predictions, layout, rows)

    def predictive_statistics(self, job: Job, dataset: int, draws: Arrays, isolate: bool) -> Statistics:
        return column_statistics(job, dataset, draws)


@dataclass(frozen=True, kw_only=True)
class ExactRoute(RowsRoute):
    """Every output has an exact density. So there are no shards and no fits, and one round of chains."""

    name = "exact-rows"

    def review(self, pipeline: Pipeline) -> None:
        draws, datasets = pipeline.settings.draws, range(pipeline.job.grid.datasets)
        pipeline.make("checking", {keys.review(draws, d): Task(review_exact, (d,)) for d in datasets})

    def with_donor(
        self, job: Job, donor: Address, trial: Trial, within_region: bool
    ) -> tuple[Job, int | None]:
        """Nothing is learned, so nothing needs to be borrowed."""
        return job, None

    def spare_simulations(self, job: Job) -> float:
        return math.inf
