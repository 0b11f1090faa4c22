"""A survey finds the simulations nearest to each data set.

They are the chains' starting points, and they show whether the data lie outside the simulations.
"""

import time
from collections.abc import Sequence
from typing import NamedTuple

from lfgibbs_ray.arrays import Arrays, join_rows
from lfgibbs_ray.auto.plan import starting_place
from lfgibbs_ray.notes import Plan, SurveyNotes
from lfgibbs_ray.pipeline.executor import Task
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.simulation.streams import Stage, stream
from lfgibbs_ray.simulation.survey import survey
from lfgibbs_ray.store import keys


class Surveyed(NamedTuple):
    starts: Arrays
    outside: list[list[str]]
    seconds: float


def stored_plan(job: Job, round_index: int) -> Plan | None:
    """Read the plan of the automatic regressions, if there are any. It also says what counts as near."""
    return job.read(keys.plan(round_index), Plan)[1] if job.problem.automatic else None


def survey_datasets(job: Job, round_index: int, datasets: range) -> Surveyed:
    began, rng = time.perf_counter(), stream(job.settings.seed, Stage.SURVEY, round_index, datasets.start)
    simulations = job.simulations(round_index, datasets.start)
    place = starting_place(job.graph, stored_plan(job, round_index))
    starts, outside = survey(job.graph, simulations, job.observed(datasets), job.settings.chains, rng, place)
    return Surveyed(starts, outside, time.perf_counter() - began)


def commit_survey(job: Job, round_index: int, first: int, parts: Sequence[Surveyed]) -> SurveyNotes:
    outside = [reasons for part in parts for reasons in part.outside]
    notes = SurveyNotes(first=first, outside=outside, seconds=sum(part.seconds for part in parts))
    return job.commit(keys.survey(round_index, first), join_rows([part.starts for part in parts]), notes)


def _survey_group(job: Job, round_index: int, datasets: range) -> SurveyNotes:
    return commit_survey(job, round_index, datasets.start, [survey_datasets(job, round_index, datasets)])


def survey_tasks(job: Job, round_index: int) -> dict[str, Task[object]]:
    return {
        keys.survey(round_index, group.start): Task(_survey_group, (round_index, group))
        for group in job.grid.dataset_groups
    }
