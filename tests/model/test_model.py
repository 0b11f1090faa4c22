import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from toys import group_model, noisy

import lfgibbs_ray as lf
from lfgibbs_ray.model.distributions import Elementwise
from lfgibbs_ray.model.observed import match_summaries, read_observed
from lfgibbs_ray.model.schema import Schema, Variable
from lfgibbs_ray.updates.scales import Scale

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
    graph = lf.Model({"theta": prior, "top": top}, noisy, plates)._graph
    values = graph.draw(np.random.default_rng(0), rows)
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


def matched(observed):
    graph = group_model(["b", "a", "c"])._graph
    return match_summaries(
        read_observed(observed, graph), Schema((Variable("y", (3,), summary=True),))
    ).values["y"]


@pytest.mark.parametrize(
    "observed",
    [
        {"y": [1, 2, 3]},
        {"y": np.array([1, 2, 3], np.float32)},
        {"y": pd.Series([1, 2, 3], dtype="Int64")},
        {"y": pd.Series({"a": 2, "b": 1, "c": 3})},
        pd.DataFrame({"y": [3, 2, 1]}, index=["c", "a", "b"]),
        [{"y": (1, 2, 3)}],
    ],
)
def test_observed_data_come_in_many_forms(observed):
    assert matched(observed).tolist() == [[1.0, 2.0, 3.0]]


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ({"y": [1, np.nan, 3]}, r"'y' is NaN or infinite at \[1\]"),
        ({"y": np.ma.array([1, 2, 3], mask=[0, 0, 1])}, "NaN"),
        ({"y": [1, 2]}, r"shape \(2,\), but one simulation of it has shape \(3,\)"),
        ({"y": [1, 2, 3], "z": 1}, "unknown key 'z'"),
        ({"y": ["a", "b", "c"]}, "real numbers"),
        ({"y": pd.Series({"a": 2, "b": 1, "d": 3})}, "'c', 'd'"),
        ([{"y": [1, 2, 3]}, {"y": [1, 2]}], "Data set 1"),
        (np.zeros(3), "must be a dict"),
    ],
)
def test_faulty_observed_data_are_named(observed, message):
    with pytest.raises(lf.Error, match=message):
        matched(observed)


PRIORS = [
    stats.norm(3, 2),
    stats.gamma(0.3),
    stats.beta(2, 5),
    stats.halfcauchy(),
    stats.weibull_max(2),
    stats.poisson(4),
    stats.randint(-3, 9),
]


@given(st.integers(0, 2**32 - 1), st.sampled_from(PRIORS), st.sampled_from(["identity", "support", "prior"]))
def test_every_scale_inverts_and_stays_in_the_support(seed, frozen, kind):
    rng, prior = np.random.default_rng(seed), Elementwise.of(frozen, (50,))
    scale = Scale(kind, *prior.support, prior.integer, prior if kind == "prior" else None)
    y = prior.sample(rng)
    z, log_slope = scale.forward(y, rng)
    np.testing.assert_allclose(scale.inverse(z), y, rtol=1e-6)
    assert np.isfinite(prior.log_density(scale.inverse(np.clip(rng.normal(0, 5, 50), *scale.bounds())))).all()
    if not prior.integer:
        step = 1e-6 * np.abs(y)
        np.testing.assert_allclose((scale.forward(y + step, rng)[0] - z) / step, np.exp(log_slope), rtol=1e-3)


@given(st.lists(st.lists(st.integers(1, 3), max_size=3), min_size=1, max_size=4), st.integers(0, 4))
def test_a_schema_unpacks_what_it_packs(shapes, rows):
    schema = Schema(
        tuple(Variable(f"v{i}", tuple(shape), integer=i % 2 == 1) for i, shape in enumerate(shapes))
    )
    values = {v.name: np.random.default_rng(0).integers(9, size=(rows, *v.shape)) for v in schema.variables}
    unpacked = Schema.from_json(schema.to_json()).unpack(schema.pack(values))
    assert all(np.array_equal(unpacked[name], value) for name, value in values.items())
