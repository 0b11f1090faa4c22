"""Before a memory is trained, this module chooses how its inputs and each output are read.

A step may depend on the time in any way, as through school terms, and a small network cannot learn that from
the time itself. So each distinct time gets a *profile*. It is the mean of the baseline's standardised errors
at that time, and their covariance with each parameter, reduced to a few principal components. A profile is
the same in every simulation, so it is only another known column.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.conditionals.rows.factor import Factor
from lfgibbs_ray.conditionals.rows.fitting import untrained_factor
from lfgibbs_ray.conditionals.rows.inputs import RAW, find_inputs
from lfgibbs_ray.conditionals.series.simulated import BY_PLACE, SimulatedSeries

_SAMPLED_CELLS, _PROFILED_CELLS = 100_000, 500_000
_MOST_PROFILES, _FEWEST_AT_A_TIME = 6, 50
# An output that changes by shares is no line in a feature that reaches this many spreads out. A baseline that
# extrapolates there gives scales that the network cannot undo.
_LONG_TAIL = 12.0
_MOST_PRODUCTS = 16  # Each is an input of the memory, for every row.


def _flat(columns: Sequence[Array], count: int) -> list[Array]:
    return [np.broadcast_to(column, count) for column in columns]


def _factors(simulated: SimulatedSeries, text: Collection[int], rng: Rng) -> list[Factor]:
    panel, (parents, cells) = simulated.panel, simulated.sample(_SAMPLED_CELLS, rng)
    first, outputs, factors = len(parents), len(cells.outputs), []
    drawn = [at for at, (kind, _) in enumerate(simulated.parents) if kind != BY_PLACE]
    # Rates multiply the last value and the gap.
    multiplied = [*range(first + outputs, first + 2 * outputs + 1)]
    multiplied = multiplied if len(drawn) * len(multiplied) <= _MOST_PRODUCTS else []
    for at, y in enumerate(cells.outputs):
        columns, scored = _flat(cells.parents_of(at, parents, panel), len(y)), cells.scored[at]
        labels = np.flatnonzero(panel.is_text)
        earlier = first + len(cells.history) + 3 * labels[labels < at]
        aside = set(range(len(columns))) - {*drawn, *multiplied}
        inputs = find_inputs(columns, {*text, *(first + labels), *earlier}, multiplied, aside)
        seen = [column[scored] for column in columns]
        straight = (np.maximum(-inputs.low, inputs.high) <= _LONG_TAIL) | (not panel.knees[at])
        # Only the model's parents and the last values can bound an output, or be repeated by it.
        factors.append(
            untrained_factor(inputs, seen, y[scored], bool(panel.is_text[at]), rng, first + outputs, straight)
        )
    return factors


def _errors(factor: Factor, parents: list[Array], y: Array) -> tuple[Array, Array]:
    """Return the baseline's standardised errors, or else the classes, and the standardised features."""
    data = factor.encoded(parents, y, y.shape).data
    error = np.clip(data[-2:], -4, 4).mean(axis=0) if factor.outcome.numeric else data[-3]
    return (error - error.mean()) / (error.std() + 1e-30), np.clip(data[:-3], -3, 3)


def _profiles(simulated: SimulatedSeries, factors: list[Factor], times: Array, rng: Rng) -> Array:
    """Return the profile at each place, as (components, places)."""
    parents, cells = simulated.sample(_PROFILED_CELLS, rng)
    distinct, at_place = np.unique(times, return_inverse=True)
    drawn, moments = [at for at, (kind, _) in enumerate(simulated.parents) if kind != BY_PLACE], []
    for at, factor in enumerate(factors):
        scored, time = cells.scored[at], at_place[cells.places]
        columns = [
            column[scored] for column in _flat(cells.parents_of(at, parents, simulated.panel), len(time))
        ]
        error, features = _errors(factor, columns, cells.outputs[at][scored])
        of_parameters = features[np.isin(factor.inputs.parents, drawn) & (factor.inputs.kinds == RAW)]
        counts = np.bincount(time[scored], minlength=len(distinct))
        for products in (error, (np.square(error) - 1) / 2, *(error * x for x in of_parameters)):
            means = np.bincount(time[scored], products - products.mean(), len(distinct)) / np.maximum(
                counts, 1
            )
            moments.append(np.where(counts >= _FEWEST_AT_A_TIME, means, 0))
    components = np.linalg.svd(np.array(moments), full_matrices=False)
    return (components.S[:, None] * components.Vh)[:_MOST_PROFILES, at_place]


def chosen_encoding(
    simulated: SimulatedSeries, text: Collection[int], times: Array | None, rng: Rng
) -> tuple[SimulatedSeries, list[Factor]]:
    """Return the simulations with a complete panel, and an untrained factor for each output.

    `text` lists the parents that hold labels. `times` are by place, if the process depends on them.
    """
    step = simulated.outputs.shape[1] // _SAMPLED_CELLS + 1
    simulated = simulated.with_panel(simulated.panel.with_scales(simulated.outputs[:, ::step]))
    factors = _factors(simulated, text, rng)
    if times is None:
        return simulated, factors
    known = np.vstack([simulated.panel.known, times, _profiles(simulated, factors, times, rng)])
    simulated = simulated.with_panel(replace(simulated.panel, known=known))
    return simulated, _factors(simulated, text, rng)
