"""Multiple-try Metropolis, which is behind every continuous kernel, for many independent units at once.

In standardised coordinates the reference q is a Student's t. At a step size of 1 the proposals are
independent draws from it. At a smaller one they are preconditioned Crank-Nicolson steps about a common centre
(Tjelmeland, 2004; Glatt-Holtz and others, 2024). Either way a candidate's weight is w = π / q. With W for the
proposals' total weight, the j-th is picked with probability wⱼ / W. It replaces the present candidate, number
0, with probability min(1, W / (W − wⱼ + w₀)), which is the forced-move rule (Liu, 1996).
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.numerics.compiling import compiled

MOST_PROPOSALS = 32
_CELLS_FOR_FREE = 4000  # A move's fixed costs are about those of this many rows.


def in_usual_cells(cells: int, call_cost: int) -> int:
    """Discount a candidate's cost where every call has this further cost, so that more are proposed."""
    return max(cells * _CELLS_FOR_FREE // (_CELLS_FOR_FREE + call_cost), 1)


def affordable_proposals(cells: int, most: int) -> int:
    """Say how many proposals cost little more than one, if each evaluates so many `cells`."""
    return min(max(_CELLS_FOR_FREE // cells, 1), most)


@dataclass(frozen=True)
class Units:
    """Runs of coordinates that are accepted together. Only those that are `free` move."""

    starts: Array
    free: Array

    @cached_property
    def sizes(self) -> Array:
        return self.sums(self.free.astype(float))

    @cached_property
    def degrees(self) -> Array:
        """Return each unit's degrees of freedom.

        With many, a chain would stick in a long tail. With few, a large unit's proposals would seldom have
        the right radius.
        """
        return 0.7 + self.sizes * (1 + self.sizes / 5)

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.starts, append=len(self.free))

    def sums(self, x: Array) -> Array:
        return x if len(self.starts) == x.shape[-1] else np.add.reduceat(x, self.starts, axis=-1)

    def spread(self, each: Array) -> Array:
        return each if len(self.starts) == len(self.free) else np.repeat(each, self.lengths, axis=-1)


@lru_cache
def one_unit(size: int) -> Units:
    return Units(np.zeros(1, int), np.ones(size, bool))


def propose(rng: Rng, z: Array, units: Units, log_step_size: Array, count: int) -> tuple[Array, Array]:
    """Return the candidates, as (chains, 1 + count, coordinates), and each unit's log reference density.

    The first candidate is `z` itself.
    """
    chains, sizes, degrees = len(z), units.sizes, units.degrees
    scales = degrees / 2 / rng.standard_gamma(degrees / 2, (chains, count, len(sizes)))
    gammas = (
        rng.standard_gamma((degrees + sizes) / 2, (chains, len(sizes)))
        if log_step_size.min() < 0
        else scales[:, 0].copy()
    )
    noise = rng.standard_normal((chains, count + 1, z.shape[1]))
    return _candidates(
        np.ascontiguousarray(z),
        units.starts,
        units.free,
        sizes,
        degrees,
        log_step_size + 0 * gammas,
        scales,
        gammas,
        noise,
    )


@compiled(error_model="numpy")
def _candidates(
    z: Array,
    starts: Array,
    free: Array,
    sizes: Array,
    degrees: Array,
    log_step_size: Array,
    scales: Array,
    gammas: Array,
    noise: Array,
) -> tuple[Array, Array]:
    """The t is a Gaussian of random scale. Local proposals share one scale, drawn given the present state."""
    states, log_reference = np.empty(noise.shape), np.empty((len(z), noise.shape[1], len(starts)))
    for chain in range(len(z)):
        for unit in range(len(starts)):
            stop = starts[unit + 1] if unit + 1 < len(starts) else z.shape[1]
            step_size, local, shared = (
                np.exp(min(log_step_size[chain, unit], 0.0)),
                log_step_size[chain, unit] < 0,
                1.0,
            )
            kept = np.sqrt(1 - step_size * step_size)
            for state in range(noise.shape[1]):
                squares, sd = (
                    0.0,
                    step_size * np.sqrt(shared if local else scales[chain, max(state - 1, 0), unit]),
                )
                for i in range(starts[unit], stop):
                    proposed = (
                        kept * (kept * z[chain, i] + sd * noise[chain, 0, i]) + sd * noise[chain, state, i]
                    )
                    states[chain, state, i] = proposed if state and free[i] else z[chain, i]
                    squares += states[chain, state, i] ** 2
                if not state:
                    shared = (degrees[unit] + squares) / 2 / gammas[chain, unit]
                log_reference[chain, state, unit] = (
                    -(degrees[unit] + sizes[unit]) / 2 * np.log1p(squares / degrees[unit])
                )
    return states, log_reference


def select(rng: Rng, log_weights: Array) -> Array:
    """Pick each unit's next candidate from (chains, candidates, units) weights. The present one is 0."""
    return _select(np.ascontiguousarray(log_weights), rng.random((2, len(log_weights), log_weights.shape[2])))


@compiled(error_model="numpy")
def _select(log_weights: Array, uniforms: Array) -> Array:
    picked, weights = np.zeros(uniforms.shape[1:], np.int64), np.empty(log_weights.shape[1])
    for chain in range(len(picked)):
        for unit in range(log_weights.shape[2]):
            top, total = -np.inf, 0.0
            for state in range(len(weights)):
                log_weight = log_weights[chain, state, unit]
                weights[state] = log_weight if np.isfinite(log_weight) else -np.inf
                top = max(top, weights[state])
            for state in range(len(weights)):
                weights[state] = np.exp(weights[state] - top) if top > -np.inf else 0.0
                total += weights[state] if state else 0.0
            left, state = uniforms[0, chain, unit] * total, 1
            while state < len(weights) - 1 and left >= weights[state]:
                left, state = left - weights[state], state + 1
            if (
                weights[state] > 0
                and uniforms[1, chain, unit] * (total - weights[state] + weights[0]) < total
            ):
                picked[chain, unit] = state
    return picked
