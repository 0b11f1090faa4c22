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
from lfgibbs_ray.kernels.warmup import Window

_STORED_NAMES = {"log_step_size": "stride", "log_run_length": "length"}


def _key(kernel: str, field: str) -> str:
    return f"{_STORED_NAMES.get(field, field)}/{kernel}"


def to_arrays(state: GibbsState) -> Arrays:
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


def from_arrays(gibbs: MetropolisWithinGibbs, arrays: Arrays) -> GibbsState:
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
