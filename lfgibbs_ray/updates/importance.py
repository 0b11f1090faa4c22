"""Importance sampling ABC, the paper's Algorithm 1, needs no chain and serves as a baseline.

A simulation (θ, s) from the proposal b has the weight K(‖s − s_obs‖) π(θ) / b(θ), where π is the prior. The
optional adjustment fits θ ≈ α + βᵀ (s − s_obs) by weighted least squares, and subtracts the second term.
"""

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows
from lfgibbs_ray.conditionals.scaling import least_squares
from lfgibbs_ray.conditionals.weights import kernel_weights
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.kernel import Kernel
from lfgibbs_ray.simulation.failures import failure_region
from lfgibbs_ray.simulation.features import summary_map
from lfgibbs_ray.simulation.neighbours import coordinates
from lfgibbs_ray.simulation.stored import Simulations
from lfgibbs_ray.updates.guards import failing, overlay
from lfgibbs_ray.updates.scales import Scale


def weighted_sample(
    graph: Graph, simulations: Simulations, observed: Arrays, kernel: Kernel, adjust: bool, rng: Rng
) -> tuple[Arrays, Array]:
    """Return parameters and their weights, K(‖s − s_obs‖) π/b, which sum to 1.

    The adjustment (Beaumont, Zhang and Balding, 2002) works on a log or logit scale, so that it
    cannot leave the support. It leaves integers and constrained vectors as they are.
    """
    locate = summary_map(graph, simulations.schema.summaries, kernel.on, "The kernel")
    where, at = coordinates(simulations, locate, observed, scale=kernel.scale)
    squared_distances = np.square(where - at).sum(axis=1)
    weights = np.nan_to_num(kernel_weights(kernel, squared_distances)) * np.isfinite(where[:, 0])
    kept = np.flatnonzero(weights > 1e-12)
    if not len(kept):
        raise Error("No simulation lies within the kernel's bandwidth. Widen it, or give `nearest` instead.")
    values = simulations.take(kept)
    log_weights = simulations.proposal.log_weights(values, graph.priors, ())[:, 0]
    weights = weights[kept] * np.exp(log_weights - log_weights.max())
    sample, offsets = {name: values[name] for name in graph.declared}, where[kept] - at
    for name, prior in graph.priors.items():
        free = not prior.joint or prior.family.startswith("multivariate")
        if adjust and free and not prior.integer:
            scale = Scale("support", *prior.support(values, len(kept)), integer=False)
            z = scale.forward(values[name], rng)[0]
            z = z - (offsets @ least_squares(offsets, flat_rows(z), weights)[1:]).reshape(z.shape)
            sample[name] = Scale("support", *prior.support(sample, len(kept)), integer=False).inverse(z)
    if adjust:  # A value that it would move to where the simulator always fails stays as it was.
        sample = overlay(failing(graph, sample, failure_region(graph, simulations).borders), values, sample)
    return sample, weights / weights.sum()
