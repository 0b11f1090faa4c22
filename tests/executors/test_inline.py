"""Inline runs give Ray's draws, in the caller's place process."""

import os
import random
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats
from toys import GROUPS, NORMAL, QUICK, Y, group_model, noisy, normal_model

import lfgibbs_ray as lf


@pytest.mark.usefixtures("ray")
@pytest.mark.parametrize("options", [{"updates": GROUPS, "checks": ["order"]}, {"rounds": 2}])
def test_inline_gives_the_draws_of_ray(tmp_path, options):
    here, there, other = (
        lf.sample(group_model(), Y, store=tmp_path / name, **QUICK, **options, **place)
        for name, place in {
            "a": {"address": "inline"},
            "b": {},
            "c": {"address": "inline", "seed": 1},
        }.items()
    )
    assert here.posterior.equals(there.posterior) and here.warnings == there.warnings
    assert not here.posterior.equals(other.posterior)


@pytest.mark.usefixtures("ray")
def test_a_row_density_gives_the_same_draws_inline_copied_and_served(tmp_path):
    table = {"site": [0, 1, 1, 2] * 3, "y": np.linspace(-1, 2, 12)}
    model = lf.Model(
        {"top": stats.norm(), "level": lambda top: stats.norm(top)},
        lf.Rows(lambda rng, level: {"y": rng.normal(level)}, table, ["y"]),
        [lf.Plate("site", 3, ["level"])],
    )
    sizes = {"simulations": 5000, "rounds": 2, "chains": 2, "draws": 20, "warmup": 20, "progress": False}
    places = {"a": {"address": "inline"}, "b": {"serving": "copies"}, "c": {"serving": "actors"}}
    here, copied, served = (
        lf.sample(model, table, store=tmp_path / n, **sizes, **place) for n, place in places.items()
    )
    assert here.posterior.equals(copied.posterior) and here.posterior.equals(served.posterior)
    assert served.info["seconds"]["serving"] > 0 and here.posterior["top"].std() > 0.1


def test_the_simulator_runs_in_this_process_and_global_generators_are_put_back(tmp_path):
    processes = set()

    def simulate(rng, theta):
        processes.add(os.getpid())
        return noisy(rng, theta)

    before = np.random.get_state()[1].tolist(), random.getstate()
    lf.sample(normal_model(simulate), {"x": 1}, store=tmp_path, updates=NORMAL, address="inline", **QUICK)
    assert processes == {os.getpid()}
    assert (np.random.get_state()[1].tolist(), random.getstate()) == before


def test_inline_never_imports_ray(tmp_path):
    code = (
        "import sys; from lfgibbs_ray.cli.main import main\n"
        "sys.argv[1:] = 'run model.py --address inline --simulations 300 --draws 20 --warmup 0'.split()\n"
        "main(); assert 'ray' not in sys.modules"
    )
    (tmp_path / "model.py").write_text(
        "from scipy import stats; import lfgibbs_ray as lf\n"
        "model = lf.Model({'a': stats.norm()}, lambda rng, a: {'x': rng.normal(a)})\n"
        "observed, updates = {'x': 1}, [lf.Regression('a', ['x'])]"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
