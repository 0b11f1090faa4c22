"""This is the base of every route whose simulator makes a whole data set from all the parameters.

It simulates from the prior or the user's proposal, narrows later rounds to boxes, and can reuse simulations.
A subclass gives its `name`, and says how to `learn` and what to `sweep`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from lfgibbs_ray.arrays import Array, Arrays, Json, Rng, take_rows
from lfgibbs_ray.diagnostics.chains import troubled_updates
from lfgibbs_ray.diagnostics.fits import poor_fits
from lfgibbs_ray.diagnostics.simulations import aimed_elsewhere, failed_simulations, narrow_proposal
from lfgibbs_ray.errors import Error, whole_number
from lfgibbs_ray.model.observed import Observed, match_summaries
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Finding, ShardNotes
from lfgibbs_ray.pipeline.checks import moments, simulate_for_check
from lfgibbs_ray.pipeline.executor import Task
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.previews import Predictions
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.rounds import Rounds
from lfgibbs_ray.pipeline.route import Assessment, Route, Statistics
from lfgibbs_ray.pipeline.settings import Settings, plan_grid, shard_size
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.pipeline.trial import Trial, whole_data_trial
from lfgibbs_ray.routes.whole_data import borrowing
from lfgibbs_ray.routes.whole_data.boxes import BoxRounds, next_box
from lfgibbs_ray.routes.whole_data.previews import affordable_data_sets, data_set_predictions
from lfgibbs_ray.simulation.simulator import Simulator
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.backend import Address
from lfgibbs_ray.store.draws import Grid
from lfgibbs_ray.store.run_store import RunStore
from lfgibbs_ray.updates.protocols import Sweep
from lfgibbs_ray.updates.sweep import GibbsSweep

NO_ESTIMATE = "errors are not estimated for ABC, or for a custom sweep"
_DEFAULT_SIMULATIONS = 10_000  # This is enough unless the priors are far too wide.
_PILOT_SWEEPS = 250  # An early round's draws only have to show where the next box goes.
# A kill loses the shards in progress, so there are many, and none is very large.
_SHARDS_WANTED, _MOST_SHARD_ROWS = 40, 25_000


def fit_findings(pipeline: Pipeline) -> list[Finding]:
    """Warn of regressions that fit poorly, and of chains that left what was simulated."""
    return poor_fits(pipeline.fits()) + troubled_updates(pipeline.tallies())


def simulation_findings(pipeline: Pipeline) -> list[Finding]:
    """Warn of simulations that failed, and of a proposal that misses part of the prior."""
    findings = failed_simulations(pipeline.notes(ShardNotes))
    return findings + narrow_proposal(pipeline.job.proposal(0).narrower_than_prior())


def donor_findings(job: Job) -> list[Finding]:
    """Warn if the borrowed simulations were aimed at other data."""
    if job.focused:
        return []
    rounds = job.rounds
    return [aimed_elsewhere(sum(rounds.rows(r) for r in rounds.begun() if rounds.region(r) is None))]


@dataclass(frozen=True, kw_only=True)
class WholeData(Route):
    rounds: type[Rounds] = BoxRounds

    def propose(self, job: Job, shard: int, rng: Rng) -> Arrays:
        round_index, count = job.shards[shard]
        return job.proposal(round_index).draw(rng, count, round_index)

    def sweep(self, job: Job, round_index: int) -> Sweep:
        return self.declared_sweep(job.problem, job.schema, job.example)

    def aim(self, pipeline: Pipeline, round_index: int) -> None:
        pipeline.make("narrowing", {keys.box(round_index + 1): Task(next_box, (round_index,))})

    def review(self, pipeline: Pipeline) -> None:
        """By default no error is estimated, and `assess` says so."""

    def assess(self, pipeline: Pipeline) -> Assessment:
        findings = fit_findings(pipeline) + simulation_findings(pipeline) + donor_findings(pipeline.job)
        return Assessment(findings, unchecked=NO_ESTIMATE)

    def pilot_sweeps(self, settings: Settings) -> tuple[int, int]:
        return min(settings.warmup, _PILOT_SWEEPS), _PILOT_SWEEPS

    def starts(self, job: Job, round_index: int, datasets: range, chains: Array, rng: Rng) -> Arrays:
        """Start from the survey's nearest simulations, or from the prior where nothing was simulated."""
        if not job.settings.simulations:
            return job.graph.draw(rng, len(chains))
        return take_rows(job.store.records.read_bundle(keys.survey(round_index, datasets.start))[0], chains)

    def budget(self, problem: Problem, simulations: object, rounds: int | None, store: RunStore) -> Settings:
        settings, needed = problem.settings, self.needs_simulations(problem)
        if problem.graph.simulator is None:
            raise Error("The model has no simulator. Give it one, or pass a table as `simulations`.")
        asked = _DEFAULT_SIMULATIONS if simulations is None else simulations
        count = whole_number("simulations", asked, 20 * settings.rounds if needed else 0)
        return replace(settings, simulations=count if needed else 0)

    def simulator(self, problem: Problem) -> Simulator:
        return Simulator(problem.graph, problem.settings.on_error == "skip", problem.settings.timeout)

    def declared_sweep(self, problem: Problem, schema: Schema, example: Arrays) -> Sweep:
        return GibbsSweep(problem.graph, schema, problem.updates, example, [], problem.settings.reverse)

    def trial_inputs(self, problem: Problem, supplied: Arrays | None, donor: Address | None) -> Arrays | None:
        return borrowing.trial_inputs(problem, supplied, donor)

    def trial(
        self, load: Callable[[], Problem], problem: Problem, inputs: Arrays | None, isolate: bool
    ) -> Trial:
        return whole_data_trial(load, problem, inputs, isolate)

    def observed(self, problem: Problem, schema: Schema) -> Observed:
        return match_summaries(problem.observed, schema) if self.samples_the_model else problem.observed

    def shard_rows(self, problem: Problem, schema: Schema) -> int:
        total = problem.settings.simulations * problem.simulation_sets
        return shard_size(min(-(-total // _SHARDS_WANTED), _MOST_SHARD_ROWS), schema.width)

    def grid(self, problem: Problem, schema: Schema, draw_width: int) -> Grid:
        observed, state_width = problem.observed, schema.width + problem.extra_values
        return plan_grid(problem.settings, observed.count, observed.ensemble, state_width, draw_width)

    def borrowed_budget(self, problem: Problem, donor: Address, manifest: Json) -> Settings:
        return borrowing.borrowed_budget(problem, donor, manifest)

    def with_donor(self, job: Job, donor: Address, trial: Trial, within_region: bool) -> tuple[Job, int]:
        return borrowing.with_donor(job, donor, trial, within_region)

    def take_over(self, pipeline: Pipeline, supplied: Arrays | None) -> None:
        if supplied is not None:
            borrowing.commit_supplied(pipeline, supplied)
        elif pipeline.job.donor:
            borrowing.copy_from(pipeline, pipeline.job.donor)

    def predictions(self, job: Job, spare: float) -> Predictions | None:
        count = affordable_data_sets(job, spare) if job.graph.simulator else 0
        return partial(data_set_predictions, count) if count else None

    def predictive_statistics(self, job: Job, dataset: int, draws: Arrays, isolate: bool) -> Statistics:
        replicated = simulate_for_check(job, "predictive", keys.predictive_stream(dataset), draws, isolate)
        for name, observed in job.observed(range(dataset, dataset + 1)).items():
            yield repr(name), observed[0], replicated[name]
            if name in job.graph.plate_of:
                yield from moments(name, observed, replicated[name])
