"""A plan names the features that were chosen, but not their values or those passed over, which tests need."""

import numpy as np

from lfgibbs_ray.arrays import take_rows
from lfgibbs_ray.auto.expressions import Evaluator, evaluate, per_simulation
from lfgibbs_ray.auto.notation import from_json, readable, to_json
from lfgibbs_ray.auto.series import series_features
from lfgibbs_ray.auto.vectors import find_statistics
from lfgibbs_ray.conditionals.rows.density import RowRequest
from lfgibbs_ray.model.model import graph_of
from lfgibbs_ray.model.schema import Schema, Shapes, Variable
from lfgibbs_ray.notes import Layout
from lfgibbs_ray.pipeline.trial import build_schema
from lfgibbs_ray.simulation.proposal import Proposal
from lfgibbs_ray.simulation.simulator import call_simulator
from lfgibbs_ray.simulation.stored import Simulations
from lfgibbs_ray.studies.hierarchical.exact import posterior_of
from lfgibbs_ray.studies.hierarchical.model import draw_data, hierarchical_model
from lfgibbs_ray.updates.elements.learner import ElementLearner, Elements


def fitted_elements(model, parameters, summaries, **layout):
    """Fit one element's density to these simulations, which also stand for the observed data."""
    graph, columns = graph_of(model), parameters | summaries
    schema = Schema(tuple(Variable(n, v.shape[1:], summary=n in summaries) for n, v in columns.items()))
    matrix, first = schema.pack(columns), take_rows(columns, slice(2))
    learner = ElementLearner(
        Elements(graph, schema, Layout(outputs=list(summaries), **layout), first), rough=True
    )
    simulations = Simulations([matrix].__getitem__, [len(matrix)], schema, Proposal(graph))
    return learner, learner.fit(simulations, summaries, np.random.default_rng(0))


def density_with_curves(model, parameters, summaries):
    """Return one element's density, and a function that gives the parents at some parameters."""
    learner, fitted = fitted_elements(model, parameters, summaries, placed=True)
    elements, fit = learner.elements, fitted.arrays

    def request(values):
        outputs = elements.outputs(values)
        return RowRequest(elements.varying(values) + elements.fixed(outputs, fit["first"]), outputs)

    return learner.server([fit]), request
