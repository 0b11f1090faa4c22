"""What the tests of the updates need beyond public names and the protocols."""

# isort: off
# `bench.py` joins these into a run with no store, which is many times quicker than `lf.sample`.
from lfgibbs_ray.arrays import flat_rows
from lfgibbs_ray.auto.plan import make_plan, starting_place
from lfgibbs_ray.diagnostics.chains import troubled_updates
from lfgibbs_ray.diagnostics.convergence import summarise
from lfgibbs_ray.diagnostics.fits import poor_fits
from lfgibbs_ray.diagnostics.simulations import outside_observation
from lfgibbs_ray.model.model import graph_of
from lfgibbs_ray.model.observed import match_summaries, read_observed
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.settings import Settings
from lfgibbs_ray.pipeline.trial import run_trial
from lfgibbs_ray.routes.regressions.route import RegressionRoute, planned_sweep
from lfgibbs_ray.simulation.proposal import Proposal, read_proposal
from lfgibbs_ray.simulation.streams import Stage, stream
from lfgibbs_ray.simulation.survey import survey
from lfgibbs_ray.simulation.stored import Simulations
from lfgibbs_ray.updates.context import Context

# A run does not show the region where its simulator fails, so that is compared with the true one here.
from lfgibbs_ray.model.schema import Schema, Variable
from lfgibbs_ray.simulation.failures import failure_region
from lfgibbs_ray.updates.guards import failing

# The harness must name every class of update, to spoil it and to show that none is left out.
from lfgibbs_ray.auto.block import BlockUpdate, CollapsedUpdate
from lfgibbs_ray.density.likelihood import RowLikelihood
from lfgibbs_ray.updates.abc_pass import AbcPassUpdate
from lfgibbs_ray.updates.exact import ExactUpdate
from lfgibbs_ray.updates.prior_only import PriorOnlyUpdate
from lfgibbs_ray.updates.regression import RegressionUpdate
from lfgibbs_ray.updates.rows.update import RowUpdate
from lfgibbs_ray.updates.stateful import StatefulUpdate

__all__ = [
    "AbcPassUpdate", "BlockUpdate", "CollapsedUpdate", "Context", "ExactUpdate", "PriorOnlyUpdate", "Problem",
    "Proposal", "RegressionRoute", "RegressionUpdate", "RowLikelihood", "RowUpdate", "Settings", "Stage",
    "StatefulUpdate", "Simulations", "failing", "flat_rows", "graph_of", "make_plan", "match_summaries",
    "outside_observation", "planned_sweep", "poor_fits", "read_observed", "read_proposal", "run_trial",
    "starting_place", "stream", "summarise", "survey", "troubled_updates",
]  # fmt: skip


def learned_failure_region(graph, values, summaries):
    columns = values | summaries
    schema = Schema(tuple(Variable(n, v.shape[1:], summary=n in summaries) for n, v in columns.items()))
    matrix = schema.pack(columns)
    return failure_region(graph, Simulations([matrix].__getitem__, [len(matrix)], schema, Proposal(graph)))


def leave_simulations_unweighted(monkeypatch):
    monkeypatch.setattr(Proposal, "_cancels", lambda *_: True)
