"""A Gaussian approximation to the plates' members, given everything else. It only shapes proposals.

The rows are costly, so their part is a quadratic that is expanded once about a centre. The priors are
cheap, so they are expanded anew at every use, and the approximation narrows as a funnel does.
Coordinates here are offsets x from the centre, in units of the steps. With the gradient g and minus the
Hessian H there, log π ≈ g · x − xᵀ H x / 2, which is a Gaussian with the mean H⁻¹ g and the precision H.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.density.terms import Target, Term
from lfgibbs_ray.kernels import bands
from lfgibbs_ray.kernels.stencil import Stencil, band_width, slots_of
from lfgibbs_ray.model.coordinates import Level
from lfgibbs_ray.model.derived import GLOBAL

_MOST_ITERATIONS = 200
_SHARE_OF_DISTANCE = 0.1


class Stencils:
    """The stencils of a target. They do not depend on where it is expanded, so they are made once."""

    def __init__(self, target: Target) -> None:
        self.target, levels = target, target.levels
        self.direct = levels[GLOBAL].elements(target.rows.parameters)
        ends = np.cumsum([0, *(level.size for level in levels.values())]).tolist()
        self.spans = {name: slice(*ends[at : at + 2]) for at, name in enumerate(levels)}
        self.size = ends[-1]
        in_plates = [name for level in levels.plates for name in level.priors]
        self.whole = {term: self._stencil(term, list(levels.values())) for term in target.touching(in_plates)}
        self.live = {
            level.name: [self._stencil(t, [level]) for t in target.touching(level.priors) if t.parameter]
            for level in levels.plates
        }
        self.bare_rows = (
            self._stencil(target.rows, levels.plates, paired=False) if target.rows in self.whole else None
        )

    def _stencil(self, term: Term, levels: Sequence[Level], *, paired: bool = True) -> Stencil:
        slots = []
        for level in levels:
            elements = level.elements(term.parameters)
            if level.name == GLOBAL and set(elements) & set(self.direct):
                elements = sorted({*elements, *self.direct})  # Their steps are mixtures of them all.
            slots += slots_of(self.target, term, level, elements) if elements else []
        return Stencil(self.target, term, slots, paired=paired)


@dataclass(frozen=True)
class _Quadratic:
    """The gradient and minus the Hessian of some terms, for each chain."""

    gradient: Array
    precision: list[sparse.csr_array]


@dataclass(frozen=True)
class _Frozen:
    """This is a part of a plate's conditional that is expanded only once."""

    gradient: Array
    band: Array
    others: list[sparse.csr_array]  # This is the precision between the plate and every other coordinate.
    is_rows: bool  # The rows' part grows and shrinks with their noise.


@dataclass(frozen=True)
class _Conditional:
    frozen: list[_Frozen]
    live: list[Stencil]  # These terms are expanded anew at every use.


class Gaussian:
    """`values` are the centre's. `steps` are a basis outside the plates, and one length each inside."""

    def __init__(self, stencils: Stencils, values: Arrays, steps: Arrays) -> None:
        self.stencils, self.values, self.steps = stencils, values, steps
        self.target, self.levels, self.spans = stencils.target, stencils.target.levels, stencils.spans
        self.centre = {name: level.coordinates(values) for name, level in self.levels.items()}
        self.chains = np.arange(len(steps[GLOBAL]))
        self._unstep = np.linalg.inv(steps[GLOBAL])
        # No sd is taken to be much above these. They are the prior's, unless the centre is far in its tail.
        self.widest = {
            name: np.maximum(sd, _SHARE_OF_DISTANCE * self._distances(name, median))
            for name, (median, sd) in self.levels.prior_spread.items()
        }
        self.floor = {
            level.name: np.square(steps[level.name] / (3 * self.widest[level.name]))
            for level in self.levels.plates
        }
        if not self.levels.plates:
            return
        self._terms = {term: self._expanded(stencil) for term, stencil in stencils.whole.items()}
        self._given_rest = {
            level.name: self._conditional(level, stencils.live[level.name]) for level in self.levels.plates
        }
        self._carried = {
            level.name: self._conditional(
                level, [s for s in stencils.live[level.name] if self._owns(level, s.term)]
            )
            for level in self.levels.plates
        }
        self._solve_jointly()
        # This is how the frozen gradient changes along the outer coordinates, as the other plates follow.
        self._pulls = {
            name: [
                np.stack([others @ f for others, f in zip(part.others, self.follow, strict=True)])
                for part in carried.frozen
            ]
            for name, carried in self._carried.items()
        }
        self._growth = self._rows_growth()

    def _distances(self, level: str, median: Array) -> Array:
        """Return how far each coordinate is from the prior's median, in the mean over a plate's members."""
        members, distances = self.levels[level].members, np.abs(self.centre[level] - median)
        return np.tile(
            distances.reshape(len(distances), members, self.levels[level].width).mean(axis=1), members
        )

    def _owns(self, level: Level, term: Term) -> bool:
        plate = self.target.graph.plate_of.get(term.parameter or "")
        return plate is not None and plate.name == level.name

    def _expanded(self, stencil: Stencil) -> _Quadratic:
        slopes, bends = stencil(self.values, self.chains, {}, self.centre, self.steps)
        index, first, second = stencil.indices({name: span.start for name, span in self.spans.items()})
        bends[: len(index)] /= 2  # The transpose is added below.
        valid, size = (first >= 0) & (second >= 0), self.stencils.size
        halves = [
            sparse.csr_array((bends[:, c][valid], (first[valid], second[valid])), (size, size))
            for c in self.chains
        ]
        gradient = [np.bincount(index[index >= 0], slopes[:, c][index >= 0], size) for c in self.chains]
        return _Quadratic(np.array(gradient), [half + half.T for half in halves])

    def _sum(self, terms: Sequence[Term]) -> _Quadratic:
        size, parts = self.stencils.size, [self._terms[term] for term in terms]
        return _Quadratic(
            sum((part.gradient for part in parts), np.zeros((len(self.chains), size))),
            [sum((part.precision[c] for part in parts), sparse.csr_array((size, size))) for c in self.chains],
        )

    def _band(self, level: Level, quadratic: _Quadratic) -> Array:
        span = self.spans[level.name]
        band = np.zeros((len(self.chains), level.size, band_width(self.target, level)))
        for chain_band, precision in zip(band, quadratic.precision, strict=True):
            block = precision[span, span]
            for k in range(min(band.shape[2], level.size)):
                chain_band[: level.size - k, k] = block.diagonal(-k)
        return band

    def _conditional(self, level: Level, live: list[Stencil]) -> _Conditional:
        terms = [term for term in self.target.touching(level.priors) if all(s.term is not term for s in live)]
        parts = (
            [term for term in terms if (term is self.target.rows) == is_rows] for is_rows in (True, False)
        )
        return _Conditional([self._frozen(level, part) for part in parts if part], live)

    def _frozen(self, level: Level, terms: list[Term]) -> _Frozen:
        quadratic, span = self._sum(terms), self.spans[level.name]
        elsewhere = np.ones(self.stencils.size)
        elsewhere[span] = 0
        others = [
            sparse.csr_array(precision[span] @ sparse.diags_array(elsewhere))
            for precision in quadratic.precision
        ]
        return _Frozen(
            quadratic.gradient[:, span], self._band(level, quadratic), others, self.target.rows in terms
        )

    def _solve_jointly(self) -> None:
        """Find a Newton step for all plates together, how they `follow` the outer coordinates, and `drifts`.

        Crossed or nested plates can drift against each other, which updating each in turn hardly does.
        """
        whole, outer, plates = self._sum(list(self._terms)), self.levels[GLOBAL].size, self.levels.plates
        self.bands = {level.name: self._band(level, whole) for level in plates}
        factors = {name: bands.cholesky(band, self.floor[name]) for name, band in self.bands.items()}
        shifted = [(level, at) for level in plates for at in range(level.width)] if len(plates) > 1 else []
        found = []
        for chain, precision in enumerate(whole.precision):
            shifts = np.zeros((len(shifted), self.stencils.size))
            for shift, (level, at) in zip(shifts, shifted, strict=True):
                shift[self.spans[level.name]][at :: level.width] = self.steps[level.name][
                    chain, at :: level.width
                ]
            right = np.vstack([whole.gradient[chain], -precision[:outer].toarray(), shifts])
            solved = self._conjugate_gradients(
                precision, right, {n: f[chain : chain + 1] for n, f in factors.items()}
            )
            solved[1 : 1 + outer, :outer] = np.eye(outer)
            directions = solved[1 + outer :] / (
                np.linalg.norm(solved[1 + outer :], axis=1, keepdims=True) + 1e-300
            )
            sizes, axes = np.linalg.eigh(directions @ (precision @ directions.T))
            directions = directions.T @ axes / np.sqrt(np.maximum(np.abs(sizes), 1e-9))
            # A left inverse of the directions gives the drift's coordinates. It ignores the outer ones.
            gauge = np.linalg.pinv(directions.T @ (precision @ directions)) @ (precision @ directions).T
            found.append((solved[0], solved[1 : 1 + outer].T, directions, gauge))
        self.newton, self.follow, self.drifts, self.gauges = map(np.array, zip(*found, strict=True))

    def _conjugate_gradients(self, precision: sparse.csr_array, right: Array, factors: Arrays) -> Array:
        """Solve for each row of `right` in the plates' coordinates. Stop where the curvature is negative."""

        def eased(residual: Array) -> Array:
            result = np.zeros_like(residual)
            for name, factor in factors.items():
                result[:, self.spans[name]] = bands.solve(factor, residual[:, self.spans[name]])
            return result

        first = direction = eased(residual := right.copy())
        solution, size = np.zeros_like(right), np.vecdot(residual, direction)
        enough, active = 1e-8 * size, size > 0
        for _ in range(_MOST_ITERATIONS):
            turned = (precision @ direction.T).T
            active &= ((bend := np.vecdot(direction, turned)) > 0) & (size > enough)
            if not active.any():
                break
            length = np.where(active, size / bend, 0)[:, None]
            solution += length * direction
            better = eased(residual := residual - length * turned)
            size, before = np.vecdot(residual, better), size
            direction = better + np.where(active, size / before, 0)[:, None] * direction
        return np.nan_to_num(
            np.where(solution.any(axis=1, keepdims=True), solution, first), posinf=0, neginf=0
        )

    def _rows_growth(self) -> Array:
        """Find how the log of the rows' precision grows with each outer coordinate, such as a noise scale."""
        growth, stencil = np.zeros((len(self.chains), self.levels[GLOBAL].size)), self.stencils.bare_rows
        for at in self.stencils.direct if stencil else ():
            assert stencil is not None
            traces = []
            for sign in (1, -1):
                centre = {
                    name: self.placed(name, sign * self.follow[:, span, at], self.chains)
                    for name, span in self.spans.items()
                }
                moved = self.levels[GLOBAL].values(centre[GLOBAL])
                traces.append(
                    stencil(self.values, self.chains, moved, centre, self.steps)[1].sum(axis=(0, 2))
                )
            growth[:, at] = np.clip(np.nan_to_num(np.log(traces[0] / traces[1]) / 2), -4, 4)
        return growth

    def offsets(self, name: str, coordinates: Array, chain_ids: Array) -> Array:
        gaps = coordinates - self.centre[name][chain_ids]
        return (
            (self._unstep[chain_ids] @ gaps[..., None])[..., 0]
            if name == GLOBAL
            else gaps / self.steps[name][chain_ids]
        )

    def placed(self, name: str, offsets: Array, chain_ids: Array) -> Array:
        steps = self.steps[name][chain_ids]
        return self.centre[name][chain_ids] + (
            (steps @ offsets[..., None])[..., 0] if name == GLOBAL else steps * offsets
        )

    def all_offsets(self, coordinates: Arrays) -> Array:
        return np.hstack([self.offsets(name, coordinates[name], self.chains) for name in self.levels])

    def _completed(
        self,
        level: Level,
        conditional: _Conditional,
        pulls: list[Array],
        outer: Array,
        values: Arrays,
        chain_ids: Array,
        moved: Arrays,
    ) -> tuple[Array, Array]:
        """Sum a plate's conditional. `pulls` say how far the other coordinates shift each frozen gradient."""
        band = np.zeros((len(chain_ids), level.size, band_width(self.target, level)))
        gradient = np.zeros(band.shape[:2])
        log_growth = np.clip(np.vecdot(self._growth[chain_ids], outer), -8, 8)[:, None]
        differenced = np.vecdot(np.sinh(self._growth[chain_ids]), outer)[:, None]
        for part, pull in zip(conditional.frozen, pulls, strict=True):
            # The pull already holds the growth as a difference sees it, which must not count twice.
            exponent = log_growth * part.is_rows
            gradient += np.exp(exponent) * (
                (1 - differenced * part.is_rows) * part.gradient[chain_ids] - pull
            )
            band += np.exp(exponent)[..., None] * part.band[chain_ids]
        centre = {level.name: self.centre[level.name][chain_ids]}
        steps = {level.name: self.steps[level.name][chain_ids]}
        for stencil in conditional.live:
            slopes, bends = stencil.banded(*stencil(values, chain_ids, moved, centre, steps))
            gradient += slopes
            band += bends
        return band, gradient

    def given_rest(self, level: Level, values: Arrays, offsets: Array) -> tuple[Array, Array]:
        """Return the band of a plate's precision given all else, and its gradient at the centre."""
        conditional = self._given_rest[level.name]
        pulls = [
            np.array([others @ x for others, x in zip(part.others, offsets, strict=True)])
            for part in conditional.frozen
        ]
        return self._completed(
            level, conditional, pulls, offsets[:, self.spans[GLOBAL]], values, self.chains, {}
        )

    def given_outer(
        self, level: Level, values: Arrays, chain_ids: Array, moved: Arrays, outer: Array
    ) -> tuple[Array, Array]:
        """Return a plate's Cholesky factor and mean, given the `outer` offsets and the plates around it."""
        by_chain = outer.reshape(len(self.chains), -1, outer.shape[1])
        pulls = [(by_chain @ pull.mT).reshape(len(chain_ids), -1) for pull in self._pulls[level.name]]
        band, gradient = self._completed(
            level, self._carried[level.name], pulls, outer, values, chain_ids, moved
        )
        factor = bands.cholesky(band, self.floor[level.name][chain_ids])
        return factor, bands.solve(factor, gradient)

    def carry(
        self, values: Arrays, outer: Array, scores: Arrays, current: Arrays | None = None
    ) -> tuple[Arrays, Arrays, Array]:
        """Return coordinates, values and the log Jacobian at `outer`, which is (chains, candidates, size).

        Members keep their `scores`, their standardised place in this approximation. With `current`
        coordinates, those scores are first found from them, at each chain's first candidate.
        """
        count = outer.shape[1]
        chain_ids, coordinates = (
            np.repeat(self.chains, count),
            {GLOBAL: outer.reshape(len(outer) * count, -1)},
        )
        moved, log_jacobian = self.levels[GLOBAL].values(coordinates[GLOBAL]), np.zeros(len(chain_ids))
        for level in self.levels.plates:
            factor, mean = self.given_outer(
                level, values, chain_ids, moved, self.offsets(GLOBAL, coordinates[GLOBAL], chain_ids)
            )
            if current is not None:
                gaps = self.offsets(level.name, current[level.name], self.chains) - mean[::count]
                scores[level.name] = bands.whiten(np.ascontiguousarray(factor[::count]), gaps)
            coordinates[level.name] = self.placed(
                level.name, mean + bands.colour(factor, scores[level.name][chain_ids]), chain_ids
            )
            moved |= level.values(coordinates[level.name])
            log_jacobian -= np.log(factor[..., 0]).sum(axis=1)
        return coordinates, moved, log_jacobian
