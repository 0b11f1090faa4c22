"""Users' programs whose rounds go to the posterior of a whole data set. Add programs and change none."""

import numpy as np
from promises.stopping import STORE, in_second_round, never, while_sampling
from scipy import stats

import lfgibbs_ray as lf

_SIZES = {"simulations": 2000, "shard_size": 125, "block_size": 4, "warmup": 20, "seed": 3, "progress": False}
X = 12.0
VALUES = [4.1, 2.6, 3.3, 5.0, 3.8, 2.2, 4.4, 3.1]
PATH = [0.4, 1.3, 1.1, 2.2, 0.9, 0.1, -1.2, -0.7, -1.5, -0.2, 0.6, -0.3, 0.8, 1.9, 1.0, 0.7]


def _sample_vague(draws, simulate, observed, in_sweep=never, **changes):
    """The prior of `theta` is some twenty times as wide as its posterior, so the rounds narrow it."""

    def draw_top(rng, theta):
        in_sweep()
        return rng.normal(theta / 2, 200**0.5)

    model = lf.Model({"top": stats.norm(0, 20), "theta": lambda top: stats.norm(top, 20)}, simulate)
    updates = [lf.Exact("top", draw_top)]
    lf.sample(model, observed, store=STORE, draws=draws, updates=updates, **_SIZES | changes)


def _summary(rng, theta):
    return {"x": rng.normal(theta)}


def _replicates(rng, theta):
    return {"values": rng.normal(theta[:, None], 1, (len(theta), len(VALUES)))}


def adaptive(draws, **changes):
    _sample_vague(draws, _summary, {"x": X}, **changes)


def adaptive_stopped_in_pilot(draws):
    stop = in_second_round(draws)

    def simulate(rng, theta):
        stop()
        return _summary(rng, theta)

    _sample_vague(draws, simulate, {"x": X}, cpus=1)


def adaptive_stopped_sampling(draws):
    """Its checkpoint holds draws that are not yet in the posterior."""
    _sample_vague(draws, _summary, {"x": X}, while_sampling(draws, "posterior", 0.3))


def raw_values(draws):
    _sample_vague(draws, _replicates, {"values": VALUES})


def raw_values_stopped_sampling(draws):
    _sample_vague(draws, _replicates, {"values": VALUES}, while_sampling(draws, "posterior", 0.3))


def raw_series(draws):
    """Each value depends on the one before it."""

    def simulate(rng, rho):
        path = rng.normal(size=(len(rho), len(PATH)))
        for time in range(1, len(PATH)):
            path[:, time] += rho * path[:, time - 1]
        return {"path": path}

    model = lf.Model({"rho": stats.uniform(0, 1)}, simulate)
    lf.sample(model, {"path": np.array(PATH)}, store=STORE, draws=draws, **_SIZES | {"simulations": 1200})


FINISHED = (adaptive, raw_values, raw_series)
UNFINISHED = (adaptive_stopped_in_pilot, adaptive_stopped_sampling, raw_values_stopped_sampling)
