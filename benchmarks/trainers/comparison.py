"""Each trainer runs in a process of its own, on one core and then on all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

import psutil

from benchmarks.aliases import Json
from benchmarks.measuring import measured_command


@contextmanager
def _on_cores(count: int) -> Iterator[None]:
    """Both BLAS and JAX start a thread for each core that a process may use."""
    process = psutil.Process()
    cores = process.cpu_affinity()
    process.cpu_affinity(cores[:count])
    try:
        yield
    finally:
        process.cpu_affinity(cores)


def compare_trainers(**_: Any) -> Json:
    """Our trainer beside JAX with Optax, as whole processes. Run it twice: the first run may compile."""
    results = {}
    for problem, trainer, cores in product(
        ("rows", "memory"), ("ours", "with_jax"), (1, os.cpu_count() or 1)
    ):
        with _on_cores(cores):
            results[f"{problem}, {trainer}, {cores} cores"] = measured_command(
                "-m", f"benchmarks.trainers.{trainer}", problem, every=0.25
            )
    return results
