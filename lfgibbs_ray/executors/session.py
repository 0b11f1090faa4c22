"""This module chooses a run's executor, and lets several runs share one Ray."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from lfgibbs_ray.errors import whole_number
from lfgibbs_ray.executors.inline import InlineExecutor
from lfgibbs_ray.pipeline.executor import Executor

INLINE = "inline"
_inline = ContextVar(INLINE, default=False)


@contextmanager
def ray_session(*, cpus: int | None = None, address: str | None = None) -> Iterator[None]:
    """Keep one Ray for every run inside the `with` block. Each run otherwise starts its own.

    In order of preference: a Ray that this process has already joined, the cluster at `address` or
    in `RAY_ADDRESS`, one that was started on this machine, or an embedded one with `cpus` CPUs.
    `address="local"` always starts an embedded one. Only an embedded Ray is shut down.

    With `address="inline"` no Ray starts, and runs work in this process.
    """
    if cpus is not None:
        cpus = whole_number("cpus", cpus)
    token = _inline.set(address == INLINE or (address is None and _inline.get()))
    try:
        if _inline.get():
            yield
        else:
            from lfgibbs_ray.executors.ray.connection import connected

            with connected(cpus, address):
                yield
    finally:
        _inline.reset(token)


@contextmanager
def executor_at(cpus: int | None, address: str | None) -> Iterator[Executor]:
    with ray_session(cpus=cpus, address=address):
        if _inline.get():
            yield InlineExecutor()
        else:
            from lfgibbs_ray.executors.ray.executor import RayExecutor  # Importing Ray takes a second.

            yield RayExecutor(cpus)
