"""Two writers would corrupt a store, so this module admits one at a time.

Each writer claims the next number under `writers/`, which only one can do, and keeps a heartbeat in that
file. The highest number holds the store. Workers check the number before they commit, so the workers of a
writer that has been replaced stop by themselves.
"""

import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from lfgibbs_ray.arrays import Json
from lfgibbs_ray.errors import Error
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.backend import Backend
from lfgibbs_ray.store.folder import Folder
from lfgibbs_ray.store.records import json_bytes
from lfgibbs_ray.store.text import printable

_GROUP = "writers"
# A writer counts as dead after ten missed beats, so one slow write does not cost it the store.
_BEAT_SECONDS, _SILENT_SECONDS = 2.0, 20.0
_HOLDER: Json = {"host": str, "machine": str, "pid": int, "started": int | float, "beat": int | float}
# The tokens of this process's past leases are kept, in case a release never arrived.
_ended: set[str] = set()


def _machine() -> str:
    """Return an identifier that is equal only where process ids mean the same."""
    try:
        scope = Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    except OSError:
        scope = ""
    return uuid.uuid5(uuid.NAMESPACE_OID, socket.gethostname() + scope).hex


def _started(pid: int) -> float | None:
    """Return when a process started, or None if it is dead. The time tells apart processes with one id."""
    try:
        process = psutil.Process(pid)
        return (
            None if process.status() == psutil.STATUS_ZOMBIE else process.create_time() - psutil.boot_time()
        )
    except (psutil.NoSuchProcess, ValueError, OverflowError):
        return None


def _key(number: int) -> str:
    return f"{_GROUP}/{number}.json"


def _numbers(backend: Backend) -> list[int]:
    return [int(name.partition(".")[0]) for name in backend.children(_GROUP) if keys.is_named(_GROUP, name)]


def _holder(backend: Backend, key: str) -> Json | None:
    """Return the lease's holder, or None if the lease is released or unreadable."""
    holder = backend.get_json(key)
    if not isinstance(holder, dict) or holder.get("released", True) or str(holder.get("token")) in _ended:
        return None
    return holder if all(isinstance(holder.get(name), kind) for name, kind in _HOLDER.items()) else None


def current_number(backend: Backend) -> int:
    return max(_numbers(backend), default=0)


def live_writer(backend: Backend, *, patient: bool) -> Json | None:
    """Return the writer that holds the store, if there is one.

    A writer on another machine is watched for a heartbeat when `patient`, since clocks can differ.
    Otherwise the time of its last beat decides.
    """
    key = _key(current_number(backend))
    if (holder := _holder(backend, key)) is None:
        return None
    if holder["machine"] == _machine():
        started = _started(holder["pid"])
        return holder if started is not None and abs(started - holder["started"]) < 2 else None
    if not patient:
        return holder if time.time() - holder["beat"] < _SILENT_SECONDS else None
    deadline = time.monotonic() + _SILENT_SECONDS
    while time.monotonic() < deadline:
        time.sleep(0.5)
        if (now := _holder(backend, key)) != holder:
            return now
    return None


def _refusal(backend: Backend, holder: Json | None) -> Error:
    who = f" (process {holder['pid']} on {printable(holder['host'])})" if holder else ""
    return Error(
        f"Another writer{who} is using the store {backend.address}. Wait for it, stop it, or use "
        "another store."
    )


def refuse_if_held(backend: Backend, *, patient: bool) -> None:
    holder = live_writer(backend, patient=patient)
    if holder and (patient or holder["machine"] == _machine()):
        raise _refusal(backend, holder)


@contextmanager
def lease(backend: Backend) -> Iterator[tuple[int, str]]:
    """Hold the store, and yield the writer's number and its unique token."""
    number = current_number(backend) + 1
    refuse_if_held(backend, patient=True)
    holder = {
        "host": socket.gethostname(),
        "machine": _machine(),
        "pid": os.getpid(),
        "started": _started(os.getpid()),
    }
    holder |= {"token": uuid.uuid4().hex, "released": False, "beat": time.time()}
    if not backend.put_new(_key(number), json_bytes(holder)) or current_number(backend) != number:
        raise _refusal(backend, None)
    stop = threading.Event()
    hasty = Backend(backend.address, patience=0)  # An outage must not hold up Ctrl-C.
    releasing = hasty

    def beat() -> None:
        while not stop.wait(_BEAT_SECONDS):
            with suppress(Exception):  # The work itself reports a full disk or a lost connection.
                hasty.put_json(_key(number), holder | {"beat": time.time()})

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        backend.ensure_group(_GROUP)
        for earlier in _numbers(backend):
            if earlier < number:
                backend.delete(_key(earlier))
        yield number, str(holder["token"])
        releasing = backend
    finally:
        stop.set()
        thread.join()
        _ended.add(str(holder["token"]))
        try:
            releasing.put_json(_key(number), {"released": True})
        except Exception:
            with suppress(Exception):
                # Emptying a file needs no free space, and an empty lease reads as released.
                if backend.address.local:
                    os.truncate(Folder(backend.address.url).path(_key(number)), 0)


def sees_writer(backend: Backend, number: int, token: str) -> bool:
    """Return whether this node sees the writer's lease.

    Each node is asked at the start, so the wait is short: a node without access should be named soon.
    """
    holder = _holder(Backend(backend.address, patience=_SILENT_SECONDS), _key(number))
    return (holder or {}).get("token") == token
