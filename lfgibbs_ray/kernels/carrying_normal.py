"""An effect whose prior is multivariate normal is carried as `carrying.py` says, but with matrices.

The prior is N(μ, L Lᵀ), so u = μ + L w. With the sites, w has the precision R Rᵀ = I + Lᵀ diag(h) L, and

    z = Rᵀ w − R⁻¹ Lᵀ (b − h μ),   with the Jacobian det L / det R.

A Gaussian process has a nearly singular L, and moving z never inverts it.
"""

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, flat_rows
from lfgibbs_ray.kernels.carrying import Carried, Placed
from lfgibbs_ray.model.multivariate import Normals
from lfgibbs_ray.numerics.triangles import condition, log_diagonals, solve


class CarriedNormal(Carried):
    """This carries a parameter whose prior is multivariate normal. A *cell* is one member at one point."""

    def _response(self, values: Arrays, chain_ids: Array) -> Array:
        means, roots = self._cells(values, chain_ids)
        # Any change to a cell's prior moves all of its elements, through the sites.
        change = means.sum(axis=1) + (roots * np.sqrt(np.arange(2, 2 + self.free.width))).sum(axis=(1, 2))
        return np.repeat(change, self.free.width).reshape(len(chain_ids), -1)

    def _cells(self, values: Arrays, chain_ids: Array) -> tuple[Array, Array]:
        normals, width = self.prior.given(values, len(chain_ids)), self.free.width
        assert isinstance(normals, Normals)
        lead = len(chain_ids), self.layout.level_of[self.name].members
        means, roots = np.broadcast_to(normals.means, (*lead, width)), normals.roots
        roots = roots if roots.shape[:2] == lead else np.broadcast_to(roots, (*lead, width, width))
        return means.reshape(-1, width).copy(), np.require(roots.reshape(-1, width, width), float, ["C", "W"])

    def _conditioned(
        self, values: Arrays, chain_ids: Array, sites: Array
    ) -> tuple[Array, Array, Array, Array]:
        means, roots = self._cells(values, chain_ids)
        parts = np.tile(sites, (1, len(chain_ids) // sites.shape[1], 1)).reshape(2, *means.shape)
        factors, offsets = condition(means, roots, *parts)
        return means, roots, factors, offsets

    def standardise(self, u: Array, held: Arrays, chain_ids: Array, sites: Array) -> tuple[Array, Array]:
        means, roots, factors, offsets = self._conditioned(
            self._parents(u, held, chain_ids), chain_ids, sites
        )
        w = solve(roots, u[:, self.span].reshape(means.shape) - means, False)
        z = (w[:, None] @ factors)[:, 0] - offsets
        log_jacobian = log_diagonals(roots) - log_diagonals(factors)
        return z.reshape(len(u), -1), log_jacobian.reshape(len(u), -1).sum(axis=1)

    def place(self, z: Array, u: Array, held: Arrays, chain_ids: Array, sites: Array) -> Placed:
        means, roots, factors, offsets = self._conditioned(*self.differences.batch(u, held, chain_ids), sites)
        w = solve(factors, (offsets.reshape(-1, *z.shape) + z).reshape(means.shape), True)
        placed = (means + (roots @ w[..., None])[..., 0]).reshape(-1, *z.shape)
        total = (-0.5 * w * w - log_diagonals(factors)).reshape(placed.shape)
        cells = z.size // self.free.width
        matrices = np.stack([roots[:cells], factors[:cells]])
        return Placed(placed[0], placed[1:] - placed[0], total[1:] - total[0], matrices, -w[:cells])

    def slope_in_z(self, placed: Placed, pull: Array) -> Array:
        roots, factors = placed.spread
        in_w = placed.slope + (pull.reshape(len(roots), 1, -1) @ roots)[:, 0]
        return flat_rows(solve(factors, in_w, False).reshape(pull.shape))

    def slope_in_shift(self, placed: Placed, slope_in_z: Array) -> Array:
        roots, factors = placed.spread
        in_w = solve(factors, np.ascontiguousarray(slope_in_z).reshape(len(roots), -1), True)
        return (roots @ in_w[..., None]).reshape(slope_in_z.shape)
