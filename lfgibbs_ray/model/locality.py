"""Members are updated all at once, so a row or a member may depend only on its own. That is tried here."""

from collections.abc import Callable, Mapping

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.errors import Error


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
