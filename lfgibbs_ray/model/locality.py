"""Checks that rows and members depend only on the members that they belong to.

All members of a plate are updated at once, which is valid only if they are conditionally independent. The
checks change a random set of members, and see whether any unrelated row or member changes too.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.across_rows import SOLVER_ERROR, mismatch, order_dependent
from lfgibbs_ray.model.linked import LinkedPrior
from lfgibbs_ray.model.linking import member_links
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.priors import Prior
from lfgibbs_ray.model.scope import Scope
from lfgibbs_ray.notes import Finding


def _check_local(
    role: str,
    evaluate: Callable[[Arrays], Array],
    draws: Arrays,
    plate_of: Mapping[str, str],
    links: Mapping[str, list[Array]],
) -> None:
    """Refuse a function that mixes members. `evaluate` returns (batch, entries, ...).

    `plate_of` gives the plate of each parameter to vary, and `links` the members that each entry may depend
    on.
    """
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        before = evaluate(draws)
        for name, plate in plate_of.items():
            for _ in range(4):
                changed = np.less(rng.random(draws[name].shape[1]), 0.5 / len(links[plate]))
                mixed = draws[name].copy()
                mixed[:, changed] = np.roll(mixed, 1, axis=0)[:, changed]
                untouched = ~np.any([changed[link] & (link >= 0) for link in links[plate]], axis=0)
                after = evaluate(draws | {name: mixed})
                if not np.allclose(
                    before[:, untouched], after[:, untouched], rtol=1e-7, atol=0, equal_nan=True
                ):
                    raise Error(
                        f"{role} mixes members of the plate {plate!r}: it changes with the {name!r} of "
                        "members that are not its own. Work on each member alone, use `previous` for the "
                        f"member before, or take {name!r} out of the plate and give it a vector prior."
                    )


def check_locality(scope: Scope, priors: Mapping[str, Prior], parents: Sequence[str], draws: Arrays) -> None:
    """Check every prior, and every derived value among the `parents` of a row."""

    def plates_of(names: Collection[str]) -> dict[str, str]:
        return {name: prior.plate.name for name, prior in priors.items() if name in names and prior.plate}

    def log_density(prior: Prior, values: Arrays) -> Array:
        return prior.given(values, len(drawn := draws[prior.name])).log_density(drawn)

    for name in (name for name in parents if name in scope.derived):
        role, links = f"The derived value {name!r}", scope.row_links([name])
        _check_local(role, partial(scope.at_rows, name), draws, plates_of(scope.roots([name])), links)
    for name, prior in priors.items():
        role, links = f"The prior of {name!r}", member_links(prior, scope)
        _check_local(role, partial(log_density, prior), draws, plates_of(prior.parents), links)


def _goes_by_position(prior: Prior, draws: Arrays) -> bool:
    """Return True if a prior holds an array with an entry for each member, so that their order matters."""
    if isinstance(prior, LinkedPrior) or prior.covariates:
        return False
    rows = len(draws[prior.name])
    turned = {name: value[:, ::-1] if prior.in_plate(name) else value for name, value in draws.items()}
    forwards, backwards = (prior.given(each, rows).log_density(each[prior.name]) for each in (draws, turned))
    return mismatch(backwards[:, ::-1], forwards) > SOLVER_ERROR


def by_position(plate: Plate, priors: Mapping[str, Prior], scope: Scope, draws: Arrays) -> list[str]:
    """Return the priors and derived values that tell a plate's members apart by their positions."""
    with np.errstate(all="ignore"):
        names = [
            name for name, prior in priors.items() if prior.plate is plate and _goes_by_position(prior, draws)
        ]
    return names + order_dependent(scope, list(scope.derived), draws, plate.name)


def series_warnings(priors: Mapping[str, Prior], draws: Arrays) -> list[Finding]:
    """Warn of a series' prior that looks across members, since it is called on only some at a time."""
    warnings = []
    for name, prior in priors.items():
        if isinstance(prior, LinkedPrior) and prior.first and prior.piece.prior.covariates:
            value, later = draws[name], np.flatnonzero(~prior.starting)
            with np.errstate(all="ignore"):
                among_all = prior.piece.given(slice(None), draws, len(value)).log_density(value)
                as_called = prior.piece.given(later, draws, len(value)).log_density(value[:, later])
            if not np.allclose(as_called, among_all[:, later], equal_nan=True):
                cause = (
                    f"The prior of {name!r} looks across the members of its series, but it never gets them "
                    "all at once."
                )
                remedy = f"Centre or scale {quoted(prior.piece.prior.covariates)} outside the function."
                warnings.append(Finding("prior-across-members", cause, remedy, [name]))
    return warnings
