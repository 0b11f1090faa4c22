"""Where chains first start, since one climb from one prior draw often ends in a poor mode.

Each chain takes the best of several climbs, and each climb begins at the best of many prior draws. A mode
is judged by its log density plus the log of its volume, because the tip of a funnel is high but holds no
mass.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, row_count, take_rows
from lfgibbs_ray.density.terms import Target
from lfgibbs_ray.kernels.climbing import climb
from lfgibbs_ray.kernels.gaussian import Stencils
from lfgibbs_ray.kernels.outer import matrix_cells
from lfgibbs_ray.kernels.position import chosen
from lfgibbs_ray.kernels.stencil import CELLS_AT_ONCE
from lfgibbs_ray.model.derived import GLOBAL

_SCOUTED_CELLS, _MOST_SCOUTS, _MOST_PATHS = 1_000_000, 400, 60
_CLIMBED_CELLS, _MOST_CLIMBS, _MOST_CLIMBS_WITH_PLATES = 300_000, 16, 2
_WEIGHED_CELLS, _MOST_WEIGHED, _MOST_SPARES, _VARIED_SCOUTS = 20_000, 16, 4, 16
_NARROWEST = 1e-3
_ABSURD = -1e12  # A log density this low has overflowed, or soon will.
_HOPELESS = 7.0  # A mode this far below the best, in log mass, has under a thousandth of it and is given up.
_APART, _COMPARED_CHAINS = (
    3.0,
    8,
)  # Modes differ by so many sds. An ensemble's chains are too many to compare.

# It takes a count and the values that are given, and draws all parameters.
Draw: TypeAlias = Callable[[Rng, int, Arrays], Arrays]


def _scout(
    target: Target, draw: Draw, rng: Rng, values: Arrays, given: Collection[str], count: int, cells: int
) -> Arrays:
    chains = row_count(values)
    each, best = int(np.clip(CELLS_AT_ONCE // (cells * chains), 1, count)), np.full(chains, -np.inf)
    chain_ids = np.repeat(np.arange(chains), each)
    for attempt in range(10 * -(-count // each)):
        if attempt * each >= count and np.isfinite(best).all():
            break
        drawn = draw(rng, len(chain_ids), {name: values[name][chain_ids] for name in given})
        densities = target.total(values, chain_ids, drawn).reshape(chains, each)
        winners = take_rows(drawn, np.arange(chains) * each + densities.argmax(axis=1))
        values, best = (
            chosen(densities.max(axis=1) > best, winners, values),
            np.fmax(best, densities.max(axis=1)),
        )
    return values if (best > _ABSURD).all() else _drawn_in(target, values, given, best)


def _drawn_in(target: Target, values: Arrays, given: Collection[str], heights: Array) -> Arrays:
    """Shrink absurd starts towards the priors' centres, as a wide prior on a raw covariate's slope needs."""
    levels, chains, absurd = target.levels, np.arange(len(heights)), ~(heights > _ABSURD)
    starts = {name: level.coordinates(values) for name, level in levels.items()}
    for share in np.logspace(-1, -12, 12):
        moved: Arrays = {}
        for name, level in levels.items():
            median, spread = levels.prior_spread[name]
            centre = np.where(np.abs(median) < spread / 2, 0, median)  # A sample's median is never quite 0.
            moved |= level.values(centre + share * (starts[name] - centre), level.priors.keys() - set(given))
        shrunk = target.total(values, chains, moved)
        values, heights = (
            chosen(absurd & (shrunk > heights), values | moved, values),
            np.fmax(heights, shrunk),
        )
    return values


def _near_their_rows(
    target: Target, draw: Draw, rng: Rng, values: Arrays, count: int
) -> tuple[Arrays, list[str]]:
    """Pick each member of a series from prior draws, by its rows alone. Also return the names so set.

    A whole path from the prior is never near the data, and a climb from there ends in a poor mode.
    """
    chains, names = np.arange(row_count(values)), list[str]()
    for level in (level for level in target.levels.plates if target.reach[level.name]):
        best, names = np.full((len(chains), level.members), -np.inf), [*names, *level.priors]
        for _ in range(count):
            drawn = draw(rng, len(chains), {})
            moved = {name: drawn[name] for name in level.priors}
            heights = target.rows.by_owner(target.rows(values, chains, moved), level.name, level.members)
            better = (heights := heights + rng.gumbel(size=best.shape)) > best
            best = np.where(better, heights, best)
            values = values | {
                name: np.where(better.reshape(*better.shape, *[1] * (new.ndim - 2)), new, values[name])
                for name, new in moved.items()
            }
    return values, names


def _log_volume(spreads: Array) -> Array:
    """Return the log volume of a mode whose sds are `spreads`, which is (chains, coordinates)."""
    return np.log(np.maximum(spreads, _NARROWEST * spreads.max(axis=0)) + 1e-300).sum(axis=1)


def _cells(target: Target) -> int:
    return target.rows.size + sum(level.size for level in target.levels.values())


def best_of_prior(target: Target, draw: Draw, rng: Rng, chains: int, given: Arrays) -> Arrays:
    """Give each chain the best of many prior draws. Where it is cheap, return spare starts too."""
    cells, alike = _cells(target), target.rows.same_for_all_chains and not given
    affordable = _WEIGHED_CELLS // (cells + matrix_cells(target, target.graph.priors))
    starts = chains * max(min(affordable, _MOST_WEIGHED, _MOST_SPARES * chains) * alike // chains, 1)
    # The best of fewer draws are more varied.
    scouts = int(np.clip(_SCOUTED_CELLS // cells, 8, _MOST_SCOUTS if starts == chains else _VARIED_SCOUTS))
    return _scout(target, draw, rng, draw(rng, starts, given), given, scouts, cells)


def _far_apart(ends: Array, heights: Array) -> Array:
    """Pick one hopeful climb for each chain, as far as possible from those that the earlier chains took.

    `ends` is (chains, climbs, coordinates), in units of the posterior's sds.
    """
    picked = [int(heights[0].argmax())]
    for chain in range(1, len(ends)):
        recent = np.arange(max(chain - _COMPARED_CHAINS, 0), chain)
        distances = (
            np.square(ends[chain, :, None] - ends[recent, np.array(picked)[recent]]).sum(axis=2).min(axis=1)
        )
        # Climbs that end this close have found the same mode, and the highest of them wins.
        is_new = (distances > _APART**2 * ends.shape[2]) & (
            heights[chain] >= heights[chain].max() - _HOPELESS
        )
        picked.append(int(np.where(is_new | ~is_new.any(), heights[chain], -np.inf).argmax()))
    return np.array(picked)


def explore(target: Target, draw: Draw, rng: Rng, chains: int, given: Arrays) -> Arrays:
    """Return starting values. Each mode that may hold some mass gets a chain, so that the run can tell."""
    levels, cells = target.levels, _cells(target)
    most = _MOST_CLIMBS_WITH_PLATES if levels.plates else _MOST_CLIMBS
    climbs = 1 if given else int(np.clip(_CLIMBED_CELLS // (cells * (levels[GLOBAL].size + 1) ** 2), 1, most))
    rows = replace(
        target.rows, density=lambda values, chain_ids: target.rows.density(values, chain_ids // climbs)
    )
    several = Target(target.graph, levels, rows, target.limits)
    scouts = max(min(_SCOUTED_CELLS // cells, _MOST_SCOUTS) // climbs, 8)
    values = _scout(several, draw, rng, draw(rng, chains * climbs, given), given, scouts, cells)
    if climbs == 1:
        return values
    near, names = _near_their_rows(several, draw, rng, values, min(scouts, _MOST_PATHS))
    if names:
        near = _scout(several, draw, rng, near, names, scouts, cells)
        values = chosen(np.arange(chains * climbs) % climbs == 0, near, values)
    values, steps = climb(Stencils(several), values, rng, lambda same: same)
    heights = several.total(values, np.arange(chains * climbs), {})
    spreads = np.hstack(
        [np.linalg.norm(steps[GLOBAL], axis=2), *(steps[level.name] for level in levels.plates)]
    )
    ends = np.hstack([level.coordinates(values) for level in levels.values()])
    heights += _log_volume(spreads)
    scaled = (ends / spreads[heights.argmax()]).reshape(chains, climbs, -1)
    return take_rows(values, np.arange(chains) * climbs + _far_apart(scaled, heights.reshape(chains, climbs)))


def hopeful(log_masses: Array, roughness: Array) -> Array:
    """Mark the modes, along the first axis, that may hold some mass. `roughness` is the log density's sd."""
    margin = _HOPELESS + 3 * np.take_along_axis(roughness, log_masses.argmax(axis=0, keepdims=True), axis=0)
    return ~(log_masses < log_masses.max(axis=0) - margin)


def hopeful_chains(target: Target, draws: Arrays) -> Array:
    """List the chains that are not stuck in a far lower mode. `draws` are one data set's, chain first."""
    chains = [take_rows(draws, (chain, slice(None, None, 3))) for chain in range(row_count(draws))]
    with np.errstate(all="ignore"):
        heights = np.array([target.total(chain, np.zeros(row_count(chain), int), chain) for chain in chains])
    means = heights.mean(axis=1)
    for level in target.levels.values():
        means += _log_volume(np.array([level.coordinates(chain).std(axis=0) for chain in chains]))
    return np.flatnonzero(hopeful(means, heights.std(axis=1)))
