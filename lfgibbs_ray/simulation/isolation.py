"""This module runs calls in a child process, so that a call that hangs or crashes loses no other work."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any

import psutil

from lfgibbs_ray.errors import Error


class Stopped(Error):
    """The child ran out of time, or died."""


def attempt(call: Callable[[int], Any], index: int) -> Any:
    try:
        return call(index)
    except Error as error:
        return error


def _serve(call: Callable[[int], Any], indices: range, pipe: Connection) -> None:
    for index in indices:
        pipe.send(attempt(call, index))


def _end(pid: int) -> None:
    """Kill a process and its descendants, since the simulator may be waiting for an external program."""
    try:
        child = psutil.Process(pid)
        family = [child, *child.children(recursive=True)]
    except psutil.NoSuchProcess:
        return
    for process in family:
        try:
            process.kill()
        except psutil.NoSuchProcess:
            continue


def isolated(call: Callable[[int], Any], count: int, timeout: float | None) -> Iterator[Any]:
    """Yield `call(i)` for each i in order, or the `Error` that took its place.

    Where there is no `fork`, as on Windows, the calls run in this process.
    """
    if not hasattr(os, "fork") or "fork" not in multiprocessing.get_all_start_methods():
        if timeout:
            raise Error("A time limit needs `fork`, which this system lacks. Drop `timeout`, or use WSL.")
        yield from (attempt(call, index) for index in range(count))
        return
    context, done = multiprocessing.get_context("fork"), 0
    while done < count:
        receiver, sender = context.Pipe(duplex=False)
        child = context.Process(target=_serve, args=(call, range(done, count), sender))
        child.start()
        sender.close()
        try:
            while done < count:
                done += 1
                if not receiver.poll(timeout):
                    yield Stopped(f"The simulator ran for longer than the time limit of {timeout:g} s.")
                    break
                try:
                    result = receiver.recv()
                except EOFError:
                    child.join()
                    code = child.exitcode or 0
                    cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
                    yield Stopped(f"The simulator crashed its process ({cause}).")
                    break
                yield result
        finally:
            if child.pid and child.is_alive():
                _end(child.pid)
            child.join()
            receiver.close()
