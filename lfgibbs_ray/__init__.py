"""Likelihood-free approximate Gibbs sampling on Ray, resumable from Zarr.

The public interface is `__all__` here and in `lfgibbs_ray.families`. Names load on first use, so
that `lfgibbs --help` does not wait for SciPy.
"""

import importlib
from typing import TYPE_CHECKING, Any

from lfgibbs_ray.errors import Error
from lfgibbs_ray.version import VERSION

if TYPE_CHECKING:
    from lfgibbs_ray import families
    from lfgibbs_ray.api.importance import importance_abc
    from lfgibbs_ray.api.likelihood import log_likelihood
    from lfgibbs_ray.api.predict import predict, simulate
    from lfgibbs_ray.api.run import Run, open_run
    from lfgibbs_ray.api.sample import sample
    from lfgibbs_ray.executors.session import ray_session
    from lfgibbs_ray.model.formula import Formula
    from lfgibbs_ray.model.kernel import Kernel
    from lfgibbs_ray.model.model import Model
    from lfgibbs_ray.model.one_at_a_time import one_at_a_time
    from lfgibbs_ray.model.plate import Plate
    from lfgibbs_ray.model.process import Process
    from lfgibbs_ray.model.rows import Rows
    from lfgibbs_ray.report.plot import plot
    from lfgibbs_ray.statespace.analysis import state_space
    from lfgibbs_ray.updates.abc_pass import AbcPass
    from lfgibbs_ray.updates.custom import CustomSweep
    from lfgibbs_ray.updates.exact import Exact
    from lfgibbs_ray.updates.regression import Regression

__version__ = VERSION

__all__ = [
    "AbcPass",
    "CustomSweep",
    "Error",
    "Exact",
    "Formula",
    "Kernel",
    "Model",
    "Plate",
    "Process",
    "Regression",
    "Rows",
    "Run",
    "families",
    "importance_abc",
    "log_likelihood",
    "one_at_a_time",
    "open_run",
    "plot",
    "predict",
    "ray_session",
    "sample",
    "simulate",
    "state_space",
]

_HOMES = {
    "api.importance": ("importance_abc",),
    "api.likelihood": ("log_likelihood",),
    "api.predict": ("predict", "simulate"),
    "api.run": ("Run", "open_run"),
    "api.sample": ("sample",),
    "model.formula": ("Formula",),
    "model.model": ("Model",),
    "model.one_at_a_time": ("one_at_a_time",),
    "model.process": ("Process",),
    "model.rows": ("Rows",),
    "model.plate": ("Plate",),
    "model.kernel": ("Kernel",),
    "updates.abc_pass": ("AbcPass",),
    "updates.custom": ("CustomSweep",),
    "updates.exact": ("Exact",),
    "updates.regression": ("Regression",),
    "executors.session": ("ray_session",),
    "report.plot": ("plot",),
    "statespace.analysis": ("state_space",),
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
