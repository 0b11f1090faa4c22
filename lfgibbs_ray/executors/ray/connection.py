"""This module joins the user's Ray or a cluster, or else starts an embedded Ray that keeps to loopback."""

import logging
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import ray

from lfgibbs_ray.errors import Error
from lfgibbs_ray.executors.ray import watchdog
from lfgibbs_ray.executors.ray.addresses import CLIENT_PORT, Endpoint
from lfgibbs_ray.executors.ray.environment import Environment, remember_names
from lfgibbs_ray.executors.ray.temporary import temporary_folder

_EMBEDDED_ENVIRONMENT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Despite its name, this makes a node listen on loopback alone on every platform.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    # Ray's default of 15 would starve the workers on a busy laptop or login node.
    "RAY_worker_niceness": "0",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}
_OBJECT_STORE_BYTES = 400_000_000  # This is small, since bulk data goes through the run's store.
_QUIET: dict[str, Any] = {"log_to_driver": False, "logging_level": logging.ERROR}
_UV_HOOK = "RAY_ENABLE_UV_RUN_RUNTIME_ENV"
_log = logging.getLogger("lfgibbs_ray")


class Embedded:
    """`spare_actors` holds an embedded Ray's idle actors by kind. It is None on any other Ray.

    Starting an actor takes seconds, so on an embedded Ray they wait for the next stage or run. On
    anyone else's they would hold memory and CPUs that are not ours.
    """

    spare_actors: dict[str, list[Any]] | None = None


def _started_by_user() -> str | None:
    """Return the address of a cluster that `ray start` or `ray up` left running on this machine, if any."""
    from ray._private.services import find_bootstrap_address

    address = find_bootstrap_address(None)
    return address if address and Endpoint.of(address).listening() else None


def _allowed_cpus() -> int:
    """Count the CPUs that this process may use. Ray's count ignores the limits of `taskset` and Slurm."""
    from ray._private.utils import get_num_cpus

    limits = [int(get_num_cpus(override_docker_cpu_warning=True))]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    if (allocated := os.environ.get("SLURM_CPUS_ON_NODE", "")).isdecimal():  # Slurm may not set affinity.
        limits.append(int(allocated))
    return max(1, min(limits))


def _ensure_token(stack: ExitStack) -> None:
    """Keep authentication on. If `~/.ray` cannot be written, use a token that lasts as long as this Ray."""
    from ray._private.authentication import authentication_token_setup as setup

    try:
        setup.ensure_token_if_auth_enabled()
    except (RuntimeError, OSError):
        forget = setup.AuthenticationTokenLoader.instance().reset_cache
        forget()
        stack.callback(forget)
        os.environ["RAY_AUTH_TOKEN"] = secrets.token_hex(32)
        stack.callback(os.environ.pop, "RAY_AUTH_TOKEN", None)


def _init(address: str, **options: Any) -> None:
    """Call `ray.init` without its hook for `uv run`, which would upload the working folder and its stores."""
    from ray._private import ray_constants

    asked_for = address != "local" and _UV_HOOK in os.environ and getattr(ray_constants, _UV_HOOK, False)
    with patch.object(ray_constants, _UV_HOOK, asked_for, create=True):
        ray.init(address, **options, **_QUIET)


def _log_notices(stack: ExitStack) -> None:
    """Log Ray's notices of dead workers. It would print them whatever `log_to_driver` says."""
    from ray._private import worker

    show = getattr(worker, "print_to_stdstream", print)

    def log(data: dict[str, Any], *arguments: Any, **options: Any) -> None:
        if data.get("pid") == "raylet":
            _log.info("Ray says: %s", "\n".join(data["lines"]))
        else:
            show(data, *arguments, **options)

    stack.enter_context(patch.object(worker, "print_to_stdstream", log, create=True))


def _mark_processes(starting: ExitStack, mark: str) -> None:
    """Mark Ray's processes for the watchdog. `os.environ` would also mark those of the user's threads."""
    from ray._private import services

    start = services.start_ray_process
    # Without SPT_NOENV, an agent writes its title over the environment that other processes see.
    marks = {mark: "1", "SPT_NOENV": "1"}

    def start_marked(*arguments: Any, **options: Any) -> Any:
        options["env_updates"] = (options.get("env_updates") or {}) | marks
        return start(*arguments, **options)

    starting.enter_context(patch.object(services, "start_ray_process", start_marked))


def _leave_out_unused_processes(starting: ExitStack) -> None:
    """Start only what a run needs. Each of Ray's other processes would spend a second or two on imports."""
    from ray._private import node, utils

    # Even with the dashboard and usage statistics off, the API server asks cloud metadata addresses which
    # cloud it is on, and there is no switch.
    if not hasattr(node.Node, "start_api_server"):
        raise Error(f"Ray {ray.__version__} cannot be kept to loopback. Call ray.init() yourself first.")
    # The two monitors serve the autoscaler, and copy workers' output to the driver.
    for method in ("start_api_server", "start_monitor", "start_log_monitor"):
        starting.enter_context(patch.object(node.Node, method, lambda *args, **options: None, create=True))
    # The node's agent then loads no dashboard modules, as in an installation that lacks them.
    starting.enter_context(patch.object(utils, "get_dashboard_dependency_error", ImportError, create=True))


def _stop_embedded() -> None:
    """Kill Ray's processes at once. They hold nothing that the store lacks, and are slow to exit."""
    from ray._private import node

    kill = node.Node.kill_all_processes

    def kill_at_once(self: Any, **options: Any) -> None:
        kill(self, **options | {"allow_graceful": False})

    with patch.object(node.Node, "kill_all_processes", kill_at_once):
        ray.shutdown()


def _start_embedded(stack: ExitStack, cpus: int | None) -> None:
    from ray._private import ray_constants

    with ExitStack() as starting:
        if sys.platform != "win32":  # On Windows, Ray has no socket files and leaves no processes behind.
            folder, scratch = stack.enter_context(temporary_folder())
            starting.enter_context(patch.dict(os.environ, RAY_TMPDIR=folder))
            _mark_processes(starting, stack.enter_context(watchdog.watching(scratch)))
        starting.enter_context(patch.dict(os.environ, _EMBEDDED_ENVIRONMENT))
        # Ray reads the switch on import, which may have been earlier.
        stack.enter_context(patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False))
        stack.enter_context(patch.object(Embedded, "spare_actors", {"conditional": [], "chain": []}))
        _leave_out_unused_processes(starting)
        cpus = cpus or _allowed_cpus()
        stack.callback(ray.shutdown if sys.platform == "win32" else _stop_embedded)
        _init("local", num_cpus=cpus, include_dashboard=False, object_store_memory=_OBJECT_STORE_BYTES)


def _connect(address: str) -> None:
    if address != "auto" and not Endpoint.of(address).listening():
        raise Error(
            f"No Ray cluster answers at {address!r}. Give the head's host:port, ray://host:{CLIENT_PORT} for "
            "Ray Client, or no address to run here."
        )
    if address.startswith("ray://") and not address.rpartition(":")[2].isdecimal():
        address = f"{address.rstrip('/')}:{CLIENT_PORT}"
    try:
        _init(address)
    except (ConnectionError, RuntimeError, ray.exceptions.RayError) as error:
        raise Error(f"Cannot join the Ray cluster at {address!r}: {error}") from error


def _require_joined(address: str) -> None:
    joined = [ray.get_runtime_context().gcs_address]
    if (client := ray.util.client.ray).is_connected():
        joined.insert(0, f"ray://{client.get_context().client_worker._conn_str}")
    if not any(Endpoint.of(address).same_as(Endpoint.of(known)) for known in joined):
        raise Error(
            f"This process has already joined the Ray at {joined[0]}. Drop `address`, or call ray.shutdown()."
        )


def callers_environment() -> Environment:
    """Return as much of the caller's environment as the joined Ray's workers may have."""
    node = ray._private.worker._global_node
    private = node is not None and node.is_head() and len(ray.nodes()) == 1
    set_for_workers = ray.get_runtime_context().runtime_env.get("env_vars") or {}
    return Environment.of_caller(private=private, set_for_workers=set_for_workers)


@contextmanager
def connected(cpus: int | None, address: str | None) -> Iterator[None]:
    """Join or start a Ray, in the order of preference that `ray_session` gives."""
    remember_names()
    with ExitStack() as stack:
        _log_notices(stack)
        if ray.is_initialized():
            if address not in (None, "auto", "local"):
                _require_joined(str(address))
        else:
            address = address or os.environ.get("RAY_ADDRESS") or _started_by_user() or "local"
            if address == "local":
                _ensure_token(stack)
                _start_embedded(stack, cpus)
            else:
                stack.callback(ray.shutdown)
                _connect(str(address))
        yield
