"""A call that names no store gets the one in this folder that holds the same run, or else a new one."""

import itertools
import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from pathlib import Path

from lfgibbs_ray.pipeline.executor import Executor
from lfgibbs_ray.pipeline.manifest import DifferentRun
from lfgibbs_ray.store.backend import Address

Connection = AbstractContextManager[Executor]
Store = str | os.PathLike[str]


def _candidates(stem: str) -> Iterator[str]:
    """Yield the default stores' names. Existing ones come first, so that deleting one hides no other."""
    names = (re.fullmatch(rf"{stem}(?:-([1-9][0-9]*))?\.zarr", path.name) for path in Path().iterdir())
    taken = sorted(int(name[1] or 1) for name in names if name)
    for number in itertools.chain(taken, (free for free in itertools.count(1) if free not in taken)):
        name = f"{stem}.zarr" if number == 1 else f"{stem}-{number}.zarr"
        if taken and number not in taken:
            logging.getLogger("lfgibbs_ray").warning(
                "No default store in this folder holds this run, so it starts in %s.", name
            )
        yield name


def in_store(
    named: Store | None, stem: str, connection: Connection, attempt: Callable[[Store, Connection], None]
) -> Store:
    """Run in the named store, or else in the first default one that holds no other run. Return that store."""
    if named is not None:
        attempt(named, connection)
        return named
    with ExitStack() as stack:
        executor = cache(lambda: stack.enter_context(connection))

        @contextmanager
        def shared() -> Iterator[Executor]:
            yield executor()

        for store in _candidates(stem):
            try:
                attempt(store, shared())
            except DifferentRun as refused:
                if refused.url != Address.of(store).url:  # A check's inner store was refused.
                    raise
            else:
                break
    return store
