"""A model is read as it was meant, or its fault is named."""

import numpy as np
import pytest
from scipy import stats
from toys import noisy

import lfgibbs_ray as lf

PLATE = lf.Plate("group", 4, ["theta"], {"size": [1, 2, 3, 4]})
SCALAR, VECTOR = stats.norm(10, 1), stats.norm([10, 20, 30], 1)


@pytest.mark.parametrize(
    ("top", "prior", "plates", "shape", "centre"),
    [
        (SCALAR, lambda top: stats.norm(top, 1e-6), [], (), lambda top: top),
        (SCALAR, lambda top: stats.norm(top, np.full(3, 1e-6)), [], (3,), lambda top: top[:, None]),
        (VECTOR, lambda top: stats.norm(top[:, 1], 1e-6), [], (), lambda top: top[:, 1]),
        (VECTOR, lambda top: stats.norm(top[1], 1e-6), [], (), lambda top: top[:, 1]),
        (
            VECTOR,
            lambda top: stats.norm(top - top.mean(), 1e-6),
            [],
            (3,),
            lambda top: top - top.mean(1, keepdims=True),
        ),
        (VECTOR, lambda top: stats.multivariate_normal(top, 1e-12), [], (3,), lambda top: top),
        (
            SCALAR,
            lambda top, size: stats.norm(top * size, 1e-6),
            [PLATE],
            (4,),
            lambda top: top[:, None] * [1, 2, 3, 4],
        ),
        (VECTOR, lambda top: stats.norm(top, 1e-6), [PLATE], (4, 3), lambda top: top[:, None]),
        (
            VECTOR,
            lambda top, size: stats.norm(top[:, size % 3], 1e-6),
            [PLATE],
            (4,),
            lambda top: top[:, [1, 2, 0, 1]],
        ),
        (
            VECTOR,
            lambda top, size: stats.multivariate_normal(top * size, 1e-12),
            [PLATE],
            (4, 3),
            lambda top: top[:, None] * np.c_[1:5],
        ),
        (SCALAR, lambda top: stats.norm(stats.norm(top, 1).mean(), 1e-6), [], (), lambda top: top),
    ],
)
@pytest.mark.parametrize("rows", [1, 3, 4])  # as long as the vector, and as the plate
def test_a_prior_function_is_read_as_it_was_meant(top, prior, plates, shape, centre, rows):
    drawn = lf.simulate(lf.Model({"theta": prior, "top": top}, noisy, plates), rows, address="inline")
    values = {name: drawn[name].values for name in ("theta", "top")}
    assert values["theta"].shape == (rows, *shape)
    np.testing.assert_allclose(
        values["theta"], np.broadcast_to(centre(values["top"]), (rows, *shape)), atol=1e-4
    )
    assert "freeze" not in vars(stats.norm)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (
            {"theta": lambda b: stats.norm(b), "b": lambda theta: stats.norm(theta)},
            "cycle: theta -> b -> theta",
        ),
        ({"theta": lambda theta: stats.norm(theta)}, "cycle: theta -> theta"),
        ({"theta": lambda sigma: stats.norm(0, sigma)}, "asks for 'sigma', which is unknown"),
        ({"theta": stats.norm}, "must be a frozen"),
        ({"theta": 3.0}, "must be a frozen"),
        ({"theta": lambda: 1 / 0}, "ZeroDivisionError"),
        ({"theta": stats.norm(0, -1)}, "invalid arguments"),
        ({"a": stats.norm(), "theta": lambda a: stats.norm(0, a)}, "cannot be sampled"),
        ({"other": stats.norm()}, "simulator asks for 'theta'"),
        ({"theta": stats.norm(), "a/b": stats.norm()}, "cannot be a key"),
        ({"theta": stats.norm(), "chain": stats.norm()}, "reserved"),
        ({}, "at least one parameter"),
    ],
)
def test_a_faulty_model_is_named(priors, message):
    with pytest.raises(lf.Error, match=message):
        lf.Model(priors, noisy)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("g", 0, ["a"]), "at least 1"),
        (("g", 10**9, ["a"]), "GB"),
        (("g", ["x", "x"], ["a"]), "repeats the labels 'x'"),
        (("g", 3, ["a"], {"n": [1, 2]}), "one entry per member"),
        (("g", 2, ["a"], {"n": [1, np.nan]}), "finite"),
    ],
)
def test_a_faulty_plate_is_named(arguments, message):
    with pytest.raises(lf.Error, match=message):
        lf.Plate(*arguments)
