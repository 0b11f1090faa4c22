"""A sweep's state as plain arrays, for checkpoints. No other file knows their keys.

Releases have written these keys, so they may never change. What a checkpoint lacks keeps its value from
`init`, which lets an older run go on with a kernel that is newer. The geometry is stored by its centre and
steps alone, and is rebuilt from them to the same bits.
"""

from dataclasses import replace

import numpy as np

from lfgibbs_ray.arrays import Arrays, prefixed, under
from lfgibbs_ray.kernels.gaussian import Gaussian
from lfgibbs_ray.kernels.geometry import Geometry, OuterGaussian
from lfgibbs_ray.kernels.gibbs import GibbsState, MetropolisWithinGibbs
from lfgibbs_ray.kernels.hamiltonian import HamiltonianState
from lfgibbs_ray.kernels.hamiltonian_warmup import PathWindow
from lfgibbs_ray.kernels.metric import Metric
from lfgibbs_ray.kernels.sampler import LastRows, Paths, Sampler, SamplerState
from lfgibbs_ray.kernels.sites import Sites
from lfgibbs_ray.kernels.warmup import Window

_PATHS, _LAST_ROWS = "paths", "last_rows"
_STORED_NAMES = {"log_step_size": "stride", "log_run_length": "length"}


def _key(kernel: str, field: str) -> str:
    return f"{_STORED_NAMES.get(field, field)}/{kernel}"


def _gibbs_to_arrays(state: GibbsState) -> Arrays:
    members, outer, window = state.geometry.members, state.geometry.outer, state.window
    arrays = prefixed("centre", members.values) | prefixed("steps", members.steps)
    if outer:
        arrays |= {"outer/mean": outer.mean, "outer/precision": outer.precision}
    for name, kernel_state in state.kernels.items():
        arrays |= {_key(name, field): value for field, value in vars(kernel_state).items()}
    arrays |= prefixed("passes", {level: np.array(count) for level, count in state.passes.items()})
    if window.count:
        arrays |= {"window/count": np.array(window.count), "window/products": window.products}
        arrays |= prefixed("window/sum", window.sums) | prefixed("window/square", window.squares)
        arrays |= prefixed("window/jump", window.jumps)
    return arrays


def _gibbs_from_arrays(gibbs: MetropolisWithinGibbs, arrays: Arrays) -> GibbsState:
    members = Gaussian(gibbs.stencils, under("centre", arrays), under("steps", arrays))
    outer = OuterGaussian(arrays["outer/mean"], arrays["outer/precision"]) if "outer/mean" in arrays else None
    kernel_states = {}
    for kernel in gibbs.kernels:
        first = kernel.init()
        stored = {field: arrays.get(_key(kernel.name, field), value) for field, value in vars(first).items()}
        kernel_states[kernel.name] = replace(first, **stored)
    passes = {level: int(arrays.get(f"passes/{level}", 1)) for level in gibbs.target.levels}
    window = Window()
    if "window/count" in arrays:
        sums, squares, jumps = (under(f"window/{part}", arrays) for part in ("sum", "square", "jump"))
        window = Window(int(arrays["window/count"]), sums, squares, jumps, arrays["window/products"])
    return GibbsState(Geometry(members, outer), kernel_states, passes, window)


def _paths_to_arrays(paths: Paths) -> Arrays:
    state = paths.state
    arrays = {name: getattr(state, name) for name in ("probes", "nudges", "log_step_size", "duration")}
    arrays |= prefixed("sites", vars(state.sites)) | prefixed("metric", vars(state.metric))
    return (
        arrays
        | prefixed("window", vars(paths.window))
        | {"count": np.array(paths.count), "to_beat": np.array(float(paths.on_trial))}
    )


def _paths_from_arrays(arrays: Arrays) -> Paths:
    sites, metric = Sites(**under("sites", arrays)), Metric(**under("metric", arrays))
    state = HamiltonianState(
        arrays["probes"], arrays["nudges"], sites, metric, arrays["log_step_size"], arrays["duration"]
    )
    return Paths(state, PathWindow(**under("window", arrays)), int(arrays["count"]), bool(arrays["to_beat"]))


def to_arrays(state: SamplerState) -> Arrays:
    arrays = prefixed(_PATHS, _paths_to_arrays(state.paths) if state.paths else {})
    arrays |= prefixed(_LAST_ROWS, vars(state.last_rows) if state.last_rows else {})
    return _gibbs_to_arrays(state.gibbs) | arrays


def from_arrays(sampler: Sampler, arrays: Arrays, values: Arrays) -> SamplerState:
    paths, last_rows = under(_PATHS, arrays), under(_LAST_ROWS, arrays)
    if sampler.needs_paths and not paths:
        # An older release ran this model by passes alone. Its chains go on, and the tuning is made anew.
        return sampler.init(np.random.default_rng(0), values, warm=True)[1]
    return SamplerState(
        _gibbs_from_arrays(sampler.gibbs, arrays),
        _paths_from_arrays(paths) if paths else None,
        LastRows(**last_rows) if last_rows else None,
    )
