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
from lfgibbs_ray.kernels.carrying import Carried, can_be_carried
from lfgibbs_ray.kernels.carrying_normal import CarriedNormal
from lfgibbs_ray.kernels.sites import Leaders, Sites
from lfgibbs_ray.kernels.tabulated import TabulatedPriors, common_prior


@dataclass(frozen=True)
class Slopes:
    u: Array
    gradient: Array  # This is in z.
    pulls: Array  # For each carried coordinate, this is the slope in u of all that depends on it.


def _most_members(target: Target, name: str) -> int:
    """Return the size of the largest plate among a parameter and its ancestors, or 0 if they have none."""
    prior = target.graph.priors[name]
    return max([prior.plate.size if prior.plate else 0, *(_most_members(target, p) for p in prior.parents)])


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
        # Coarse effects are placed first, so that finer ones can follow them. Parents stay ahead.
        self.carried.sort(key=lambda effect: _most_members(target, effect.name))
        waiting = [effect.name for effect in self.carried]
        self.leaders = [
            Leaders.of(name, layout.spans.keys() - waiting[at:], target.rows, layout)
            for at, name in enumerate(waiting)
        ]

    def standardise(self, u: Array, held: Arrays, chain_ids: Array, sites: Sites) -> tuple[Array, Array]:
        """Return z, and log |du / dz|."""
        z, log_jacobian = u.copy(), np.zeros(len(u))
        for effect, leaders in zip(self.carried, self.leaders, strict=True):
            its_sites = sites.at(leaders, u, chain_ids)
            z[:, effect.span], log_slope = effect.standardise(u, held, chain_ids, its_sites)
            log_jacobian += log_slope
        return z, log_jacobian

    def slopes(self, z: Array, held: Arrays, chain_ids: Array, sites: Sites) -> Slopes:
        u, placements = z.copy(), []
        for effect, leaders in zip(self.carried, self.leaders, strict=True):
            its_sites = sites.at(leaders, u, chain_ids)
            placed = effect.place(z[:, effect.span], u, held, chain_ids, its_sites)
            u[:, effect.span] = placed.u
            placements.append((effect, leaders, placed))
        pulls = sum((gradient(u, held, chain_ids) for gradient in self.gradients), np.zeros(u.shape))
        slopes_in_z = []
        for effect, leaders, placed in reversed(placements):
            slopes_in_z.append(in_z := effect.slope_in_z(placed, pulls[:, effect.span]))
            pulls += effect.slope_in_parents(placed, pulls[:, effect.span])
            sites.add_slopes(pulls, leaders, effect.slope_in_shift(placed, in_z), chain_ids)
        gradient = pulls.copy()
        for effect, in_z in zip(reversed(self.carried), slopes_in_z, strict=True):
            gradient[:, effect.span] = in_z
        # Beyond a wall the slopes are unknown. The path then coasts, and is rejected if it ends there.
        return Slopes(u, np.where(np.abs(gradient) < 1e100, gradient, 0), pulls)
