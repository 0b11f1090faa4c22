"""The peak memory of this process and all that it starts."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from lfgibbs_ray.arrays import Json


def _bytes(process: psutil.Process) -> int:
    """The proportional set size, which counts a shared page once across all processes."""
    with suppress(psutil.Error):
        usage = process.memory_full_info()
        return getattr(usage, "pss", usage.uss)
    return 0


@contextmanager
def peak_memory(every: float = 3.0) -> Iterator[Json]:
    """Yields a dict that holds `peak_gb` and `driver_peak_gb` once the block ends."""
    peaks, stop, driver = {"peak_gb": 0.0, "driver_peak_gb": 0.0}, threading.Event(), psutil.Process()

    def watch() -> None:
        while not stop.wait(every):
            own = _bytes(driver) / 1e9
            peaks["driver_peak_gb"] = max(peaks["driver_peak_gb"], own)
            peaks["peak_gb"] = max(
                peaks["peak_gb"], own + sum(map(_bytes, driver.children(recursive=True))) / 1e9
            )

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield peaks
    finally:
        stop.set()
        thread.join()
