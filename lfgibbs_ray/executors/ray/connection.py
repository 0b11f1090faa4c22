"""Which Ray a run uses: the user's, a cluster's, or an embedded one that keeps to loopback."""

import logging
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import ray

from lfgibbs_ray.errors import Error

_EMBEDDED_ENVIRONMENT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Ray's switch, on every platform, for a node that listens on loopback alone.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}
_OBJECT_STORE_BYTES = 400_000_000  # bulk data goes through the store, not through Ray
_QUIET: dict[str, Any] = {"log_to_driver": False, "logging_level": logging.ERROR}


class Embedded:
    """Whether the running Ray is ours, and then its idle actors by kind.

    Starting an actor takes seconds, so on a Ray of our own they wait for the next stage or run. On
    anyone else's they would hold memory and CPUs that are not ours.
    """

    spare_actors: dict[str, list[Any]] | None = None


def _listening(address: str) -> bool:
    host, _, port = address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
    except (OSError, ValueError):
        return False
    return True


def _started_by_user() -> str | None:
    """The cluster that `ray start` or `ray up` left running on this machine, if any."""
    from ray._private.services import find_bootstrap_address

    address = find_bootstrap_address(None)
    return address if address and _listening(address) else None


def _start_embedded(stack: ExitStack, cpus: int | None) -> None:
    from ray._private import node, ray_constants

    with ExitStack() as starting:
        starting.enter_context(patch.dict(os.environ, _EMBEDDED_ENVIRONMENT))
        # Ray reads the switch on import, which may have been earlier.
        stack.enter_context(patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False))
        stack.enter_context(patch.object(Embedded, "spare_actors", {"conditional": [], "chain": []}))
        # Even with the dashboard and usage statistics off, this process asks cloud metadata addresses
        # which cloud it is on. There is no switch, and nothing here needs the process.
        if not hasattr(node.Node, "start_api_server"):
            raise Error(f"Ray {ray.__version__} cannot be kept to loopback. Call ray.init() yourself first.")
        starting.enter_context(patch.object(node.Node, "start_api_server", lambda *args, **options: None))
        ray.init(
            "local", num_cpus=cpus, include_dashboard=False, object_store_memory=_OBJECT_STORE_BYTES, **_QUIET
        )


def _connect(address: str) -> None:
    if address != "auto" and not _listening(address):
        raise Error(
            f"No Ray cluster answers at {address!r}. Give the head's host:port, or no address to run here."
        )
    try:
        ray.init(address, **_QUIET)
    except (ConnectionError, RuntimeError, ray.exceptions.RayError) as error:
        raise Error(f"Cannot join the Ray cluster at {address!r}: {error}") from error


@contextmanager
def connected(cpus: int | None, address: str | None) -> Iterator[None]:
    """See `ray_session` for the order of preference."""
    if ray.is_initialized():
        joined = ray.get_runtime_context().gcs_address
        if (
            address not in (None, "auto", "local")
            and str(address).rpartition(":")[2] != joined.rpartition(":")[2]
        ):
            raise Error(
                f"This process has already joined the Ray at {joined}. Drop `address`, or call "
                "ray.shutdown()."
            )
        yield
        return
    address = address or os.environ.get("RAY_ADDRESS") or _started_by_user()
    with ExitStack() as stack:
        stack.callback(ray.shutdown)
        if address in (None, "local"):
            _start_embedded(stack, cpus)
        else:
            _connect(str(address))
        yield
