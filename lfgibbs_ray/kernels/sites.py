"""A *site* is the Gaussian, exp(b u − h u² / 2), that stands for all that depends on an effect u.

`carrying.py` combines it with the effect's prior. Rows often see only a sum of effects, so an effect makes up
for the others as they move: a brood for its location, and both for a spline. Its b is therefore a line in its
*leaders*, the values that are placed before it and that all of its rows take. Without that, a scale could
carry its effects only a short way, since that would take them off the ridge on which the sums are right.

The slope of a site is b − h u. So the warm-up finds it by regressing an effect's *pull*, the slope of all
that depends on it, on the effect and its leaders.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.density.layout import Layout
from lfgibbs_ray.density.terms import Term
from lfgibbs_ray.model.derived import GLOBAL

_MOST_INFLATION = 6.0  # A site's variance is at most so many times that of its effect given all else.
_DRAWS_PER_LEADER = 10  # With fewer, the regressions would be mostly noise.


def _enclosing(rows: Term, inner: str, outer: str, members: int) -> Array | None:
    """Give each member of `inner` the one member of `outer` that its rows take, or None if there is none."""
    if inner == outer:
        return np.arange(members)
    if len(rows.links.get(inner, ())) != 1 or len(rows.links.get(outer, ())) != 1:
        return None
    enclosing = np.zeros(members, int)
    enclosing[rows.owners(inner)] = rows.owners(outer)
    return enclosing if (enclosing[rows.owners(inner)] == rows.owners(outer)).all() else None


@dataclass(frozen=True)
class Leaders:
    """These are the coordinates that one effect follows."""

    span: slice  # This holds the effect's own coordinates.
    shared: Array  # This marks the leaders outside the plates, which all its elements follow.
    local: Array  # This is (elements, leaders): those of an element's member, or of one that encloses it.

    @classmethod
    def of(cls, effect: str, placed: Collection[str], rows: Term, layout: Layout) -> "Leaders":
        span, level = layout.spans[effect], layout.level_of[effect]
        shared, local = np.zeros(layout.size, bool), [np.zeros((level.members, 0), int)]
        for name in (name for name in layout.spans if name in placed and name in rows.parameters):
            home = layout.level_of[name]
            if home.name == GLOBAL:
                shared[layout.spans[name]] = True
            elif (members := _enclosing(rows, level.name, home.name, level.members)) is not None:
                local.append(np.arange(layout.size)[layout.spans[name]].reshape(home.members, -1)[members])
        return cls(span, shared, np.repeat(np.hstack(local), layout.maps[effect].width, axis=0))


@dataclass(frozen=True)
class Sites:
    """These hold h and b for every coordinate. The first axis is 1, or the chains."""

    precision: Array
    shift: Array
    followed: Array  # These are the shared leaders of any effect, if the warm-up had the draws for them.
    loadings: Array  # This is (chains or 1, followed, size).
    # This is (chains or 1, size, local leaders), or empty.
    local_loadings: Array = field(default_factory=lambda: np.zeros((1, 0, 0)))

    @classmethod
    def flat(cls, size: int) -> "Sites":
        return cls(np.zeros((1, size)), np.zeros((1, size)), np.zeros(0, int), np.zeros((1, 0, size)))

    def _loadings(self, leaders: Leaders, chain_ids: Array) -> tuple[Array | slice, Array, Array | None]:
        rows = chain_ids if len(self.precision) > 1 else slice(None)
        shared = self.loadings[rows, :, leaders.span]
        if not (self.local_loadings.size and leaders.local.size):
            return rows, shared, None
        return rows, shared, self.local_loadings[rows, leaders.span, : leaders.local.shape[1]]

    def at(self, leaders: Leaders, u: Array, chain_ids: Array) -> Array:
        """Return one effect's h and b, as (2, points, elements). In `u`, its leaders must be placed."""
        rows, shared, local = self._loadings(leaders, chain_ids)
        sites, followed = np.empty((2, len(u), len(leaders.local))), self.followed
        sites[0], sites[1] = self.precision[rows, leaders.span], self.shift[rows, leaders.span]
        sites[1] += (np.where(leaders.shared[followed], u[:, followed], 0)[:, None] @ shared)[:, 0]
        if local is not None:
            sites[1] += np.vecdot(u[:, leaders.local], local)
        return sites

    def add_slopes(self, slopes: Array, leaders: Leaders, in_shift: Array, chain_ids: Array) -> None:
        """Take the slopes in one effect's b back to its leaders, and add them to `slopes`."""
        _, shared, local = self._loadings(leaders, chain_ids)
        in_followed = (shared @ in_shift[..., None])[..., 0]
        slopes[:, self.followed] += np.where(leaders.shared[self.followed], in_followed, 0)
        if local is not None:
            places = leaders.local.ravel() + slopes.shape[1] * np.arange(len(slopes))[:, None]
            sums = np.bincount(places.ravel(), (local * in_shift[..., None]).ravel(), slopes.size)
            slopes += sums.reshape(slopes.shape)


def _least_squares(x: Array, y: Array) -> Array:
    """Regress (..., points, responses) on (..., points, predictors), which may be collinear."""
    sds = np.sqrt(np.square(x).mean(axis=-2, keepdims=True)) + 1e-300
    scaled = x / sds
    return np.linalg.pinv(scaled.mT @ scaled, rtol=1e-10, hermitian=True) @ (scaled.mT @ y) / sds.mT


def _fitted_site(u: Array, pulls: Array, span: slice, shared: Array, local: Array) -> tuple[Array, ...]:
    """Return one effect's h, and the slopes of its b in the `shared` and the `local` leaders."""
    # What the shared leaders explain is taken out first (Frisch and Waugh), so the rest is small.
    lines = _least_squares(u[..., shared], u)
    left = u - u[..., shared] @ lines
    near, both = left[..., local].swapaxes(1, 2), np.stack([left[..., span], pulls[..., span]], axis=-1)
    effect_lines, pull_lines = np.moveaxis(_least_squares(near, both.swapaxes(1, 2)), -1, 0)
    unexplained = left[..., span] - (near @ effect_lines[..., None])[..., 0].mT
    pull = pulls[..., span]
    precision = -(pull * unexplained).sum(axis=1) / np.square(unexplained).sum(axis=1)
    # Collinear effects lie on a ridge, far narrower than each one's range. Carrying would lead them off it.
    precision = np.maximum(np.nan_to_num(precision, posinf=0), np.square(pull).mean(axis=1) / _MOST_INFLATION)
    local_loadings = (precision > 0)[..., None] * (pull_lines + precision[..., None] * effect_lines)
    loadings = _least_squares(u[..., shared], pull) + precision[:, None] * lines[..., span]
    loadings = (precision > 0)[:, None] * loadings - np.vecdot(lines[..., local], local_loadings[:, None])
    return precision, loadings, local_loadings


def fitted_sites(each: Sequence[Leaders], u: Array, pulls: Array, mean_u: Array, mean_pull: Array) -> Sites:
    """`u` and `pulls` are centred, and shaped (chains or 1, points, size)."""
    (groups, points, size), widest = u.shape, max((leaders.local.shape[1] for leaders in each), default=0)
    spare = points // _DRAWS_PER_LEADER
    widest *= widest <= spare
    affordable = [leaders.shared for leaders in each if leaders.shared.sum() <= spare - widest]
    followed = np.flatnonzero(affordable[-1]) if affordable else np.zeros(0, int)
    precision, loadings = np.zeros((groups, size)), np.zeros((groups, len(followed), size))
    shift, local_loadings = np.zeros((groups, size)), np.zeros((groups, size, widest))
    for leaders in each:
        span, leads, local = leaders.span, leaders.shared[followed], leaders.local[:, :widest]
        h, in_shared, in_local = _fitted_site(u, pulls, span, followed[leads], local)
        precision[:, span], loadings[:, leads, span] = h, in_shared
        local_loadings[:, span, : local.shape[1]] = in_local
        shift[:, span] = (h > 0) * mean_pull[:, span] + h * mean_u[:, span]
        shift[:, span] -= np.vecdot(mean_u[:, local], in_local)
    shift -= (mean_u[:, None, followed] @ loadings)[:, 0]
    return Sites(precision, shift, followed, loadings, local_loadings)
