"""The target and its gradient in the coordinates z, in which effects are carried (see `carrying.py`).

Parents are placed before their children. The gradient then flows back, from the rows to the effects and from
those to their parents, as in any reverse pass of the chain rule.
"""

from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.density.differences import Probes
from lfgibbs_ray.density.gradients import gradients_of
from lfgibbs_ray.density.layout import Layout
from lfgibbs_ray.density.terms import Target
from lfgibbs_ray.kernels.carrying import Carried, CarriedNormal, Sites, can_be_carried


@dataclass(frozen=True)
class Slopes:
    u: Array
    gradient: Array  # This is in z.
    pulls: Array  # For each carried coordinate, this is the slope in u of all that depends on it.


class Transported:
    def __init__(self, target: Target, layout: Layout, probes: Probes) -> None:
        self.carried, self.gradients = list[Carried](), []
        for term in target.terms:
            prior = layout.priors.get(term.parameter or "")
            if prior and can_be_carried(prior, layout):
                self.carried.append((CarriedNormal if prior.joint else Carried)(term, layout, probes))
            else:
                self.gradients += gradients_of(term, layout, probes)

    def standardise(self, u: Array, held: Arrays, chain_ids: Array, sites: Sites) -> tuple[Array, Array]:
        """Return z, and log |du / dz|."""
        z, log_jacobian = u.copy(), np.zeros(len(u))
        for effect in self.carried:
            z[:, effect.span], log_slope = effect.standardise(u, held, chain_ids, sites)
            log_jacobian += log_slope
        return z, log_jacobian

    def slopes(self, z: Array, held: Arrays, chain_ids: Array, sites: Sites) -> Slopes:
        u, placements = z.copy(), []
        for effect in self.carried:
            placements.append(effect.place(z[:, effect.span], u, held, chain_ids, sites))
            u[:, effect.span] = placements[-1].u
        pulls = sum((gradient(u, held, chain_ids) for gradient in self.gradients), np.zeros(u.shape))
        for effect, placed in zip(reversed(self.carried), reversed(placements), strict=True):
            pulls += effect.slope_in_parents(placed, pulls[:, effect.span])
        gradient = pulls.copy()
        for effect, placed in zip(self.carried, placements, strict=True):
            gradient[:, effect.span] = effect.slope_in_z(placed, pulls[:, effect.span])
        # Beyond a wall the slopes are unknown. The path then coasts, and is rejected if it ends there.
        return Slopes(u, np.where(np.abs(gradient) < 1e100, gradient, 0), pulls)
