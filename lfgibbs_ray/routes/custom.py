"""The route of an `lf.CustomSweep` fits the user's regressions, and the user's code does the rest.

The model only describes what the regressions learn from. The chains' state and data are the user's own, so
nothing here can start the chains, estimate their error or predict from them.
"""

from dataclasses import dataclass

from lfgibbs_ray.arrays import Arrays
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.stages import Pipeline
from lfgibbs_ray.pipeline.tasks import fit_tasks
from lfgibbs_ray.routes.whole_data.route import WholeData
from lfgibbs_ray.updates.custom import UserSweep
from lfgibbs_ray.updates.protocols import Sweep


@dataclass(frozen=True, kw_only=True)
class CustomRoute(WholeData):
    name = "custom-sweep"
    samples_the_model = False

    def learn(self, pipeline: Pipeline, round_index: int) -> None:
        pipeline.make(pipeline.label("fitting", round_index), fit_tasks(pipeline.job, round_index), "fits")

    def needs_simulations(self, problem: Problem) -> bool:
        assert problem.custom is not None
        return bool(problem.custom.regressions)

    def declared_sweep(self, problem: Problem, schema: Schema, example: Arrays) -> Sweep:
        assert problem.custom is not None
        return UserSweep(problem.graph, schema, problem.custom, example)
