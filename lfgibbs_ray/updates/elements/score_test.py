"""This tests whether learned densities add up to a likelihood, on simulations that they have not seen.

At the true parameters a likelihood's gradient has mean 0. Where rows are independent, its variance is the
sum of theirs. A bias moves the posterior by as many sds, and a `spread` of 2 makes it half as wide as it
should be. The test cannot see information that a density leaves unused.
"""

from collections.abc import Sequence

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, row_count
from lfgibbs_ray.model.coordinates import Levels
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.notes import ScoreNotes
from lfgibbs_ray.simulation.region import Region
from lfgibbs_ray.simulation.scores import scores_of
from lfgibbs_ray.simulation.stored import Simulations
from lfgibbs_ray.thresholds import FEWEST_SCORED, SCORE_LEEWAY
from lfgibbs_ray.updates.elements.learner import ElementDensity, unseen

_STEP = 0.02  # A finite difference over this many sds is nearly a gradient, yet is far above rounding.


def held_out_simulations(graph: Graph, simulations: Simulations, core: Region | None, cells: int) -> Arrays:
    """Take some from the third that is nearest to the posterior's `core`. Far corners do not matter."""
    rows = np.flatnonzero(unseen(simulations))
    if core:
        distances = simulations.map(lambda values: {"d": core.distances(scores_of(graph, values))}, rows)["d"]
        rows = np.sort(rows[np.argsort(distances, kind="stable")[: max(len(rows) // 3, FEWEST_SCORED)]])
    count = min(max(cells // simulations.schema.width, FEWEST_SCORED), len(rows))
    return simulations.take(rows[np.linspace(0, len(rows) - 1, count).astype(int)])


def _slopes(graph: Graph, densities: Sequence[ElementDensity], values: Arrays) -> Array:
    """Return (simulations, rows, directions), in units of the simulations' spread. A plate moves as one."""
    slopes = []
    for name, level in Levels(graph, graph.simulated).items():
        if not level.size:
            continue
        u = level.coordinates(values)
        cells = u.reshape(-1, level.width)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(cells.T)))
        steps = _STEP * (axes * np.sqrt(np.abs(variances))).T
        for step in steps if name == GLOBAL else np.tile(steps, level.members):
            up, down = (
                np.hstack(
                    [density.of_simulations(values | level.values(u + sign * step)) for density in densities]
                )
                for sign in (1, -1)
            )
            slopes.append(np.nan_to_num(up - down, posinf=0, neginf=0) / (2 * _STEP))
    return np.stack(slopes, axis=-1) if slopes else np.zeros((row_count(values), 1, 0))


def score_test(graph: Graph, densities: Sequence[ElementDensity], values: Arrays) -> ScoreNotes:
    with np.errstate(all="ignore"):
        slopes = _slopes(graph, densities, values)
    count = len(slopes)
    # No few simulations may decide, so those with far more information than most count for less.
    sizes = np.sqrt(np.square(slopes).sum(axis=(1, 2)))
    slopes = slopes / np.maximum(sizes / (2 * np.median(sizes) + 1e-300), 1)[:, None, None]
    information, axes = np.linalg.eigh(np.einsum("nri,nrj->ij", slopes, slopes, optimize=True) / count)
    slopes = slopes @ (axes / np.sqrt(np.abs(information) + 1))[:, information > 1]
    if not slopes.shape[2]:
        return ScoreNotes(simulations=count)
    totals, expected = slopes.sum(axis=1), np.square(slopes).sum(axis=1)
    bias = np.square(totals.mean(axis=0)) - SCORE_LEEWAY * totals.var(axis=0) / count
    excess = np.square(totals) - expected
    beyond = np.maximum(np.abs(excess.mean(axis=0)) - SCORE_LEEWAY * excess.std(axis=0) / np.sqrt(count), 0)
    ratios = np.sqrt(np.maximum(1 + np.sign(excess.mean(axis=0)) * beyond, 0.01))
    return ScoreNotes(
        simulations=count,
        bias=float(np.sqrt(max(bias.mean(), 0))),
        spread=float(ratios[np.abs(np.log(ratios)).argmax()]),
    )
