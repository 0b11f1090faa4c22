"""A finished run's result: its warnings, plan and costs, gathered from the notes of its records.

The result is the last record to be committed, so it also marks the run as finished.
"""

from collections.abc import Mapping, Sequence

from lfgibbs_ray.diagnostics import doubts
from lfgibbs_ray.diagnostics.plan import describe_plan
from lfgibbs_ray.notes import Finding, Notes, PreviewNotes, Result, ShardNotes, SurveyNotes
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.summaries import read_summaries


def conclude(pipeline: Pipeline, doubts_by_code: Mapping[str, Sequence[str]], wall_seconds: float) -> None:
    """Assemble every finding, and commit the result.

    `doubts_by_code` holds those that arose as plain text.
    """
    job, last = pipeline.job, pipeline.job.last_round
    key = keys.result(pipeline.settings.draws)
    if key in pipeline.committed:
        return
    shards, fits = pipeline.notes(ShardNotes), pipeline.fits()
    surveys = pipeline.notes(SurveyNotes, f"surveys/{last}-")
    tallies, ensemble = pipeline.tallies(), job.grid.ensemble
    found = doubts.outside_observation(surveys, ensemble)
    plan = []
    if pipeline.route.runs_chains(job, last):
        outputs, coords = job.layout
        summary = read_summaries(job.store, job.grid, outputs, pipeline.settings.draws)
        found += doubts.poor_convergence(summary, outputs, coords, ensemble, job.graph.scope.derived)
        plan = describe_plan(job.sweep(last).describe(), fits)
    assessment = pipeline.route.assess(pipeline)
    found += assessment.findings
    found += [Finding(code, text) for code, texts in doubts_by_code.items() for text in texts]
    seconds = {
        "simulating": sum(notes.seconds for notes in shards),
        "fitting": sum(
            notes.seconds
            for prefix in ("boxes/", "plans/", "routes/", "fits/", "scores/", "surveys/")
            for notes in pipeline.notes(Notes, prefix)
        ),
        **{
            part: sum(notes.seconds[part] for notes in pipeline.blocks.values())
            for part in ("sampling", "serving", "round_trips", "checkpoints")
        },
        "summarising": sum(
            notes.seconds for notes in pipeline.notes(Notes, f"summaries/{pipeline.settings.draws}-")
        ),
        "wall": wall_seconds,
    }
    accepted = {
        name.removeprefix("accepted/"): t.sum(axis=0)
        for name, t in tallies.items()
        if name.startswith("accepted/")
    }
    first_fits = {notes.name: notes for notes in reversed(fits)}
    previewed = sum(n.simulations for n in pipeline.notes(PreviewNotes, keys.preview(job.settings.draws)))
    result = Result(
        plan=plan,
        unchecked=assessment.unchecked,
        magnified=assessment.magnified,
        warnings=[finding.text for finding in found],
        findings=found,
        seconds=seconds,
        acceptance={name: hits / trials for name, (hits, trials) in accepted.items()},
        simulations={"run": sum(n.rows for n in shards) + previewed, "failed": sum(n.failed for n in shards)},
        calibration={name: notes.calibration for name, notes in sorted(first_fits.items())},
    )
    job.commit(key, {}, result)
