"""A mode can lie far out in a prior's tail, where no draw from the prior leads.

With data in large units, a scale stays where its prior puts it, its effects vanish, and the noise grows to
cover them. The likelihood shows the way out. Each parameter that the rows take is freed from its prior, and
follows the slope of all that depends on it. If it goes far, its ancestors are fitted to it. At a posterior
draw of a model that suits its data, freeing d values gains about χ²_d / 2 (Wilks). A larger gain makes the
place worth a try.
"""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from lfgibbs_ray.arrays import Arrays, row_count
from lfgibbs_ray.density.differences import Probes
from lfgibbs_ray.density.gradients import gradients_of
from lfgibbs_ray.density.layout import Layout
from lfgibbs_ray.density.terms import Target, Term
from lfgibbs_ray.errors import Error
from lfgibbs_ray.kernels.position import chosen
from lfgibbs_ray.model.coordinates import Levels, centre_and_spread

_DISTANCES = np.logspace(0, 12, 41)  # Each is about twice the last.
_TURNS = 3  # Where effects have vanished, the first slopes are mostly rounding error.
_FAR = 3.0  # Chains can get by themselves to where a prior's log density is this much lower, for each value.
_NEEDLESS_TRIES = 0.05  # A needless try costs only time.


def _ascended(target: Target, terms: Sequence[Term], name: str, values: Arrays) -> Arrays:
    """Move one parameter along the slope of these terms, to their peak. With no peak, it stays."""
    layout, chains = Layout(Levels(target.graph, [name])), np.arange(row_count(values))
    u = layout.coordinates(values)
    least = 1e-3 * np.median(centre_and_spread(layout.coordinates(target.levels.prior_draws))[1])
    units = 0.1 * u.std(axis=1, keepdims=True) + 0.01 * np.abs(u).mean(axis=1, keepdims=True) + least
    probes = Probes(u, chains, values, np.full(layout.size, 1e-3 * units.max()))
    best, peak = target.total(values, chains, {}, terms), u
    try:
        slopes = [slope(u, values, chains) for term in terms for slope in gradients_of(term, layout, probes)]
        direction = np.nan_to_num(sum(slopes), posinf=0, neginf=0)
        direction = direction + 1e-100 * np.random.default_rng(0).normal(size=u.shape)
        direction *= units / np.sqrt(np.square(direction).mean(axis=1, keepdims=True))
        for step in (direction, -direction):
            highest, place, fallen = best, peak, np.zeros(len(u), bool)
            for distance in _DISTANCES:
                there = np.where(fallen[:, None], u, u + distance * step)
                height = target.total(values, chains, layout.values(there), terms)
                place, highest = np.where((height > highest)[:, None], there, place), np.fmax(highest, height)
                # The margin lets the search cross a flat stretch, where rounding decides.
                if (fallen := fallen | (height < highest - 1)).all():
                    break
            best, peak = np.where(fallen, highest, best), np.where(fallen[:, None], place, peak)
    except (Error, np.linalg.LinAlgError):  # A user's function need not work this far from the posterior.
        return values
    return values | layout.values(peak)


def _ancestors(layout: Layout, name: str) -> list[str]:
    """List the continuous parameters that this one's prior rests on, with children before their parents."""
    found = [name]
    for other in reversed(layout.priors):
        found += [other] * (other != name and any(other in layout.priors[child].parents for child in found))
    return found[1:]


def freed(target: Target, values: Arrays) -> Arrays | None:
    """Return the values with those far from their priors that the data want there, or None if none are."""
    layout, chains = Layout(target.levels), np.arange(row_count(values))
    moved, sizes = values, np.zeros(len(chains))
    for name in (name for name in layout.spans if name in target.rows.parameters):
        its_prior = [term for term in target.priors if term.parameter == name]
        others = [term for term in target.touching([name]) if term not in its_prior]
        size, trial = layout.spans[name].stop - layout.spans[name].start, moved
        for _ in range(_TURNS):
            trial = _ascended(target, others, name, trial)
            far = (
                target.total(moved, chains, {}, its_prior) - target.total(trial, chains, {}, its_prior)
                > _FAR * size
            )
            if not far.any():
                break
        else:
            for parent in _ancestors(layout, name) * _TURNS:
                trial = _ascended(target, target.touching([parent]), parent, trial)
            far &= np.isfinite(target.total(trial, chains, {}))
            moved, sizes = chosen(far, trial, moved), sizes + far * size
    if not sizes.any():
        return None
    gains = target.total(moved, chains, {}, [target.rows]) - target.total(values, chains, {}, [target.rows])
    chance = _NEEDLESS_TRIES / (1 if target.rows.same_for_all_chains else len(chains))
    return moved if (2 * gains > stats.chi2.isf(chance, np.maximum(sizes, 1))).any() else None
