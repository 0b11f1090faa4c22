"""A parameter that the simulator does not take needs no regression, and is updated exactly.

Its full conditional is its prior times its children's. Each element is slice sampled (Neal, 2003)
as a normal score under its prior. That scale needs no tuning, and suits bounded, heavy-tailed and
discrete priors alike. A multivariate prior is slice sampled along the difference of two prior draws,
which respects its constraints.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows, row_count, take_rows
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.distributions import Elementwise, Joint
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.multivariate import Normals
from lfgibbs_ray.model.priors import Prior
from lfgibbs_ray.notes import Description
from lfgibbs_ray.numerics.compiling import compiled
from lfgibbs_ray.store.keys import Method
from lfgibbs_ray.updates.context import Context
from lfgibbs_ray.updates.protocols import Update

_MOST_SHRINKS = 100  # By then a bracket is narrower than rounding, so the value stays as it is.
_ELEMENTS_PER_CALL = 60_000  # Below this, the fixed costs of a call exceed those of its densities.
_MOST_DIRECTIONS = 8  # A long vector moves along only so many lines in a sweep, to bound the cost.
# A first bracket spans most of the prior, in normal scores or in differences of two draws, so it never grows.
_SCORE_WINDOW, _LINE_WINDOW = 8.0, 3.0

# It takes rows and steps, and returns new values and any change of log density that `terms` leave out.
Point = Callable[[Array, Array], tuple[Array, Any]]


def _summed(distribution: Any, value: Array, lead: int) -> Array:
    if isinstance(distribution, Elementwise):
        return distribution.summed_log_density(value, lead)
    return flat_rows(distribution.log_density(value), lead).sum(axis=-1)


def log_densities(priors: list[Prior], values: Arrays, lead: int) -> Array:
    """Sum the log densities over `priors`, and over every axis after the first `lead`."""
    rows = row_count(values)
    with np.errstate(invalid="ignore"):
        total = sum(_summed(p.given(values, rows), values[p.name], lead) for p in priors)
    return np.fmax(total, -np.inf)  # This replaces NaN.


@compiled
def _lay_out(steps: Array, below: Array, above: Array) -> None:
    """Turn uniforms into proposals, each within the bracket that the failure of those before it leaves."""
    for step in steps:
        for i in range(len(step)):
            step[i] = below[i] + step[i] * (above[i] - below[i])
            if step[i] < 0:
                below[i] = step[i]
            else:
                above[i] = step[i]


class PriorOnlyUpdate(Update):
    def __init__(self, graph: Graph, name: str) -> None:
        self.name, self.targets, self.prior = name, (name,), graph.priors[name]
        self.children = graph.children(name)
        plate = self.prior.plate
        self.parallel = plate is not None and all(child.plate is plate for child in self.children)
        self.terms = [*self.children, self.prior] if self.prior.joint else self.children
        self.needed = {name, *(key for term in self.terms for key in (term.name, *term.parents))}
        if self.prior.joint and self.prior.integer and self.children:
            raise Error(f"{name!r} has a {self.prior.family} prior. Give it an lf.Exact update.")

    def step(self, rng: Rng, values: Arrays, context: Context) -> Arrays:
        rows = row_count(values)
        if not self.children:
            return {self.name: self.prior.draw(rng, values, rows)}
        distribution = self.prior.given(values, rows)
        state = {name: values[name] for name in self.needed} | {self.name: values[self.name].copy()}
        whole = (slice(None),) * (1 + self.parallel)
        assert not isinstance(distribution, Normals)  # Only the priors of an lf.Rows model are.
        if isinstance(distribution, Joint):
            for member in np.ndindex(distribution.lead[len(whole) :]):
                for _ in range(min(int(np.prod(distribution.event)), _MOST_DIRECTIONS)):
                    self._along_a_line(rng, state, (*whole, *member), distribution)
        else:
            for element in np.ndindex(distribution.shape[len(whole) :]):
                self._along_its_score(rng, state, (*whole, *element), distribution)
        return {self.name: state[self.name]}

    def _along_its_score(self, rng: Rng, state: Arrays, index: Any, distribution: Elementwise) -> None:
        element = distribution.select(index)
        scores = element.to_scores(state[self.name][index], rng)

        def point(rows: Array, step: Array) -> tuple[Array, Any]:
            return element.select(rows).from_scores(scores[rows] + step), -step * (scores[rows] + step / 2)

        self._slice(rng, state, index, point, _SCORE_WINDOW)

    def _along_a_line(self, rng: Rng, state: Arrays, index: Any, distribution: Joint) -> None:
        current = state[self.name][index].copy()
        direction = (distribution.sample(rng) - distribution.sample(rng))[index]

        def point(rows: Array, step: Array) -> tuple[Array, Any]:
            step = step.reshape(step.shape + (1,) * len(distribution.event))
            moved = current[rows] + step * direction[rows]
            # Rounding would drift off the simplex, which SciPy's multinomial refuses from 1.18 on.
            return moved / moved.sum(axis=-1, keepdims=True) if self.prior.family == "dirichlet" else moved, 0

        self._slice(rng, state, index, point, _LINE_WINDOW)

    def _slice(self, rng: Rng, state: Arrays, index: Any, point: Point, width: float) -> None:
        """Move `state` in place.

        Where a bracket shrinks to does not depend on the densities, so long as every proposal fails. So
        several proposals are laid out ahead and evaluated in one call, and the first success is taken.
        """
        lead, value = 1 + self.parallel, state[self.name]
        shape = value.shape[:lead]
        drop, low = rng.standard_exponential(shape), -width * rng.random(shape)
        high, pending, rows, level = low + width, np.ones(shape, bool), np.arange(len(value)), None
        size, shrinks = max(array[0].size for array in state.values()), 0
        while len(rows) and shrinks < _MOST_SHRINKS:
            count = min(max(_ELEMENTS_PER_CALL // (size * len(rows)), 1), 12)
            steps, below, above = rng.random((count, len(rows), *shape[1:])), low[rows], high[rows]
            _lay_out(steps.reshape(count, -1), below.ravel(), above.ravel())
            low[rows], high[rows], shrinks = below, above, shrinks + count
            # The first call also finds the density of the state itself.
            repeated, proposed = np.concatenate([rows] * (count + (level is None))), count * len(rows)
            candidates = take_rows(state, repeated)
            points, change = point(repeated[:proposed], steps.reshape(-1, *shape[1:]))
            candidates[self.name][:proposed][index] = (
                np.nan_to_num(points, posinf=0, neginf=0) if self.prior.integer else points
            )
            with np.errstate(all="ignore"):
                densities = log_densities(self.terms, candidates, lead)
                level = np.minimum(densities[proposed:], 1e300) - drop if level is None else level
                accepted = (densities[:proposed] + change).reshape(steps.shape) > level[rows]
            cells = np.nonzero(accepted.any(axis=0) & pending[rows])
            chosen = points.reshape(*steps.shape, *points.shape[lead:])[
                (accepted.argmax(axis=0)[cells], *cells)
            ]
            value[index][(rows[cells[0]], *cells[1:])] = chosen
            pending[(rows[cells[0]], *cells[1:])] = False
            rows = np.flatnonzero(flat_rows(pending).any(axis=1))

    def describe(self) -> Description:
        return Description(self.name, Method.PRIOR_ONLY)
