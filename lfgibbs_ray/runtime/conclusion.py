"""A finished run's result: its warnings, plan and costs, gathered from the notes of its records."""

import math

import numpy as np

from lfgibbs_ray.arrays import Array, Json, effective_rows
from lfgibbs_ray.diagnostics import doubts
from lfgibbs_ray.diagnostics.plan import describe_plan
from lfgibbs_ray.runtime.driver import Driver
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.summaries import read_summaries


def _magnified_errors(driver: Driver, fits: list[Json], ess: Array) -> list[str]:
    settings, outputs = driver.settings, driver.job.layout[0]
    graph = driver.recipe.graph
    affected = graph.blanket(name for name in graph.priors if name in graph.plate_of)
    outer = np.repeat(
        [output["name"] in affected for output in outputs],
        [math.prod(output["shape"]) for output in outputs],
    )
    if not np.isfinite(ess[:, outer]).any():
        return []
    # Each scalar's typical data set: the worst of many would be the noisiest estimate.
    times = np.median(np.nan_to_num(settings.chains * settings.draws / ess[:, outer]), axis=0)
    learners = driver.space.sweep(driver.space.last_round).learners
    members = {learner.name: learner.plate.size for learner in learners if learner.plate}
    return doubts.magnified_errors(fits, members, 1 + (times.max() - 1) * settings.thin)


def conclude(driver: Driver, warnings: list[str], wall_seconds: float) -> None:
    job, space, last = driver.job, driver.space, driver.space.last_round
    key = keys.result(driver.settings.draws)
    if key in driver.ledger:
        return
    shards, fits, surveys = (
        driver.notes(prefix) for prefix in ("simulations/", f"fits/{last}-", f"surveys/{last}-")
    )
    tallies, ensemble = driver.tallies(), job.grid.ensemble
    found = doubts.outside_observation(surveys, ensemble)
    result: Json = {}
    if driver.recipe.abc:
        found += doubts.few_weighted_rows(
            effective_rows(space.store.records.read_bundle(keys.IMPORTANCE_SAMPLE)[0]["draw"])
        )
    else:
        outputs, coords = job.layout
        summary = read_summaries(space.store, job.grid, outputs, driver.settings.draws)
        found += doubts.poor_convergence(summary, outputs, coords, ensemble)
        found += [] if driver.recipe.custom else _magnified_errors(driver, fits, summary["ess"])
        steps = space.sweep(last).describe()
        result["plan"] = describe_plan(steps, fits)
    found += doubts.poor_fits(fits) + doubts.outside_states(tallies) + doubts.failed_simulations(shards)
    found += doubts.narrow_proposal(space.proposal(0).narrower_than_prior()) + warnings
    seconds = {
        "simulating": sum(notes["seconds"] for notes in shards),
        "fitting": sum(
            notes["seconds"] for prefix in ("plans/", "fits/", "surveys/") for notes in driver.notes(prefix)
        ),
        **{
            part: sum(notes["seconds"][part] for notes in driver.blocks.values())
            for part in ("sampling", "serving", "round_trips", "checkpoints")
        },
        "summarising": sum(notes["seconds"] for notes in driver.notes(f"summaries/{driver.settings.draws}-")),
        "wall": wall_seconds,
    }
    accepted = {
        name.removeprefix("accepted/"): t.sum(axis=0)
        for name, t in tallies.items()
        if name.startswith("accepted/")
    }
    first_fits = {notes["name"]: notes for notes in reversed(fits)}
    result |= {
        "warnings": found,
        "seconds": seconds,
        "acceptance": {name: hits / trials for name, (hits, trials) in accepted.items()},
        "simulations": {"run": sum(n["rows"] for n in shards), "failed": sum(n["failed"] for n in shards)},
        "calibration": {name: notes["calibration"] for name, notes in sorted(first_fits.items())},
    }
    space.commit(key, {}, result)
