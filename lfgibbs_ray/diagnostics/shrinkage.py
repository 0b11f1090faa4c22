"""A scale can sit so low that its effects vanish, while the noise grows to cover what they should explain.

That is a mode of its own, and where the data are in far larger units than the scale's prior, every start
leads to it. It shows in the likelihood. At a posterior draw of a model that suits its data, freeing d effects
from their prior gains about χ²_d / 2 (Wilks). In that mode it gains far more.
"""

import numpy as np
from scipy import stats

from lfgibbs_ray.arrays import Array, Arrays, row_count, take_rows
from lfgibbs_ray.density.differences import Probes
from lfgibbs_ray.density.gradients import gradients_of
from lfgibbs_ray.density.layout import Layout
from lfgibbs_ray.density.terms import Term
from lfgibbs_ray.model.coordinates import Levels
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.thresholds import FALSE_ALARMS, MOST_DEVIANCE_RATIO

_DRAWS = 3
_DISTANCES = np.logspace(0, 12, 37)  # These are in posterior sds, and about double from one to the next.


def _best_gain(rows: Term, layout: Layout, draw: Arrays, sds: Array) -> float:
    """Return the most that the rows' log density gains, as the effect follows its slope from one draw."""
    u, chain = layout.coordinates(draw), np.zeros(1, int)
    gradients = gradients_of(rows, layout, Probes(u, chain, draw, 1e-3 * sds))
    slope = np.nan_to_num(sum(gradient(u, draw, chain) for gradient in gradients), posinf=0, neginf=0) * sds
    direction, best = sds * slope / (np.linalg.norm(slope) + 1e-300), rows(draw, chain, {}).sum()
    first = best
    for distance in _DISTANCES:
        height = rows(draw, chain, layout.values(u + distance * direction)).sum()
        if height < best - 1:  # The margin lets the search cross a flat stretch, where rounding decides.
            break
        best = max(best, height)
    return float(best - first)


def overshrunk(graph: Graph, rows: Term, draws: Arrays) -> list[str]:
    """Name the effects that one data set's `rows` want to be far larger than their prior lets them be."""
    names, count = [], row_count(draws)
    for name, prior in graph.priors.items():
        if prior.integer or not prior.parents or name not in rows.parameters:
            continue
        layout = Layout(Levels(graph, [name]))
        sds = layout.coordinates(draws).std(axis=0) + 1e-300
        picked = (take_rows(draws, [at]) for at in np.linspace(0, count - 1, _DRAWS).astype(int))
        with np.errstate(all="ignore"):
            deviance = 2 * np.median([_best_gain(rows, layout, draw, sds) for draw in picked])
        names += [name] * bool(deviance > MOST_DEVIANCE_RATIO * stats.chi2.isf(FALSE_ALARMS, layout.size))
    return names
