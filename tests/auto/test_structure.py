"""Nested plates and derived values, where the simulator makes the whole data set."""

import numpy as np
import pytest
from scipy import stats
from toys import errors, gaussian_posterior

import lfgibbs_ray as lf

SCHOOL, Y = np.array([0, 1, 1, 0, 2]), np.array([1.5, -1.0, -2.0, 2.5, 0.0])


@pytest.mark.usefixtures("inline")
def test_nested_plates_and_derived_values_give_the_exact_posterior(tmp_path):
    model = lf.Model(
        {"level": stats.norm(), "ability": lambda level: stats.norm(level)},
        lambda rng, doubled: {"y": rng.normal(doubled / 2)},
        [lf.Plate("school", 3, ["level"]), lf.Plate("pupil", 5, ["ability", "y"], within={"school": SCHOOL})],
        derived={"doubled": lambda ability: 2 * ability},
    )
    run = lf.sample(model, {"y": Y}, store=tmp_path, simulations=4000, draws=300, warmup=50, progress=False)

    def error(school):
        root = np.block([[np.eye(3), np.zeros((3, 5))], [np.eye(3)[school], np.eye(5)]])
        return errors(run.summary()[:8], *gaussian_posterior(root @ root.T, np.eye(8)[3:], 1, Y), 4000)

    assert error(SCHOOL) < 4 < error(np.roll(SCHOOL, 1))
    assert (run.posterior["doubled"] == 2 * run.posterior["ability"]).all()
