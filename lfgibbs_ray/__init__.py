"""Likelihood-free approximate Gibbs sampling on Ray, resumable from Zarr.

The public interface is `__all__` here and in `lfgibbs_ray.families`. Names load on first use, so
that `lfgibbs --help` does not wait for SciPy.
"""

import importlib
from typing import TYPE_CHECKING, Any

from lfgibbs_ray.errors import Error

if TYPE_CHECKING:
    from lfgibbs_ray import families
    from lfgibbs_ray.api.importance import importance_abc
    from lfgibbs_ray.api.run import Run, open_run
    from lfgibbs_ray.api.sample import sample
    from lfgibbs_ray.model.model import Model, one_at_a_time
    from lfgibbs_ray.model.plate import Plate
    from lfgibbs_ray.model.updates import AbcPass, CustomSweep, Exact, Kernel, Regression
    from lfgibbs_ray.runtime.session import ray_session
    from lfgibbs_ray.studies.state_space.analysis import state_space

__version__ = "0.1.0"

__all__ = [
    "AbcPass",
    "CustomSweep",
    "Error",
    "Exact",
    "Kernel",
    "Model",
    "Plate",
    "Regression",
    "Run",
    "families",
    "importance_abc",
    "one_at_a_time",
    "open_run",
    "ray_session",
    "sample",
    "state_space",
]

_HOMES = {
    "api.importance": ("importance_abc",),
    "api.run": ("Run", "open_run"),
    "api.sample": ("sample",),
    "model.model": ("Model", "one_at_a_time"),
    "model.plate": ("Plate",),
    "model.updates": ("AbcPass", "CustomSweep", "Exact", "Kernel", "Regression"),
    "runtime.session": ("ray_session",),
    "studies.state_space.analysis": ("state_space",),
}


def __getattr__(name: str) -> Any:
    if name == "families":
        return importlib.import_module(f"{__name__}.families")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
