"""Members are updated all at once, so a row or a member may depend only on its own. That is tried here."""

from collections.abc import Callable, Mapping

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.across_rows import SOLVER_ERROR, mismatch, order_dependent
from lfgibbs_ray.model.linked import LinkedPrior
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.priors import Prior
from lfgibbs_ray.model.scope import Scope


def check_local(
    role: str,
    evaluate: Callable[[Arrays], Array],
    draws: Arrays,
    plate_of: Mapping[str, str],
    links: Mapping[str, list[Array]],
) -> None:
    """`evaluate` gives (batch, entries, ...), from the names in `plate_of`. `links` are its members."""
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


def _goes_by_position(prior: Prior, draws: Arrays) -> bool:
    """Whether a prior has an array of its own, with an entry for each member."""
    if isinstance(prior, LinkedPrior) or prior.covariates:
        return False
    rows = len(draws[prior.name])
    turned = {name: value[:, ::-1] if prior.in_plate(name) else value for name, value in draws.items()}
    forwards, backwards = (prior.given(each, rows).log_density(each[prior.name]) for each in (draws, turned))
    return mismatch(backwards[:, ::-1], forwards) > SOLVER_ERROR


def by_position(plate: Plate, priors: Mapping[str, Prior], scope: Scope, draws: Arrays) -> list[str]:
    """The priors and derived values that tell a plate's members apart by their positions."""
    with np.errstate(all="ignore"):
        names = [
            name for name, prior in priors.items() if prior.plate is plate and _goes_by_position(prior, draws)
        ]
    return names + order_dependent(scope, list(scope.derived), draws, plate.name)


def series_doubts(priors: Mapping[str, Prior], draws: Arrays) -> list[str]:
    """A series' prior is called on only some members at a time, so it cannot take a mean over them all."""
    found = []
    for name, prior in priors.items():
        if isinstance(prior, LinkedPrior) and prior.first and prior.piece.prior.covariates:
            value, later = draws[name], np.flatnonzero(~prior.starting)
            with np.errstate(all="ignore"):
                among_all = prior.piece.given(slice(None), draws, len(value)).log_density(value)
                as_called = prior.piece.given(later, draws, len(value)).log_density(value[:, later])
            if not np.allclose(as_called, among_all[:, later], equal_nan=True):
                found.append(
                    f"The prior of {name!r} looks across the members of its series, but it never gets them "
                    f"all at once. Centre or scale {quoted(prior.piece.prior.covariates)} outside the "
                    "function."
                )
    return found
