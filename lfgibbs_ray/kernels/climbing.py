"""Newton's method takes the chains from anywhere to the bulk of the posterior, and finds its scales there.

The joint mode of a hierarchical model lies at the tip of its funnel. So the outer parameters climb with the
members carried along at typical distances from their means, which is nearly the marginal posterior.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.kernels.gaussian import Gaussian, Stencils
from lfgibbs_ray.kernels.position import chosen
from lfgibbs_ray.kernels.stencil import at_each, differences, stencil_points
from lfgibbs_ray.model.derived import GLOBAL

_MOST_TURNS, _MOST_SKEW = 40, 1e10
_LENGTHS = np.array([0, 1, 0.5, 0.2, 0.06, 0.015, 0.002, 2.5])
_SETTLED = 0.3  # the gain in log density that is not worth another turn


@dataclass(frozen=True)
class Curvature:
    """The log density's slope and curvature in the outer coordinates, in units of the steps."""

    gradient: Array
    precision: Array  # made positive definite

    def covariance(self, steps: Array) -> Array:
        return steps @ np.linalg.inv(self.precision) @ steps.swapaxes(1, 2)


def _carried_density(gaussian: Gaussian, scores: Arrays, offsets: Array) -> Array:
    """Return the log density with the members carried, at (chains, points, coordinates) `offsets`.

    Terms that the offsets do not change are left out. That spares the rows, if only paths move their parents.
    """
    target, chain_ids = gaussian.target, np.repeat(gaussian.chains, offsets.shape[1])
    outer = gaussian.placed(GLOBAL, offsets.reshape(len(chain_ids), -1), chain_ids).reshape(offsets.shape)
    _, moved, log_jacobian = gaussian.carry(gaussian.values, outer, scores)
    return log_jacobian + target.total(gaussian.values, chain_ids, moved, target.touching(moved))


def outer_curvature(gaussian: Gaussian, scores: Arrays) -> Curvature:
    size, chains, rows = gaussian.levels[GLOBAL].size, len(gaussian.chains), gaussian.target.rows.size
    pairs = np.array(np.triu_indices(size, 1))

    def evaluate(points: Array) -> Array:
        return _carried_density(gaussian, scores, np.broadcast_to(points, (chains, *points.shape)))

    cells = rows + 8 * gaussian.stencils.size
    slopes, bends = differences(at_each(stencil_points(size, pairs), chains, cells, evaluate), size, pairs)
    precision, bends = np.zeros((chains, size, size)), bends.T
    precision[:, pairs[0], pairs[1]] = precision[:, pairs[1], pairs[0]] = bends[:, size:]
    precision[:, range(size), range(size)] = bends[:, :size]
    sizes, axes = np.linalg.eigh(precision)
    # No direction is taken to be much wider than the prior.
    relative = gaussian.steps[GLOBAL] @ axes / gaussian.widest[GLOBAL][..., None]
    sizes = np.maximum(np.abs(sizes), np.square(relative).sum(axis=1) / 4 + 1e-12)
    sizes = np.maximum(sizes, 1e-12 * sizes.max(axis=1, keepdims=True))  # Rounding must not make it singular.
    return Curvature(slopes.T, (axes * sizes[:, None]) @ axes.swapaxes(1, 2))


def better_steps(gaussian: Gaussian, curvature: Curvature | None) -> tuple[Arrays, float]:
    """Return steps of about one conditional sd, and the log of the largest change of a typical one."""
    steps, changes = dict(gaussian.steps), [0.0]
    for level in gaussian.levels.plates:
        ratio = np.clip(1 / np.sqrt(np.abs(gaussian.bands[level.name][..., 0]) + 1e-300), 0.05, 5)
        steps[level.name] = np.minimum(steps[level.name] * ratio, gaussian.widest[level.name])
        changes.append(
            np.median(np.abs(np.log(steps[level.name] / gaussian.steps[level.name])), axis=1).max()
        )
    if curvature is not None:
        precision, direct = curvature.precision, gaussian.stencils.direct
        together = np.eye(precision.shape[1], dtype=bool)
        together[np.ix_(direct, direct)] = True
        sizes, axes = np.linalg.eigh(precision * together)
        ratio = np.clip(1 / np.sqrt(np.abs(sizes) + 1e-300), 0.05, 5)
        new = steps[GLOBAL] @ ((axes * ratio[:, None]) @ axes.swapaxes(1, 2) * together)
        # Across a cliff no step is ever short enough, and the basis would flatten until it has no inverse.
        sound = np.linalg.cond(new / np.linalg.norm(new, axis=2, keepdims=True)) < _MOST_SKEW
        steps[GLOBAL] = np.where(sound[:, None, None], new, steps[GLOBAL])
        changes.append(np.abs(np.log(ratio)).max())
    return steps, max(changes)


def _best_length(densities: Array) -> tuple[Array, float]:
    """From (chains, lengths) densities, return each chain's best length, and the largest gain."""
    densities = np.where(np.isfinite(densities), densities, -1e300)
    return _LENGTHS[densities.argmax(axis=1)], float((densities.max(axis=1) - densities[:, 0]).max())


def _members_step(gaussian: Gaussian) -> tuple[Arrays, float]:
    def at(lengths: Array) -> tuple[Array, Arrays]:
        chain_ids = np.repeat(gaussian.chains, lengths.shape[1])
        moved: Arrays = {}
        for level in gaussian.levels.plates:
            most = 3 * gaussian.widest[level.name] / gaussian.steps[level.name]
            offsets = np.clip(gaussian.newton[:, gaussian.spans[level.name]], -most, most)[chain_ids]
            moved |= level.values(gaussian.placed(level.name, lengths.reshape(-1, 1) * offsets, chain_ids))
        return chain_ids, moved

    densities = gaussian.target.total(gaussian.values, *at(np.tile(_LENGTHS, (len(gaussian.chains), 1))))
    lengths, gain = _best_length(densities.reshape(len(gaussian.chains), -1))
    return gaussian.values | at(lengths[:, None])[1], gain


def _outer_step(gaussian: Gaussian, scores: Arrays, curvature: Curvature) -> tuple[Arrays, float]:
    chains, target = gaussian.chains, gaussian.target
    newton = np.linalg.solve(curvature.precision, curvature.gradient[..., None])
    reach = np.abs((gaussian.steps[GLOBAL] @ newton)[..., 0] / gaussian.widest[GLOBAL]).max(axis=1)
    newton = newton[..., 0] / np.maximum(reach / 2, 1)[:, None]
    densities = _carried_density(gaussian, scores, _LENGTHS[:, None] * newton[:, None])
    lengths, gain = _best_length(densities.reshape(len(chains), -1))
    outer = gaussian.placed(GLOBAL, lengths[:, None] * newton, chains)
    at_means = {name: 0 * score for name, score in scores.items()}
    means = gaussian.carry(gaussian.values, outer[:, None], at_means)[1]
    alone = gaussian.levels[GLOBAL].values(outer)
    followed = target.total(gaussian.values, chains, means) > target.total(gaussian.values, chains, alone)
    return chosen(followed, gaussian.values | means, gaussian.values | alone), gain


def typical_scores(gaussian: Gaussian, rng: Rng) -> Arrays:
    return {
        level.name: rng.standard_normal((len(gaussian.chains), level.size))
        for level in gaussian.levels.plates
    }


def climb(
    stencils: Stencils, values: Arrays, rng: Rng, others: Callable[[Arrays], Arrays], *, warm: bool = False
) -> tuple[Arrays, Arrays]:
    """Return a centre and its steps. `others` updates the parameters that have no coordinates.

    `warm` values are near the posterior already, so no step may lead far downhill from them.
    """
    levels, chains = stencils.target.levels, len(next(iter(values.values())))
    steps = {
        name: np.tile(0.05 * np.minimum(sd, 20), (chains, 1)) for name, (_, sd) in levels.prior_spread.items()
    }
    steps[GLOBAL] = steps[GLOBAL][:, None] * np.eye(levels[GLOBAL].size)
    scores: Arrays = {}
    height = partial(stencils.target.total, chain_ids=np.arange(chains), moved={})
    floor = height(values) - 10 - 3 * np.sqrt(stencils.size) if warm else None
    for _ in range(_MOST_TURNS):
        gaussian, gain, curvature = Gaussian(stencils, others(values), steps), 0.0, None
        values, scores = gaussian.values, scores or typical_scores(gaussian, rng)
        if levels.plates:
            values, gain = _members_step(gaussian)
        # While the members are far off, what they say of the outer parameters would mislead.
        if levels[GLOBAL].size and gain < 10 + 2 * stencils.size:
            curvature = outer_curvature(gaussian, scores)
            moved, outer_gain = _outer_step(gaussian, scores, curvature)
            values, gain = (
                moved if outer_gain > _SETTLED else values,
                max(gain / (1 + stencils.size / 100), outer_gain),
            )
        if floor is not None and not (kept := height(values) > floor).all():
            values, gain = chosen(kept, values, gaussian.values), gain * kept.any()
        steps, change = better_steps(gaussian, curvature)
        if gain < _SETTLED and change < 0.7:
            break
    return values, steps
