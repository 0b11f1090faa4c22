"""A bench runs the engine's parts in this process with no store, so that tests of statistics are quick."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from internals.updates import (
    Context,
    Problem,
    Proposal,
    RegressionRoute,
    Settings,
    Simulations,
    Stage,
    flat_rows,
    graph_of,
    make_plan,
    match_summaries,
    outside_observation,
    planned_sweep,
    poor_fits,
    read_observed,
    read_proposal,
    run_trial,
    starting_place,
    stream,
    summarise,
    survey,
    troubled_updates,
)

from lfgibbs_ray.notes import SurveyNotes


class Bench:
    def __init__(self, model, observed, updates=(), *, simulations=5000, proposal=None, reverse=False):
        graph = graph_of(model)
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
        self.simulations = Simulations(shards.__getitem__, list(map(len, shards)), trial.schema, source)
        self.plan = make_plan(graph, self.simulations, problem.automatic, []) if problem.automatic else None
        self.sweep = planned_sweep(problem, trial.schema, trial.example, self.plan)
        self.fits, self.conditionals = {}, {}
        for learner in self.sweep.learners:
            fitted = learner.fit(self.simulations, self.observed, self.rng)
            calibration = learner.assess(fitted, self.simulations, self.observed, self.rng)
            self.fits[learner.name] = replace(fitted.notes, name=learner.name, calibration=calibration)
            self.conditionals[learner.name] = learner.server([fitted.arrays])

    def notes(self, learner):
        return [self.fits[learner]]

    def answer(self, learner, request):
        return self.conditionals[learner].answer(request)

    def run(self, chains=100, draws=60, warmup=30):
        place = starting_place(self.graph, self.plan)
        state, outside = survey(self.graph, self.simulations, self.observed, chains, self.rng, place)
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
        findings = outside_observation([SurveyNotes(first=0, outside=outside)], False)
        findings += poor_fits(list(self.fits.values())) + troubled_updates(context.tallies)
        self.warnings = [finding.text for finding in findings]
        return self
