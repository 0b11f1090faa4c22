"""Some updates tune themselves, and so carry a state from one sweep to the next.

One update object serves many blocks of chains, and a block may stop and go on in another process. So the
state cannot live in the update. It goes in and out of pure functions, and the block's `Context` holds it.
"""

from typing import Generic, TypeVar

import numpy as np

from lfgibbs_ray.arrays import Arrays, Rng
from lfgibbs_ray.updates.context import Context
from lfgibbs_ray.updates.protocols import Update

State = TypeVar("State")


class StatefulUpdate(Update, Generic[State]):
    """A subclass gives `init`, `move` and `restore`. Tune only while `context.sweeps < context.warmup`."""

    @property
    def state_key(self) -> str:
        """The state is stored under this name. No two of a user's updates share a parameter."""
        return self.targets[0]

    def init(self, rng: Rng, values: Arrays, context: Context) -> State:
        """Return the state before any tuning."""
        raise NotImplementedError

    def move(self, rng: Rng, values: Arrays, state: State, context: Context) -> tuple[Arrays, State]:
        """Return new values of the targets, and the next state."""
        raise NotImplementedError

    def save(self, state: State) -> Arrays:
        """Return what a checkpoint stores. The default suits a dataclass of arrays."""
        return {name: np.asarray(value) for name, value in vars(state).items()}

    def restore(self, arrays: Arrays, values: Arrays, context: Context) -> State:
        """Undo `save`."""
        raise NotImplementedError

    def step(self, rng: Rng, values: Arrays, context: Context) -> Arrays:
        state = context.state(
            self.state_key,
            init=lambda: self.init(rng, values, context),
            restore=lambda arrays: self.restore(arrays, values, context),
        )
        drawn, state = self.move(rng, values, state, context)
        context.keep(self.state_key, state, self.save)
        return drawn
