"""Values come back unchanged from a regression's scale, and from a store's matrix."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from internals.model import Elementwise, Scale, Schema, Variable
from scipy import stats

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
