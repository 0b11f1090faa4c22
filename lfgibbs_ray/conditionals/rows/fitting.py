"""This module fits a row's density to simulated rows. `growing.py` chooses the size of each network."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.conditionals.rows.baseline import Baseline, find_baseline
from lfgibbs_ray.conditionals.rows.density import RowDensity, with_earlier
from lfgibbs_ray.conditionals.rows.factor import Factor
from lfgibbs_ray.conditionals.rows.growing import grown
from lfgibbs_ray.conditionals.rows.inputs import Inputs, find_inputs
from lfgibbs_ray.conditionals.rows.outcome import find_outcome
from lfgibbs_ray.learning.network import TILE, new_layers


@dataclass(frozen=True)
class Simulated:
    """`pieces()` yields matrices of parents and then outputs, and `sample` is some of their rows."""

    pieces: Callable[[], Iterable[Array]]
    sample: Array
    rows: int
    outputs: int
    text: Collection[int]  # These columns hold labels.
    known: Collection[int] = ()  # No parameter changes these parents.
    aside: Collection[int] = ()  # These parents are left out of products.
    intricate: bool = False  # This is true if the density has fine detail, which brief trials would not show.
    last: int | None = None  # This output is censored, so no other may be learned given it.


def fit_density(simulated: Simulated, missing: Array, rng: Rng, *, rough: bool) -> RowDensity:
    """Fit a factor for each output.

    `missing` is the share of each output that is unobserved. A `rough` fit only has to guide a round.
    """
    first, sample = simulated.sample.shape[1] - simulated.outputs, simulated.sample
    # Outputs with few values come first, since a classifier is easier to learn with no further parent.
    is_last = np.arange(simulated.outputs) == simulated.last
    order = np.lexsort(([len(np.unique(y)) > 16 for y in sample.T[first:]], is_last))
    fills = np.array([np.nan_to_num(np.sort(y)[(~np.isnan(y)).sum() // 2]) for y in sample.T[first + order]])
    hidden = np.where(missing > 0, np.clip(missing, 0.2, 0.8), 0)[order]

    def columns(matrix: Array, place: int) -> tuple[list[Array], Array]:
        """Return one factor's parents and target.

        Earlier outputs are hidden at random, so that the factor also learns the density without them.
        """
        earlier = matrix[:, first + order[:place]]
        hide = rng.random(earlier.shape) < hidden[:place]
        usable = (hide | ~np.isnan(earlier)).all(axis=1)
        matrix, earlier = matrix[usable], np.where(hide, np.nan, earlier)[usable]
        return with_earlier(list(matrix.T[:first]), list(earlier.T), fills), matrix[:, first + order[place]]

    factors = []
    for place, output in enumerate(order):
        text = {column for column in simulated.text if column < first}
        text |= {first + 2 * at for at in range(place) if first + order[at] in simulated.text}
        parents, y = columns(sample, place)
        inputs = find_inputs(parents, text, simulated.known, simulated.aside)
        factor = untrained_factor(inputs, parents, y, first + output in simulated.text, rng)
        parts = (factor.training_data(*columns(piece, place)) for piece in simulated.pieces())
        with np.errstate(all="ignore"):
            factors.append(
                grown(
                    factor,
                    _tiles(parts, simulated.rows, rng),
                    rng,
                    rough=rough,
                    intricate=simulated.intricate,
                )
            )
    return RowDensity(order, fills, factors)


def untrained_factor(
    inputs: Inputs,
    parents: list[Array],
    y: Array,
    labels: bool,
    rng: Rng,
    compared: int | None = None,
    straight: Array | bool = True,
) -> Factor:
    """Find the kind of output and its baseline, and leave the network empty.

    A pile of outputs at a parent's value is looked for among the first `compared` parents. Only the features
    marked `straight` may enter the baseline.
    """
    outcome = find_outcome(y, parents[:compared], text=labels)
    baseline = Baseline(np.zeros(3), flat := np.zeros(1 + len(inputs.kinds)), flat, np.zeros(2))
    if outcome.numeric:
        classes, *ends, _ = outcome.read(y, parents)
        # A value at both bounds, such as 0 cases of 0, lies nowhere on a scale.
        rows = (classes == outcome.classes - 1) & np.isfinite(ends).any(axis=0)
        baseline = find_baseline(
            inputs, [parent[rows] for parent in parents], y[rows], ends[0][rows], ends[1][rows], rng, straight
        )
    return Factor(inputs, outcome, baseline, 0, new_layers(0, 1, np.zeros(0), rng))


def _tiles(parts: Iterable[Array], most: int, rng: Rng) -> Array:
    """Return the rows in random order, as (tiles, columns, rows). This works in place, to hold one copy."""
    matrix, filled = np.zeros((0, 0), np.float32), 0
    for part in parts:
        matrix = matrix if filled else np.empty((most, len(part)), np.float32)
        part = part[:, : most - filled]
        matrix[filled : filled + part.shape[1]] = part.T
        filled += part.shape[1]
    rng.shuffle(matrix[:filled].view(f"V{4 * matrix.shape[1]}")[:, 0])
    size = int(np.clip(filled // 60, 1, TILE))
    tiles = matrix[: filled - filled % size].reshape(-1, matrix.shape[1], size)
    for start in range(0, len(tiles), 1000):
        some = tiles[start : start + 1000]
        some[...] = some.reshape(len(some), size, -1).swapaxes(1, 2).copy()
    return tiles
