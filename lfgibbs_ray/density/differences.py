"""The slopes of a user's function, by finite differences, so that the user writes no gradient.

A function takes some coordinates u to many outputs f(u), and a gradient needs Jᵀc, where J is its Jacobian
and c holds the slopes of whatever follows. Nudging one coordinate at a time would cost a call for each. But
an output depends on few coordinates, so all that share no output are nudged at once (Curtis, Powell and Reid,
1974). A whole plate then takes one nudge for each element of a member.

The coefficients of a linear predictor all share every output. But then, whatever link follows, each row of J
keeps its direction: J(u) = diag(w(u)) J₀. One nudge finds w, however many coefficients there are.

Both patterns are found by trying the function at a few points. If one fails elsewhere, the gradient is
inexact there. That costs a sampler speed but not correctness, since it accepts by the exact density.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.density.layout import Layout

# This takes a batch of parameters and the chain of each, and returns (batch, outputs).
Function: TypeAlias = Callable[[Arrays, Array], Array]
_CELLS_AT_ONCE = 1_000_000
_LEAST_AGREEMENT = 1e-2  # A shortcut may miss this share of the Jacobian.
_FEWEST_SAVED = 3  # A shortcut is not worth testing unless it saves this many nudges.


@dataclass(frozen=True)
class Probes:
    """These are a few points of each chain, (points, coordinates), at which functions are tried."""

    points: Array
    chain_ids: Array
    held: Arrays  # These parameters have no coordinates. Each has a row for each chain.
    nudges: Array  # Each coordinate's nudge is small beside its posterior sd.


class Differences:
    """This nudges the parameters `names`, as few times as the function's `pattern` allows.

    `shifts` has a row for each nudge, and `movers` says which coordinate it is that moves each output.
    """

    def __init__(self, layout: Layout, names: Collection[str], shifts: Array, movers: Array) -> None:
        self.layout, self.names, self.shifts, self.movers = layout, names, shifts, movers
        self.count = len(shifts)
        self._shifts = {
            name: np.vstack([0 * shifts.sum(axis=0), shifts])[:, None, layout.spans[name]]
            for name in names
            if name in layout.spans
        }
        self._sizes = np.where(shifts.any(axis=0), np.abs(shifts).max(axis=0, initial=0), 1)
        self._places: dict[int, Array] = {}

    def batch(self, u: Array, held: Arrays, chain_ids: Array) -> tuple[Arrays, Array]:
        """Return the parameters at `u` and then at each nudge of it, and the chain of each."""
        chain_ids = np.concatenate([chain_ids] * (1 + self.count))
        values = {name: held[name][chain_ids] for name in self.names if name not in self._shifts}
        for name, shifts in self._shifts.items():
            nudged = u[:, self.layout.spans[name]] + shifts
            values[name] = self.layout.value(name, nudged.reshape(len(chain_ids), -1))
        return values, chain_ids

    def changes(self, outputs: Array) -> Array:
        """Turn the outputs of a `batch` into each nudge's effect, as (nudges, points, outputs)."""
        outputs = outputs.reshape(1 + self.count, -1, self.movers.shape[1])
        return outputs[1:] - outputs[0]

    def gradient(self, changes: Array) -> Array:
        """Return the gradient of a sum, as (points, coordinates), from the `changes` of its summands."""
        points, size = changes.shape[1], self.layout.size + 1
        if points not in self._places:
            self._places[points] = (self.movers[:, None] % size + size * np.arange(points)[:, None]).ravel()
        sums = np.bincount(self._places[points], changes.ravel(), points * size)
        return sums.reshape(points, size)[:, :-1] / self._sizes


class SingleIndex(Differences):
    """This takes one nudge, for a function whose Jacobian is diag(w) J₀."""

    def __init__(
        self, layout: Layout, names: Collection[str], shift: Array, jacobian: sparse.csr_array
    ) -> None:
        super().__init__(layout, names, shift[None], np.zeros((1, jacobian.shape[0]), int))
        along = jacobian @ shift
        scaled = sparse.diags_array(np.divide(1, along, np.zeros_like(along), where=along != 0)) @ jacobian
        dense = scaled.nnz > np.prod(scaled.shape) / 8
        self.transposed = scaled.T.toarray() if dense else sparse.csr_array(scaled.T)

    def gradient(self, changes: Array) -> Array:
        return (self.transposed @ changes[0].T).T


def _slots(
    layout: Layout, names: Collection[str], links: Mapping[str, Sequence[Array]], outputs: int
) -> Iterator[tuple[Array, Array]]:
    """Yield the coordinates that `links` allow to be nudged together, and which of them each output sees."""
    for name in (name for name in layout.spans if name in names):
        level = layout.level_of[name]
        cells = np.arange(layout.size)[layout.spans[name]].reshape(level.members, -1)
        members = np.array(links.get(level.name, [np.zeros(outputs, int)]))
        period = 1 + int(((members[0] - members) * (members >= 0)).max())
        for shade in range(period):
            member = np.where((members >= 0) & (members % period == shade), members, -1).max(axis=0)
            for element in cells.T:
                yield element[shade::period], np.where(member < 0, -1, element[member])


def _changes_at(function: Function, differences: Differences, probes: Probes) -> Array:
    batch = differences.batch(probes.points, probes.held, probes.chain_ids)
    return np.nan_to_num(differences.changes(function(*batch)), nan=0, posinf=0, neginf=0)


def pattern(
    function: Function,
    layout: Layout,
    names: Collection[str],
    links: Mapping[str, Sequence[Array]],
    outputs: int,
    probes: Probes,
) -> Differences:
    """Find which nudges the function needs. `links` gives the members that each output depends on."""
    shifts, movers = list[Array](), list[Array]()
    slots = list(_slots(layout, names, links, outputs))
    step = max(_CELLS_AT_ONCE // (len(probes.points) * (outputs + layout.size)), 1)
    for start in range(0, len(slots), step):
        some = slots[start : start + step]
        tried = np.array([probes.nudges * np.bincount(moved, minlength=layout.size) for moved, _ in some])
        seen = np.array([mover for _, mover in some])
        felt = _changes_at(function, Differences(layout, names, tried, seen), probes).any(axis=1)
        for shift, mover in zip(tried, np.where(felt, seen, -1), strict=True):
            # Two slots that move no output in common can share a nudge.
            free = next(
                (k for k, other in enumerate(movers) if not ((other >= 0) & (mover >= 0)).any()), None
            )
            if free is None and (mover >= 0).any():
                shifts, movers = [*shifts, shift], [*movers, mover]
            elif free is not None and (mover >= 0).any():
                shifts[free], movers[free] = shifts[free] + shift, np.maximum(movers[free], mover)
    return Differences(
        layout, names, np.reshape(shifts, (-1, layout.size)), np.reshape(movers, (-1, outputs)).astype(int)
    )


def shortened(function: Function, differences: Differences, probes: Probes) -> Differences:
    """Return a `SingleIndex` in place of `differences`, if it gives the same Jacobian at every probe."""
    if differences.count <= _FEWEST_SAVED:
        return differences
    layout, movers, changes = (
        differences.layout,
        differences.movers,
        _changes_at(function, differences, probes),
    )
    nudge, output = np.nonzero(movers >= 0)
    entries = changes[nudge, :, output] / probes.nudges[movers[nudge, output], None]
    # Each output's direction is taken from the probe at which it changes most.
    clearest = np.square(changes).sum(axis=0).argmax(axis=0)
    shape, places = (movers.shape[1], layout.size), (output, movers[nudge, output])
    jacobian = sparse.csr_array((entries[np.arange(len(output)), clearest[output]], places), shape)
    # An output that a nudge happens not to move would tell nothing, so the best of several is taken.
    shifts = probes.nudges * np.random.default_rng(0).normal(size=(16, layout.size))
    shifts /= np.sqrt(differences.count)
    moved = (
        np.abs(jacobian @ shifts.T)[np.unique(output)]
        / np.linalg.norm(changes, axis=0).max(axis=0)[np.unique(output), None]
    )
    short = SingleIndex(layout, differences.names, shifts[moved.min(axis=0).argmax()], jacobian)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], changes.shape[1:])
    full = differences.gradient(changes * signs) * probes.nudges
    gaps = short.gradient(_changes_at(function, short, probes) * signs) * probes.nudges - full
    # Each parameter is judged by itself, since one that the shortcut misses may be small beside the rest.
    agree = all(
        np.linalg.norm(gaps[:, span]) <= _LEAST_AGREEMENT * np.linalg.norm(full[:, span])
        for span in layout.spans.values()
    )
    return short if agree else differences
