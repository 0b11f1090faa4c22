"""A run shows only a whole sweep. These names let a test run, spoil or differentiate one kernel alone."""

import numpy as np

from lfgibbs_ray.arrays import flat_rows, row_count, take_rows
from lfgibbs_ray.density.differences import Probes
from lfgibbs_ray.density.layout import Layout
from lfgibbs_ray.density.terms import Target, Term, rows_term
from lfgibbs_ray.diagnostics.convergence import summarise
from lfgibbs_ray.kernels import choosing, drift, geometry, jumping, members, outer, saving
from lfgibbs_ray.kernels.choosing import rerouted
from lfgibbs_ray.kernels.climbing import Curvature, better_steps
from lfgibbs_ray.kernels.exploring import hopeful_chains
from lfgibbs_ray.kernels.gaussian import Gaussian
from lfgibbs_ray.kernels.hamiltonian_warmup import PathWindow, burn_in
from lfgibbs_ray.kernels.integers import IntegerKernel
from lfgibbs_ray.kernels.metric import fitted_metric
from lfgibbs_ray.kernels.outer import HyperparameterKernel, OuterKernel, ScaleKernel
from lfgibbs_ray.kernels.position import Position
from lfgibbs_ray.kernels.sampler import Paths, Sampler
from lfgibbs_ray.kernels.sites import Sites, fitted_sites
from lfgibbs_ray.kernels.tabulated import TabulatedPriors, common_prior
from lfgibbs_ray.kernels.transported import Transported
from lfgibbs_ray.model.coordinates import Levels
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.model.observed import read_observed
from lfgibbs_ray.updates.rows.learner import TableLikelihood


def known_rows(graph, log_likelihood):
    """Make the rows' term from any log likelihood of a row's parents, whether or not SciPy has its family."""

    def rows(values, chain_ids):
        density = log_likelihood(**graph.scope.row_values(graph.parents, values))
        return np.broadcast_to(density, (len(chain_ids), graph.table.size))

    return Term(
        None, graph.table.size, frozenset(graph.simulated), graph.scope.row_links(graph.parents), rows
    )


def exact_target(model, table, families):
    graph = model._graph
    likelihood = TableLikelihood(graph, read_observed(table, graph).values, None, families)
    return Target(graph, Levels(graph, graph.priors), rows_term(graph, [likelihood]))
