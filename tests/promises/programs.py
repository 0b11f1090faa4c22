"""Users' programs, one for each kind of store. A release and today's code run the same text.

Each works on `STORE` in the current folder, and takes the draws that it is to reach. Recorded stores
depend on them, so add programs and change none. Observed values are literals, which every processor
reads alike.
"""

import runpy
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
from promises import adaptive_programs, row_programs
from promises.stopping import FIRST_DRAWS, STORE, Stopped
from scipy import stats

import lfgibbs_ray as lf

_SIZES = {"simulations": 300, "shard_size": 100, "chains": 2, "warmup": 5, "seed": 3, "progress": False}
_Y = {"y": [0.5, -1.0, 2.0]}
_MODEL_FILE = """
from scipy import stats
import lfgibbs_ray as lf
model = lf.Model({"theta": stats.norm(0, 1)}, lambda rng, theta: {"x": rng.normal(theta, 1)})
updates = [lf.Regression("theta", ["x"])]
"""


def _groups(hook=lambda rows: None):
    def simulate(rng, level):
        hook(len(level))
        return {"y": rng.normal(level, 1)}

    priors = {"mu": stats.norm(0, 1), "level": lambda mu: stats.norm(mu, 1)}
    return lf.Model(priors, simulate, [lf.Plate("group", ["a", "b", "c"], ["level", "y"])])


def _normal():
    return lf.Model({"theta": stats.norm(0, 3)}, lambda rng, theta: {"x": rng.normal(theta, 0.3)})


def _updates(hook=lambda: None):
    def draw_mu(rng, level):
        hook()
        return rng.normal(level.sum(axis=-1) / 4, 0.5)

    return [lf.Regression("level", ["mu", "y"]), lf.Exact("mu", draw_mu)]


def spelled_out(draws):
    abc = lf.AbcPass("level", ["y"], tolerance=1.0, proposal=lambda y: stats.norm(y, 1))
    updates = [abc, lf.Regression("mu", ["level"])]
    lf.sample(_groups(), _Y, store=STORE, draws=draws, updates=updates, thin=2, **_SIZES)


def automatic(draws):
    lf.sample(_groups(), _Y, store=STORE, draws=draws, **_SIZES)


def rounds(draws):
    updates = [lf.Regression("theta", ["x"])]
    lf.sample(_normal(), {"x": 1.0}, store=STORE, draws=draws, updates=updates, rounds=2, **_SIZES)


def ensemble(draws):
    updates = [lf.Regression("theta", ["x"], kernel=lf.Kernel(nearest=0.5))]
    observed = [{"x": 1.0}, {"x": -2.0}]
    lf.sample(
        _normal(), observed, store=STORE, draws=draws, updates=updates, separate_simulations=True, **_SIZES
    )


def importance_abc(draws):
    own = {"simulations": 300, "shard_size": 100, "kernel": lf.Kernel(nearest=0.2), "adjust": True}
    return lf.importance_abc(_normal(), {"x": 1.0}, store=STORE, progress=False, **own)


def custom_sweep(draws):
    def step(rng, state, observed, conditionals):
        x = observed["x"] + state["walk"] / 2
        return {
            "walk": conditionals["theta"].draw(rng, x=x) - conditionals["theta"].moments(x=x)[0][:, 0] / 2
        }

    sweep = lf.CustomSweep(
        start=lambda rng, observed, conditionals: {"walk": np.zeros(len(observed["x"]))},
        step=step,
        record=lambda state: {"powers": state["walk"][:, None] ** [1, 2]},
        dims={"powers": ["power"]},
        coords={"power": [1, 2]},
        regressions={"theta": lf.Regression("theta", ["x"])},
        settings={"pull": 0.5},
    )
    lf.sample(_normal(), {"x": 1.0}, store=STORE, draws=draws, updates=sweep, **_SIZES)


def command_line(draws):
    Path("released_model.py").write_text(_MODEL_FILE)
    Path("observed.json").write_text('{"x": 1.0}')
    begin = f"run released_model.py observed.json --store {STORE} --simulations 50 --chains 2 --warmup 5"
    # Nothing in a release's store proves who made it, so later code asks before running its model file.
    trust = "--trust" if "--trust" in (Path(lf.__file__).parent / "cli/resume.py").read_text() else ""
    line = f"lfgibbs {f'resume {STORE} {trust}' if Path(STORE).exists() else begin} --draws {draws}"
    with mock.patch.object(sys, "argv", line.split()), mock.patch.object(sys, "path", list(sys.path)):
        runpy.run_module("lfgibbs_ray", run_name="__main__")


def stopped_simulating(draws):
    store = Path(STORE).absolute()

    def stop(rows):
        if (
            draws == FIRST_DRAWS
            and rows == _SIZES["shard_size"]
            and any(store.glob("simulations/*/zarr.json"))
        ):
            raise Stopped("Stopped on purpose.")

    lf.sample(_groups(stop), _Y, store=STORE, draws=draws, updates=_updates(), cpus=1, **_SIZES)


def stopped_sampling(draws):
    """Slow enough that a checkpoint falls due by the clock, with draws that wait inside it."""
    store = Path(STORE).absolute()

    def stop():
        if draws == FIRST_DRAWS:
            if any(store.glob("checkpoints/*/*/zarr.json")):
                raise Stopped("Stopped on purpose.")
            time.sleep(0.6)

    lf.sample(_groups(), _Y, store=STORE, draws=draws, updates=_updates(stop), **_SIZES)


FINISHED = (spelled_out, automatic, rounds, ensemble, importance_abc, custom_sweep, command_line)
FINISHED += row_programs.FINISHED + adaptive_programs.FINISHED
UNFINISHED = (stopped_simulating, stopped_sampling, *row_programs.UNFINISHED, *adaptive_programs.UNFINISHED)
PROGRAMS = {program.__name__: program for program in FINISHED + UNFINISHED}


def begin(program):
    """Make a program's first call, which leaves the store that is recorded."""
    try:
        program(FIRST_DRAWS)
    except lf.Error as error:
        if "Stopped on purpose" not in str(error):
            raise
    assert lf.open_run(STORE).finished == (program in FINISHED), program.__name__
