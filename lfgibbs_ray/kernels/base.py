"""What every kernel has in common, so that a sweep can run, tune and checkpoint one that it does not know.

A kernel K leaves the target π invariant: ∫ π(x) K(x, x′) dx = π(x′). As in BlackJAX, the object holds only
what never changes. All else goes in and comes out, and no argument but `rng` is altered:

    state = kernel.init()
    position, info = kernel.step(rng, position, state, geometry)
    state = kernel.adapt(state, info, age)  # only during the warm-up

The `position` is shared by all kernels of a sweep, and so is the `geometry`, which shapes proposals as a mass
matrix does. The `state` is what this kernel alone has tuned. Every array has one row for each chain.
"""

from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.kernels.geometry import Geometry
from lfgibbs_ray.kernels.position import Position

State = TypeVar("State")
_TARGET_ACCEPTANCE = 0.3


@dataclass(frozen=True)
class Info:
    """What happened in one step."""

    accepted: Array  # (chains, units), where a unit is a set of coordinates that are accepted together
    tunes: bool = True  # A step of another size than the tuned one says nothing about that one.


class Kernel(Protocol[State]):
    """A move of some parameters. Its state is a frozen dataclass of arrays, which checkpoints then store."""

    name: str  # It is the key of the state in checkpoints, so it may never change.
    level: str | None  # The kernel runs whenever this level is due, or with None in every pass.

    def init(self) -> State:
        """Return the state before any tuning."""

    def step(self, rng: Rng, position: Position, state: State, geometry: Geometry) -> tuple[Position, Info]:
        """Move every chain once."""

    def adapt(self, state: State, info: Info, age: int) -> State:
        """Tune the state by one step's outcome. The warm-up's present window has seen `age` passes."""


@dataclass(frozen=True)
class StepSize:
    """The step size of `multiple_try.propose`. From a log of 0 upwards, the proposals are independent."""

    log_step_size: Array  # (chains, units), or anything that broadcasts to that


def learning_rate(initial: float, age: int) -> float:
    """The rate falls as a window fills, as in Robbins and Monro's stochastic approximation."""
    return initial / np.sqrt(1 + age / 10)


def first_log_step_size() -> Array:
    return np.full((1, 1), 0.5)


def adapted_log_step_size(log_step_size: Array, accepted: Array, age: int) -> Array:
    """Keep the proposals independent for as long as enough of them are accepted, and else shorten them."""
    return np.clip(log_step_size + learning_rate(0.3, age) * (accepted - _TARGET_ACCEPTANCE), -9, 1)


class StepSizeKernel(Kernel[StepSize]):
    """A kernel that tunes nothing but its step size. A subclass adds `step`."""

    def init(self) -> StepSize:
        return StepSize(first_log_step_size())

    def adapt(self, state: StepSize, info: Info, age: int) -> StepSize:
        return (
            StepSize(adapted_log_step_size(state.log_step_size, info.accepted, age)) if info.tunes else state
        )
