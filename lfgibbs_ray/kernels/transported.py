"""The target and its gradient in the coordinates z, in which effects are carried (see `carrying.py`).

Parents are placed before their children. The gradient then flows back, from the rows to the effects and from
those to their parents, as in any reverse pass of the chain rule.
"""

from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.density.differences import Probes
from lfgibbs_ray.density.gradients import Gradient, gradients_of
from lfgibbs_ray.density.layout import Layout
from lfgibbs_ray.density.terms import Target
from lfgibbs_ray.kernels.carrying import Carried, Sites, can_be_carried
from lfgibbs_ray.kernels.carrying_normal import CarriedNormal
from lfgibbs_ray.kernels.tabulated import TabulatedPriors, common_prior
from lfgibbs_ray.model.derived import GLOBAL


@dataclass(frozen=True)
class Slopes:
    u: Array
    gradient: Array  # This is in z.
    pulls: Array  # For each carried coordinate, this is the slope in u of all that depends on it.


class Transported:
    def __init__(self, target: Target, layout: Layout, probes: Probes) -> None:
        self.carried, self.gradients, fixed = list[Carried](), list[Gradient](), []
        for term in target.terms:
            prior = layout.priors.get(term.parameter or "")
            if prior and can_be_carried(prior, layout):
                self.carried.append((CarriedNormal if prior.joint else Carried)(term, layout, probes))
            elif prior and (common := common_prior(prior)):
                fixed.append((prior, common))
            else:
                self.gradients += gradients_of(term, layout, probes)
        self.gradients += [TabulatedPriors(layout, fixed)] if fixed else []
        # These are the coordinates of intercepts and the like, which the rows take and which are not carried.
        shared = target.rows.parameters & target.levels[GLOBAL].priors.keys() - {
            effect.name for effect in self.carried
        }
        spans = [span for name, span in layout.spans.items() if name in shared and self.carried]
        self.shared = np.array([at for span in spans for at in range(span.start, span.stop)], int)

    def standardise(self, u: Array, held: Arrays, chain_ids: Array, sites: Sites) -> tuple[Array, Array]:
        """Return z, and log |du / dz|."""
        z, log_jacobian, sites_here = u.copy(), np.zeros(len(u)), sites.at(u, chain_ids)
        for effect in self.carried:
            z[:, effect.span], log_slope = effect.standardise(u, held, chain_ids, sites_here)
            log_jacobian += log_slope
        return z, log_jacobian

    def slopes(self, z: Array, held: Arrays, chain_ids: Array, sites: Sites) -> Slopes:
        u, placements, sites_here = z.copy(), [], sites.at(z, chain_ids)
        for effect in self.carried:
            placements.append(effect.place(z[:, effect.span], u, held, chain_ids, sites_here))
            u[:, effect.span] = placements[-1].u
        pulls = sum((gradient(u, held, chain_ids) for gradient in self.gradients), np.zeros(u.shape))
        for effect, placed in zip(reversed(self.carried), reversed(placements), strict=True):
            pulls += effect.slope_in_parents(placed, pulls[:, effect.span])
        gradient, in_shift = pulls.copy(), np.zeros(u.shape)
        for effect, placed in zip(self.carried, placements, strict=True):
            gradient[:, effect.span] = effect.slope_in_z(placed, pulls[:, effect.span])
            in_shift[:, effect.span] = effect.slope_in_shift(placed, gradient[:, effect.span])
        gradient[:, sites.followed] += sites.slopes_in_followed(in_shift, chain_ids)
        # Beyond a wall the slopes are unknown. The path then coasts, and is rejected if it ends there.
        return Slopes(u, np.where(np.abs(gradient) < 1e100, gradient, 0), pulls)
