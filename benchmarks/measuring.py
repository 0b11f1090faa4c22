"""The time and peak memory of a function or a command, with all that it starts."""

import json
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

import lfgibbs_ray as lf
from benchmarks.aliases import Json


def _bytes(process: psutil.Process) -> int:
    """The proportional set size, which counts a shared page once across all processes."""
    with suppress(psutil.Error):
        usage = process.memory_full_info()
        return getattr(usage, "pss", usage.uss)
    return 0


@contextmanager
def _costs(driver: psutil.Process, every: float = 3.0) -> Iterator[Json]:
    """Yields a dict that holds `peak_gb`, `driver_peak_gb` and `wall_seconds` once the block ends."""
    peaks, stop, began = {"peak_gb": 0.0, "driver_peak_gb": 0.0}, threading.Event(), time.perf_counter()

    def watch() -> None:
        while not stop.wait(every):
            of_driver = _bytes(driver) / 1e9
            peaks["driver_peak_gb"] = max(peaks["driver_peak_gb"], of_driver)
            with suppress(psutil.NoSuchProcess):  # a command has just ended
                others = sum(map(_bytes, driver.children(recursive=True))) / 1e9
                peaks["peak_gb"] = max(peaks["peak_gb"], of_driver + others)

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield peaks
    finally:
        peaks["wall_seconds"] = time.perf_counter() - began
        stop.set()
        thread.join()


def measured(work: Callable[[], Json]) -> Json:
    with _costs(psutil.Process()) as costs:
        results = work()
    return results | costs


def measured_command(*words: str, most_seconds: float | None = None, **flags: Any) -> Json:
    """What `python WORDS --FLAG VALUE ...` writes with `--json`, and its costs.

    A command that takes over `most_seconds` is ended, and raises TimeoutError.
    """
    given = [f"--{name}={value}" for name, value in flags.items() if value is not None]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "results.json")
        line = [sys.executable, *words, *given, f"--json={file}"]
        with psutil.Popen(line, stdout=subprocess.DEVNULL) as process, _costs(process) as costs:
            try:
                status = process.wait(most_seconds)
            except psutil.TimeoutExpired:
                process.kill()
                raise TimeoutError from None
        if status:
            raise lf.Error(f"{' '.join(words)} failed, for the reason above.")
        return json.loads(file.read_text(encoding="utf-8")) | costs
