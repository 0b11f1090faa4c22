"""The watchdog ends every process of an embedded Ray when its driver is done with it, or is killed.

Only the driver's direct children die with it. Ray's agents would stay, and so could what a simulator started.
They are known by a variable that all inherit. This file is also run as a script, so it imports little.
"""

import os
import secrets
import select
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil


@contextmanager
def watching(scratch: str | None) -> Iterator[str]:
    """Yield the name of the variable that marks a process. The folder `scratch` is removed at the end."""
    mark = f"RAY_LFGIBBS_{secrets.token_hex(8)}"  # Workers keep the variables that begin with RAY_.
    watchdog = subprocess.Popen(
        [sys.executable, "-P", __file__, str(os.getpid()), mark, scratch or ""],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,  # It must outlive a signal to the driver's whole group.
    )
    try:
        yield mark
    finally:
        watchdog.communicate(b"done")


def _marked(mark: str) -> set[psutil.Process]:
    """Return the marked processes and their descendants, which may have been given another environment."""
    processes = set()
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if process not in processes and mark in process.environ():
                processes |= {process, *process.children(recursive=True)}
    return processes


def _watch(driver: int, mark: str, scratch: str) -> None:
    # The pipe alone would not do: a fork of the driver holds it open.
    while os.getppid() == driver and not select.select([sys.stdin], [], [], 0.5)[0]:
        pass
    killed: set[psutil.Process] = set()
    while left := _marked(mark) - killed:
        for process in left:
            with suppress(psutil.Error):
                process.kill()
        killed |= left
        time.sleep(0.05)  # One of them may just have started another.
    if scratch:
        shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    _watch(int(sys.argv[1]), sys.argv[2], sys.argv[3])
