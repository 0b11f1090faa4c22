"""The internals that tests of models and simulators need. Everything else goes through public names."""

from functools import partial

import numpy as np

from lfgibbs_ray.api.inputs import read_initial, read_simulations
from lfgibbs_ray.model.distributions import Elementwise
from lfgibbs_ray.model.model import graph_of
from lfgibbs_ray.model.observed import match_summaries, read_observed
from lfgibbs_ray.model.quick import quick_call, quick_log_mass
from lfgibbs_ray.model.schema import Schema, Variable
from lfgibbs_ray.pipeline.trial import build_schema
from lfgibbs_ray.simulation import noise
from lfgibbs_ray.simulation.features import FeatureMap
from lfgibbs_ray.simulation.simulator import Simulator
from lfgibbs_ray.store import keys
from lfgibbs_ray.updates.scales import Scale

# These are compared with SciPy, or with their own inverses, to more digits than any run could show.
__all__ = ["Elementwise", "Scale", "Schema", "Variable", "graph_of", "quick_call", "quick_log_mass"]


# A run shows how it read its inputs only through its draws, and the tests try hundreds of inputs.
def schema_of(model):
    graph, rng = graph_of(model), np.random.default_rng(0)
    return build_schema(graph, Simulator(graph).shapes(lambda: rng, partial(graph.draw, rng), isolate=False))


def observed_as_read(model, observed):
    return read_observed(observed, graph_of(model)).values


def observed_as_matched(model, observed):
    return match_summaries(read_observed(observed, graph_of(model)), schema_of(model)).values


def initial_as_read(model, initial, chains):
    return read_initial(initial, graph_of(model), chains)


def simulations_as_read(model, simulations, observed):
    graph = graph_of(model)
    return read_simulations(simulations, graph, {}, read_observed(observed, graph))[0]


def features_as_read(model, function, plate, values):
    graph = graph_of(model)
    return FeatureMap(graph, function, "f", list(values), graph.plates[plate])(values)


# The absence of a warning is public only once a whole run has finished.
def model_warnings(model):
    return [finding.text for finding in graph_of(model).warnings()]


def noise_complaints(model, parameters):
    refusal, findings = noise.check_noise(lambda: graph_of(model), parameters, True)
    warnings = [finding.text for finding in findings]
    return warnings if refusal is None else [refusal, *warnings]


# The check of noise chooses its length by the clock, which a test must not depend on.
def treat_simulators_as(monkeypatch, speed):
    monkeypatch.setattr(noise, "_QUICK_SECONDS", {"quick": 1e9, "slow": 0}[speed])


# A report shows these numbers only as pictures.
def preview_arrays(run, draws):
    return run._store.records.read_bundle(keys.preview(draws))[0]
