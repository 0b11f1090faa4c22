"""The routes of `lf.Process` give a posterior from a simulator of one step.

`ProcessRoute` simulates whole series, and learns each row's density given its parents and a memory of the
series' earlier rows. That integrates the hidden path out, so the chains sample as they do for `lf.Rows`, with
no simulator. Particle filters at their draws then give the paths, and check the learned likelihood.

A process that draws nothing is replayed instead (`model/replay.py`), and takes the route of `lf.Rows`.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lfgibbs_ray.arrays import Arrays, Json, Rng
from lfgibbs_ray.diagnostics.filters import describe_filters, filter_findings, unfollowed
from lfgibbs_ray.diagnostics.model import NOT_REPRODUCIBLE
from lfgibbs_ray.diagnostics.plan import describe_outputs
from lfgibbs_ray.diagnostics.rows import density_findings, shrinkage_findings
from lfgibbs_ray.diagnostics.simulations import failed_rows
from lfgibbs_ray.errors import Error, whole_number
from lfgibbs_ray.model.one_at_a_time import OneAtATime
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.model.timetable import Timetable
from lfgibbs_ray.notes import ObservationNotes, PlanRow, ShardNotes
from lfgibbs_ray.pipeline.executor import Task
from lfgibbs_ray.pipeline.fingerprint import digest
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.manifest import describe_rows
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.route import Assessment
from lfgibbs_ray.pipeline.settings import Settings, shard_size
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.pipeline.trial import Trial
from lfgibbs_ray.routes.process.paths import run_filters, run_replays
from lfgibbs_ray.routes.process.review import review_process
from lfgibbs_ray.routes.process.trial import try_process
from lfgibbs_ray.routes.regressions.review import unreviewable
from lfgibbs_ray.routes.rows import aiming
from lfgibbs_ray.routes.rows.budget import default_rows, row_budget
from lfgibbs_ray.routes.rows.route import ExactRoute, RowsRoute
from lfgibbs_ray.simulation.series import given_outputs, play
from lfgibbs_ray.simulation.series_shards import drawn_batch, dynamics_of, packed, series_schema
from lfgibbs_ray.simulation.shards import Shard, shard_notes
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.run_store import RunStore
from lfgibbs_ray.updates.rows.series_learner import SeriesLearner

# More observed rows need a more precise density. The default is this many simulated rows times their cube
# root. A memory learns from whole series, so it also needs so many of those, times the cube root of theirs.
_ROWS, _COPIES, _FEWEST_ROWS, _MOST_ROWS = 450_000, 15_000, 1_600_000, 40_000_000
_FEWEST_COPIES = 500  # An early round gets a few per cent of these, and must hold some out.
_MOST_STEPS = 2e10  # So many steps of a quick simulator take about an hour.
_PILOT_PERCENT = 6
_COPIES_PER_CALL = 1000  # With fewer, a step spends more time in Python than on arithmetic.
_WIDEST, _WIDEST_IN_PILOTS = 4.0, 10.0  # These are in posterior sds.


def _timetable(problem: Problem) -> Timetable:
    return dynamics_of(problem.graph).table.timetable


def _default_rows(timetable: Timetable) -> int:
    series, observed = len(timetable.lengths), len(timetable.order)
    wanted = max(_ROWS * np.cbrt(observed), _COPIES * observed / series * np.cbrt(series))
    rows = int(float(f"{max(np.clip(wanted, _FEWEST_ROWS, _MOST_ROWS), default_rows(observed)):.2g}"))
    if (steps := rows * timetable.steps.mean()) > _MOST_STEPS:
        raise Error(
            f"Each row takes {timetable.steps.mean():,.0f} steps, so the default of {rows:,} simulated rows "
            f"would take {steps:,.0f}. Give a longer dt, or state `simulations` if that is meant."
        )
    return rows


@dataclass(frozen=True, kw_only=True)
class ProcessRoute(RowsRoute):
    name = "process"
    splits_shards = False
    learner = SeriesLearner

    def widest(self, job: Job, round_index: int) -> aiming.Widest:
        """One series tells its own parameters well, but shared ones only as well as √series allows."""
        sds = _WIDEST if round_index == job.last_round else _WIDEST_IN_PILOTS
        series = len(_timetable(job.problem).lengths)
        return aiming.Widest(sds * max(0.75 * np.sqrt(series), 1), sds)

    def simulate(self, job: Job, set_index: int, shard: int, batch: int | None, isolate: bool) -> Shard:
        began, dynamics, (round_index, count) = time.perf_counter(), dynamics_of(job.graph), job.shards[shard]
        rng = stream(job.settings.seed, Stage.PARAMETERS, set_index, shard)
        draw = aiming.proposal(job, round_index, rng, self.widest(job, round_index))
        if not len((copies := drawn_batch(job.graph, lambda count: draw(count)[0], rng, count)).series):
            return np.zeros((0, job.schema.width)), shard_notes(np.zeros(0, bool))
        seed_global_state(rng := stream(job.settings.seed, Stage.SIMULATOR, set_index, shard))
        known = given_outputs(dynamics, job.observed())
        outputs = play(dynamics, copies, known, rng, strict=job.settings.on_error != "skip").numbers(dynamics)
        valid = np.asarray(np.isfinite([*outputs.values()]).any(axis=0))
        return packed(job.schema, copies, outputs), shard_notes(valid, None, time.perf_counter() - began)

    def review(self, pipeline: Pipeline) -> None:
        run_filters(pipeline)
        pipeline.make("checking", {keys.review(pipeline.settings.draws, 0): Task(review_process)})

    def assess(self, pipeline: Pipeline) -> Assessment:
        job, (review,) = pipeline.job, pipeline.reviews()
        assert review.filters is not None
        simulations = job.settings.simulations
        findings = density_findings([replace(review, strange=0)], simulations, ensemble=False, hidden=True)
        findings += unfollowed([review]) + filter_findings(review, simulations) + shrinkage_findings([review])
        findings += failed_rows(pipeline.notes(ShardNotes))
        exact = job.notes(keys.observation(job.settings.draws), ObservationNotes).exact
        plan = [describe_filters(review.filters)]
        plan += [row | {"how": f"{row['how']}, in the filters"} for row in describe_outputs(exact)]
        return Assessment(findings, unreviewable(job), plan=plan)

    def budget(self, problem: Problem, simulations: object, rounds: int | None, store: RunStore) -> Settings:
        timetable = _timetable(problem)
        asked = _default_rows(timetable) if simulations is None else simulations
        fewest = max(int(_FEWEST_COPIES * timetable.lengths.mean()), 10_000)
        return row_budget(
            problem.settings, whole_number("simulations", asked, fewest), rounds, store, _PILOT_PERCENT
        )

    def trial(
        self, load: Callable[[], Problem], problem: Problem, inputs: Arrays | None, isolate: bool
    ) -> Trial:
        example, fingerprint, findings = try_process(problem)
        schema, rng = series_schema(problem.graph), stream(0, Stage.TRIAL, "updates")
        seed_global_state(rng)
        fingerprint |= {
            part: digest(x) for part, x in problem.sweep(schema, example).trial(rng, example).items()
        }
        findings += problem.graph.warnings() + [NOT_REPRODUCIBLE] * (not problem.reproducible)
        return Trial(schema, example, fingerprint, findings)

    def shard_rows(self, problem: Problem, schema: Schema) -> int:
        pilot = problem.settings.pilot_rows or problem.settings.simulations
        lengths = _timetable(problem).lengths
        one_by_one = isinstance(dynamics_of(problem.graph).step.function.function, OneAtATime)
        wanted = pilot / 16 if one_by_one else min(max(pilot / 4, _COPIES_PER_CALL * lengths.mean()), pilot)
        (piece,) = schema[schema.summaries[0]].shape
        return max(shard_size(int(np.ceil(wanted)), -(-schema.width // piece)), int(lengths.max()))

    def stored_values(self, job: Job) -> float:
        return job.schema.width / job.schema[job.schema.summaries[0]].shape[0]

    def manifest_entries(self, job: Job, trial: Trial) -> Json:
        return {"rows": describe_rows(job.graph, trial)}

    def propose(self, job: Job, shard: int, rng: Rng) -> Arrays:
        raise NotImplementedError("`simulate` proposes whole series.")


@dataclass(frozen=True, kw_only=True)
class ReplayRoute(RowsRoute):
    """The states are derived values. This adds only their trial, and their paths."""

    name = "replay"

    def trial(
        self, load: Callable[[], Problem], problem: Problem, inputs: Arrays | None, isolate: bool
    ) -> Trial:
        findings = try_process(problem)[2]
        trial = super().trial(load, problem, inputs, isolate)
        return replace(trial, findings=findings + trial.findings)

    def after_trial(self, problem: Problem, trial: Trial) -> Problem:
        problem = super().after_trial(problem, trial)
        return (
            replace(problem, route=ExactReplayRoute()) if isinstance(problem.route, ExactRoute) else problem
        )

    def review(self, pipeline: Pipeline) -> None:
        run_replays(pipeline)
        super().review(pipeline)

    def assess(self, pipeline: Pipeline) -> Assessment:
        assessment, reviews = super().assess(pipeline), pipeline.reviews()
        findings = [finding for finding in assessment.findings if finding.code != "strange-rows"]
        plan = [PlanRow(parameters="the states", how="replayed exactly", features=[]), *assessment.plan]
        return replace(assessment, findings=findings + unfollowed(reviews), plan=plan)


@dataclass(frozen=True, kw_only=True)
class ExactReplayRoute(ReplayRoute, ExactRoute):
    name = "exact-replay"
