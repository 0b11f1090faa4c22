"""Every finding is assembled here, and committed with the run's plan and costs.

The result is the last record of the run itself, so it also marks the run as finished. The checks on request
come after it, each in a record of its own.
"""

from collections.abc import Sequence

from lfgibbs_ray.arrays import under
from lfgibbs_ray.diagnostics.chains import divergent_paths, poor_convergence
from lfgibbs_ray.diagnostics.on_request import Outcome
from lfgibbs_ray.diagnostics.plan import describe_paths, describe_plan
from lfgibbs_ray.diagnostics.simulations import outside_observation
from lfgibbs_ray.notes import Finding, Notes, PreviewNotes, Result, ShardNotes, SurveyNotes, Verdict
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.codec import jsonable
from lfgibbs_ray.store.summaries import read_summaries


def conclude(pipeline: Pipeline, of_the_call: Sequence[Finding], wall_seconds: float) -> None:
    """Commit the result. The findings `of_the_call` arose before any record, and so are in none."""
    job, last = pipeline.job, pipeline.job.last_round
    # The nodes are checked again, for those that have joined since the run began.
    of_machines = pipeline.executor.check_nodes(job)
    key = keys.result(pipeline.settings.draws)
    if key in pipeline.committed:
        return
    shards, fits, ensemble = pipeline.notes(ShardNotes), pipeline.fits(), job.grid.ensemble
    findings, plan = outside_observation(pipeline.notes(SurveyNotes, f"surveys/{last}-"), ensemble), []
    if pipeline.route.runs_chains(job, last):
        outputs, coords = job.layout
        summary = read_summaries(job.store, job.grid, outputs, pipeline.settings.draws)
        findings += poor_convergence(summary, outputs, coords, ensemble, job.graph.scope.derived)
        findings += divergent_paths(pipeline.tallies())
        plan = describe_plan(job.sweep(last).describe(), fits) + describe_paths(pipeline.tallies())
    assessment = pipeline.route.assess(pipeline)
    findings += [*assessment.findings, *of_the_call, *of_machines]
    accepted = {name: counts.sum(axis=0) for name, counts in under("accepted", pipeline.tallies()).items()}
    first_fits = {notes.name: notes for notes in reversed(fits)}
    previewed = sum(n.simulations for n in pipeline.notes(PreviewNotes, keys.preview(job.settings.draws)))
    result = Result(
        plan=plan + assessment.plan,
        unchecked=assessment.unchecked,
        magnified=assessment.magnified,
        warnings=[finding.text for finding in findings],
        findings=findings,
        seconds=_seconds(pipeline) | {"wall": wall_seconds},
        acceptance={name: hits / trials for name, (hits, trials) in accepted.items()},
        simulations={"run": sum(n.rows for n in shards) + previewed, "failed": sum(n.failed for n in shards)},
        calibration={name: notes.calibration for name, notes in sorted(first_fits.items())},
    )
    job.commit(key, {}, result)


def _seconds(pipeline: Pipeline) -> dict[str, float]:
    def spent_on(*prefixes: str) -> float:
        return sum(notes.seconds for prefix in prefixes for notes in pipeline.notes(Notes, prefix))

    draws = pipeline.settings.draws
    filtering = spent_on(keys.observation(draws), f"paths/{draws}-", f"filters/{draws}-")
    return {
        "simulating": spent_on("simulations/"),
        "fitting": spent_on("boxes/", "plans/", "routes/", "fits/", "scores/", "surveys/"),
        **{
            part: sum(notes.seconds[part] for notes in pipeline.blocks.values())
            for part in ("sampling", "serving", "round_trips", "checkpoints")
        },
        "summarising": spent_on(f"summaries/{draws}-"),
    } | ({"filtering": filtering} if filtering else {})


def conclude_check(job: Job, key: str, outcome: Outcome, size: int | None) -> None:
    """Commit a check on request, in place of any earlier one. `run.info` shows the record as it is."""
    warnings = [finding.text for finding in outcome.findings]
    verdict = Verdict(
        finding=outcome.figures, warnings=warnings, findings=jsonable(outcome.findings), size=size
    )
    if outcome.histogram is not None:
        verdict["histogram"] = outcome.histogram
    job.store.records.delete(key)
    job.commit(key, {}, verdict)
