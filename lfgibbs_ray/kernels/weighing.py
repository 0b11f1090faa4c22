"""Starts are weighed by the mass of the modes that they lead to, so that no chain begins in a hopeless one.

A few paths take each start into the bulk of its mode, with the effects carried along. There the log mass is
the mean log density plus the entropy, which the metric's scales give as for a Gaussian. That is too rough to
give the modes their probabilities. So each mode that may hold some mass gets a chain, and the run can tell.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, row_count, take_rows
from lfgibbs_ray.kernels.exploring import hopeful
from lfgibbs_ray.kernels.hamiltonian import HamiltonianKernel
from lfgibbs_ray.kernels.hamiltonian_warmup import tuned_windows
from lfgibbs_ray.kernels.position import Position, chosen

_WINDOWS, _WEIGHED_DRAWS = (4, 4, 6, 6, 8, 10, 14), 10


@dataclass(frozen=True)
class Modes:
    """This says where some starts led. Every array has a row for each start."""

    values: Arrays
    log_masses: Array
    roughness: Array  # This is the sd of the log density.
    centres: Array
    sds: Array


def weighed(
    rng: Rng, kernel: HamiltonianKernel, values: Arrays, move_others: Callable[[Arrays], Arrays] | None
) -> Modes:
    values, state, window = tuned_windows(rng, kernel, values, move_others, _WINDOWS, ())
    draws = window.draws[-_WEIGHED_DRAWS:]
    positions = (Position.at(kernel.target, values | kernel.layout.values(u)) for u in draws)
    heights = np.array(
        [kernel.point(position, state, gradient=draws[0]).log_density for position in positions]
    )
    log_masses = heights.mean(axis=0) + np.log(state.metric.scales).sum(axis=1)
    return Modes(
        values,
        np.where(np.isfinite(log_masses), log_masses, -np.inf),
        np.nan_to_num(heights.std(axis=0)),
        draws.mean(axis=0),
        draws.std(axis=0),
    )


def spread_over(found: Sequence[Modes], chains: int) -> Arrays:
    """Give one chain the heaviest start, and each next one the hopeful start farthest from those taken."""
    values = {name: np.concatenate([modes.values[name] for modes in found]) for name in found[0].values}
    log_masses, roughness, centres, sds = (
        np.concatenate([getattr(modes, field) for modes in found])
        for field in ("log_masses", "roughness", "centres", "sds")
    )
    left = np.flatnonzero(hopeful(log_masses, roughness))
    places, picked = centres / (np.median(sds[left], axis=0) + 1e-100), [int(log_masses.argmax())]
    while len(picked) < chains and len(left := left[left != picked[-1]]):
        # Modes may differ in one coordinate alone, which a sum over many would drown.
        picked.append(left[np.abs(places[left, None] - places[picked]).max(axis=2).min(axis=1).argmax()])
    return take_rows(values, np.resize(picked, chains))


def each_in_turn(one: Modes, other: Modes) -> Arrays:
    """Give each chain of an ensemble one of two starts. Where both are hopeful, the chains alternate."""
    kept = hopeful(np.stack([one.log_masses, other.log_masses]), np.stack([one.roughness, other.roughness]))
    return chosen(
        kept[0] & (~kept[1] | (np.arange(row_count(one.values)) % 2 == 0)), one.values, other.values
    )
