"""Metropolis sampling with many chains at once, whose proposals follow the spread of the chains."""

import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import lfgibbs_ray as lf
from benchmarks.aliases import Array, Arrays, Rng

Term = Callable[..., Array]
_DEGREES = 6  # The independent proposals are Student's t, so their tails are longer than the posterior's.
_ACCEPTANCE = 0.3
_SHARED_STEPS = 4  # Given the members, the shared parameters are mostly cheap to update.
_MOST_DRIFT = 0.2  # The two halves of a run may differ by this many posterior sds.


def normal(x: Any, mean: Any, sd: Any) -> Array:
    """Return the log density, up to a constant. SciPy's would take several times as long."""
    return -np.square((x - mean) / sd) / 2 - np.log(sd)


class _Block:
    """These parameters move together. `position` is (chains, units, scalars), and each unit moves alone.

    The units are a plate's members. The shared parameters form a single unit.
    """

    def __init__(self, start: Mapping[str, Any], units: int, chains: int, rng: Rng) -> None:
        self.shapes = {name: (chains, *(np.shape(value) or (1,))) for name, value in start.items()}
        parts = [np.reshape(value, (units, -1)) for value in start.values()]
        self.ends, centre = np.cumsum([part.shape[1] for part in parts])[:-1], np.hstack(parts)
        self.position = centre + (np.abs(centre) + 0.1) / 50 * rng.standard_normal((chains, *centre.shape))
        self.stride = np.ones((units, 1))
        self.fit_proposals()

    def named(self, position: Array) -> Arrays:
        parts = zip(self.shapes.items(), np.split(position, self.ends, axis=-1), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def fit_proposals(self) -> None:
        self.centre = self.position.mean(axis=0)
        by_unit = (self.position - self.centre).swapaxes(0, 1)
        self.root = np.linalg.cholesky(by_unit.mT @ by_unit / len(self.position))
        self.inverse_root = np.linalg.inv(self.root)

    def log_t_density(self, position: Array) -> Array:
        distance = np.square(np.einsum("uij,cuj->cui", self.inverse_root, position - self.centre)).sum(-1)
        return -(_DEGREES + position.shape[-1]) / 2 * np.log1p(distance / _DEGREES)

    def propose(self, independent: bool, rng: Rng) -> tuple[Array, Array | float]:
        """Return a new position, and the log of its Hastings ratio."""
        noise = np.einsum("uij,cuj->cui", self.root, rng.standard_normal(self.position.shape))
        if not independent:
            return self.position + self.stride * noise, 0.0
        tried = self.centre + noise / np.sqrt(rng.chisquare(_DEGREES, (*noise.shape[:2], 1)) / _DEGREES)
        return tried, self.log_t_density(self.position) - self.log_t_density(tried)


class _Chains:
    """Each term's value is remembered, and computed again only when one of its arguments moves."""

    def __init__(self, terms: list[tuple[Term, list[str]]], blocks: list[_Block], rng: Rng) -> None:
        self.terms, self.rng = terms, rng
        self.values = {name: x for block in blocks for name, x in block.named(block.position).items()}
        self.heights = [term(*(self.values[name] for name in names)) for term, names in terms]

    def update(self, block: _Block, independent: bool) -> Array:
        """Take one step, and return each unit's share of chains that moved."""
        tried, log_ratio = block.propose(independent, self.rng)
        values, new_heights = self.values | block.named(tried), {}
        for at, (term, names) in enumerate(self.terms):
            if block.shapes.keys() & names:
                new_heights[at] = term(*(values[name] for name in names))
                log_ratio += (new_heights[at] - self.heights[at]).reshape(*tried.shape[:2], -1).sum(axis=-1)
        # A value outside the support gives NaN or minus infinity, and neither passes.
        moved = -self.rng.standard_exponential(tried.shape[:2]) < log_ratio
        block.position = np.where(moved[..., None], tried, block.position)
        self.values |= block.named(block.position)
        for at, height in new_heights.items():
            self.heights[at] = np.where(moved, height, self.heights[at])
        return moved.mean(axis=0)


def sample(
    priors: Mapping[str, Any],
    terms: Sequence[Term],
    shared: Mapping[str, Any],
    members: Mapping[str, Array] | None = None,
    *,
    chains: int = 128,
    warmup: int = 300,
    sweeps: int = 400,
) -> Arrays:
    """Return draws as (sweeps, chains, ...). `shared` and `members` hold rough values to start from.

    The log posterior is the sum of the `terms` and of those `priors` that have no parents. A term takes
    parameters by name: a shared scalar as (chains, 1), and a member's as (chains, members). It returns
    (chains, members) if it takes any member's parameter, and otherwise any number of columns.
    """
    rng = np.random.default_rng(0)
    schedule = blocks = [_Block(shared, 1, chains, rng)]
    if members:
        blocks = [*blocks, _Block(members, len(next(iter(members.values()))), chains, rng)]
        schedule = [blocks[0]] * _SHARED_STEPS + [blocks[1]]
    with_names = [(prior.logpdf, [name]) for name, prior in priors.items() if not callable(prior)]
    with_names += [(term, list(inspect.signature(term).parameters)) for term in terms]
    kept = []
    with np.errstate(all="ignore"):
        state = _Chains(with_names, blocks, rng)
        for sweep in range(warmup + sweeps):
            # Random walks find the posterior. Independent proposals then cross it far more quickly.
            independent = sweep > warmup // 2 and sweep % 2 == 1
            for block in schedule:
                acceptance = state.update(block, independent)
                if sweep < warmup and not independent:
                    block.stride *= np.exp(acceptance - _ACCEPTANCE)[:, None]
                    block.fit_proposals()
            if sweep >= warmup:
                kept.append(dict(state.values))
    return {name: np.array([values[name] for values in kept]) for name in state.values}


def summary(draws: Arrays, **labels: Sequence[Any]) -> pd.DataFrame:
    """Return each scalar's mean and sd, and the mean's Monte Carlo error in sds.

    The rows are named as in `lf.Run.summary`. `labels` has the members' names for each parameter in a plate.
    """
    names, columns = [], []
    for name, values in draws.items():
        axes = [labels.get(name, range(values.shape[2])), *map(range, values.shape[3:])]
        cells = [f"{name}[{', '.join(map(str, cell))}]" for cell in itertools.product(*axes)]
        names += cells if len(cells) > 1 else [name]
        columns.append(values.reshape(*values.shape[:2], -1))
    scalars = np.concatenate(columns, axis=-1)
    sd, (early, late) = scalars.std(axis=(0, 1)), np.array_split(scalars.mean(axis=1), 2)
    if not (drift := np.abs(early.mean(axis=0) - late.mean(axis=0)) / sd).max() < _MOST_DRIFT:
        raise lf.Error(f"The reference's chains have not settled: {names[drift.argmax()]} is still moving.")
    error = scalars.mean(axis=0).std(axis=0, ddof=1) / np.sqrt(scalars.shape[1]) / sd
    return pd.DataFrame({"mean": scalars.mean(axis=(0, 1)), "sd": sd, "monte_carlo_error": error}, names)
