"""A finished result stands until its successor, of more simulations or more draws, is complete.

Until then the manifest is still the finished run's, and only mentions the successor. More draws go on in
the same chunks and records. Another budget draws anew, as the next generation, under other names.
"""

import logging
from dataclasses import replace

from lfgibbs_ray.arrays import Json
from lfgibbs_ray.pipeline.growth import begun_pilots, budgets, goes_on, grows, same_budget
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.rounds import Rounds
from lfgibbs_ray.pipeline.settings import Settings
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.codec import jsonable
from lfgibbs_ray.store.records import Records
from lfgibbs_ray.store.run_store import generation_of, is_finished


def begin(job: Job, stored: Json, manifest: Json) -> Job:
    """Record what the call asks for. Return the job, with its generation and whether it is a successor."""
    current, known = Settings(**stored["settings"]), budgets(job.store, stored)
    finished = is_finished(job.store, stored)
    anew = not (current in known and same_budget(current, job.settings))
    job = replace(
        job,
        generation=generation_of(stored) + anew,
        successor=finished and (anew or job.settings.draws > current.draws),
    )
    if job.successor:
        # This repairs the labels and shapes that the successor shares, and withdraws an abandoned one's.
        problem = replace(job.problem, settings=current)
        replace(job, problem=problem, generation=generation_of(stored)).show_draws(current.rounds - 1)
    if anew and not ("successor" in stored and same_budget(known[0], job.settings)):
        _forget_generations(job, but=generation_of(stored))
        _forget_rounds(job, stored)
    if not job.successor:
        _make_current(job, stored, manifest)
    elif anew or same_budget(known[0], current):  # More draws do not displace a larger budget.
        asked = {"settings": manifest["settings"], "metadata": manifest["metadata"]}
        job.store.save_manifest(stored | {"successor": asked})
    return job


def complete(job: Job, manifest: Json) -> None:
    """Make a successor the store's result. Call this once its result is committed."""
    if job.successor:
        job.show_draws(job.last_round)
        _make_current(job, job.store.existing_manifest(), manifest)


def _make_current(job: Job, stored: Json, manifest: Json) -> None:
    manifest = manifest | {"generation": job.generation}
    if "successor" in stored and job.generation == generation_of(stored):
        waiting = Settings(**stored["successor"]["settings"])
        if waiting.draws > job.settings.draws or not same_budget(waiting, job.settings):
            manifest["successor"] = jsonable(stored["successor"])
    job.store.save_manifest(manifest)


def _forget_generations(job: Job, but: int) -> None:
    """Delete the earlier generations, and whatever an abandoned successor left under this job's names."""
    backend = job.store.backend
    for generation in sorted(keys.generations(backend.children("")) - {but}):
        records = Records(backend, generation)
        for group in keys.OF_A_GENERATION:
            for key in records.keys_in(group):
                job.store.check_writer()
                records.delete(key)
    job.store.check_writer()
    job.draws(job.last_round).delete_chunks([output["name"] for output in job.layout[0]])


def _forget_rounds(job: Job, stored: Json) -> None:
    """Delete the rounds of an unfinished growth that this job's budget does not hold."""
    records, known, pilots = job.store.records, budgets(job.store, stored), begun_pilots(job.store, stored)
    kept = next((budget for budget in known if goes_on(budget, job.settings)), known[-1])
    if pilots and grows(pilots, job.settings):
        kept = pilots
    elif not same_budget(kept, known[0]):
        logging.getLogger("lfgibbs_ray").warning(
            "The store %s gives up its unfinished growth to %s simulations, and goes on from %s.",
            job.address,
            f"{known[0].simulations:,}",
            f"{kept.simulations:,}",
        )
    rounds = Rounds(records, kept, job.shard_rows)
    for group in keys.OF_A_ROUND:
        for key in records.keys_in(group):
            if not rounds.covers(key):
                job.store.check_writer()
                records.delete(key)
