"""The statistics with no Ray and no Zarr: the engine's own parts, run in this process."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from lfgibbs_ray.arrays import flat_rows
from lfgibbs_ray.auto.plan import make_plan, starting_place
from lfgibbs_ray.conditionals.conditional import Conditional
from lfgibbs_ray.diagnostics import doubts
from lfgibbs_ray.diagnostics.convergence import summarise
from lfgibbs_ray.model.observed import match_summaries, read_observed
from lfgibbs_ray.notes import SurveyNotes
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.settings import Settings
from lfgibbs_ray.pipeline.trial import run_trial
from lfgibbs_ray.routes.regressions.route import RegressionRoute, planned_sweep
from lfgibbs_ray.simulation.proposal import Proposal, read_proposal
from lfgibbs_ray.simulation.streams import Stage, stream
from lfgibbs_ray.simulation.survey import survey
from lfgibbs_ray.simulation.table import Table
from lfgibbs_ray.updates.context import Context


class Bench:
    def __init__(self, model, observed, updates=(), *, simulations=5000, proposal=None, reverse=False):
        graph = model._graph
        problem = Problem(
            graph,
            read_observed(observed, graph),
            Settings(simulations, reverse=reverse),
            updates,
            read_proposal(graph, proposal),
            route=RegressionRoute(),
        )
        trial = run_trial(lambda: problem, None, False)
        self.graph, self.observed = graph, match_summaries(problem.observed, trial.schema).values
        source, self.rng = Proposal(graph, problem.proposal), np.random.default_rng(0)
        values = source.draw(self.rng, simulations)
        values |= problem.simulator.run(partial(stream, 0, Stage.SIMULATOR), values, None).summaries
        shards = np.array_split(trial.schema.pack(values), 3)
        self.table = Table(shards.__getitem__, list(map(len, shards)), trial.schema, source)
        self.plan = make_plan(graph, self.table, problem.automatic, []) if problem.automatic else None
        self.sweep = planned_sweep(problem, trial.schema, trial.example, self.plan)
        self.fits, self.conditionals = {}, {}
        for learner in self.sweep.learners:
            fitted = learner.fit(self.table, self.observed, self.rng)
            calibration = learner.assess(fitted, self.table, self.observed, self.rng)
            self.fits[learner.name] = replace(fitted.notes, name=learner.name, calibration=calibration)
            self.conditionals[learner.name] = Conditional.of(learner.family, [fitted.arrays])

    def notes(self, learner):
        return [self.fits[learner]]

    def answer(self, learner, request):
        return self.conditionals[learner].answer(request)

    def run(self, chains=100, draws=60, warmup=30):
        place = starting_place(self.graph, self.plan)
        state, outside = survey(self.graph, self.table, self.observed, chains, self.rng, place)
        observed = {name: np.repeat(value, chains, axis=0) for name, value in self.observed.items()}
        context, kept = Context(self, 1), []
        state = self.sweep.start(self.rng, state.copy, {}, observed, context)
        for sweep in range(warmup + draws):
            context.counting = sweep >= warmup
            kept.append(state := self.sweep.step(self.rng, state, observed, context))
        self.draws = {
            name: np.stack([s[name] for s in kept[warmup:]], axis=1) for name in self.graph.declared
        }
        self.matrix = np.concatenate([flat_rows(value, 2) for value in self.draws.values()], axis=-1)
        self.summary = pd.DataFrame(
            {name: value[0] for name, value in summarise(self.matrix[:, :, None]).items()}
        )
        self.tallies = context.tallies
        found = doubts.outside_observation([SurveyNotes(first=0, outside=outside)], False)
        found += doubts.poor_fits(list(self.fits.values())) + doubts.outside_states(context.tallies)
        self.warnings = [finding.text for finding in found]
        return self
