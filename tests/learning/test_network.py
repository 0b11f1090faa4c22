"""The compiled network, in single precision, against plain formulas in double."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from internals.learning import (
    Examples,
    RegressionObjective,
    class_loss,
    mixture_loss,
    new_layers,
    outputs_at,
    set_loss,
    squash,
    squashed,
    to_arrays,
)
from scipy import special, stats

import lfgibbs_ray as lf

seeds = st.integers(0, 2**32 - 1)


def random_network(rng, inputs, width, outputs, lead=()):
    like = to_arrays(new_layers(inputs, width, np.zeros(outputs), rng))
    return {name: rng.normal(0, 0.3, (*lead, *value.shape)) for name, value in like.items()}


def older_network(inputs, width, outputs):
    shapes = {
        "w1": (inputs, width),
        "w2": (width, width),
        "w3": (width, outputs),
        "bypass": (inputs, outputs),
    }
    shapes |= {"b1": (1, width), "b2": (1, width), "b3": (1, outputs)}
    return {name: np.full(shape, 0.1, np.float32) for name, shape in shapes.items()}


def plain_forward(network, x):
    def dense(name, x):
        return x @ network[name][..., :-1].mT + network[name][..., -1:].mT

    hidden = x
    for name in "01":
        hidden = dense(name, hidden)
        hidden = hidden * (1 + hidden / np.sqrt(2 + hidden**2)) / 2
    return dense("2", np.concatenate([hidden, x], axis=-1))


def plain_mixture_loss(outputs, y):
    logits, means, log_sds = np.split(outputs, 3, axis=1)
    weights, parts = special.softmax(logits, axis=1), stats.norm(means, np.exp(log_sds))
    mass = (weights * (parts.sf(y[:, 1:2]) - parts.sf(y[:, 2:]))).sum(axis=1) if y.shape[1] > 1 else 1
    return -np.log((weights * parts.pdf(y[:, :1])).sum(axis=1) / mass * np.sqrt(2 * np.pi)), None


@given(
    seeds, st.sampled_from([0, 1, 5, 48]), st.sampled_from([0, 1, 25, 256, 600]), st.sampled_from([(), (3,)])
)
def test_outputs_are_the_plain_ones(seed, width, rows, lead):
    rng = np.random.default_rng(seed)
    inputs, outputs = rng.integers(1, 9, 2)
    network, x = random_network(rng, inputs, width, outputs, lead), rng.normal(0, 3, (*lead, rows, inputs))
    np.testing.assert_allclose(outputs_at(network, x), plain_forward(network, x), rtol=1e-5, atol=2e-5)


@pytest.mark.parametrize("name", ["0", "1", "2", "w1", "b1", "w2", "b2", "w3", "b3", "bypass"])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_network_of_the_wrong_shape_is_refused(name, axis):
    network = random_network(np.random.default_rng(0), 3, 5, 6) if name in "012" else older_network(3, 5, 6)
    network[name] = np.delete(network[name], 0, axis)
    if (name, axis) == ("2", 0):  # This is a sound network with one output fewer.
        assert outputs_at(network, np.zeros((4, 3))).shape == (4, 5)
        return
    with pytest.raises(lf.Error, match="does not suit its features"):
        outputs_at(network, np.zeros((4, 3)))


def test_an_older_releases_network_keeps_its_activation():
    first = 0.7 * special.expit(0.7)
    second = (0.1 + 0.5 * first) * special.expit(0.1 + 0.5 * first)
    outputs = outputs_at(older_network(3, 5, 6), np.full((4, 3), 2.0))
    np.testing.assert_allclose(outputs, np.full((4, 6), 0.5 * second + 0.1 + 0.6), rtol=1e-6)


def test_squashing_keeps_nan_and_cuts_the_rest():
    z = np.array([np.nan, -np.inf, -1e300, -40, -1e-3, 0, 2, 1e30, np.inf])
    np.testing.assert_allclose(squashed(z, 15), np.clip(squash(z), -15, 15), atol=2e-6)


@given(seeds, st.sampled_from(["mixture", "classes", "sets"]), st.integers(1, 5))
def test_gradients_equal_finite_differences(seed, kind, members):
    rng = np.random.default_rng(seed)
    loss, plain, shape, targets = {
        "mixture": (mixture_loss, plain_mixture_loss, (20,), 1),
        "classes": (class_loss, class_loss, (20,), 1),
        "sets": (set_loss, set_loss, (20, members), 3),
    }[kind]
    network, x = random_network(rng, 3, 5, 6), rng.normal(size=(*shape, 3))
    y = rng.integers(3, size=(20, targets)).astype(np.float32)
    layers = tuple(layer.astype(np.float32) for layer in network.values())
    gradients, examples = tuple(map(np.zeros_like, layers)), Examples(x, y, np.ones(20))
    in_order = SimpleNamespace(integers=lambda count, size: np.broadcast_to(np.arange(count), size))
    RegressionObjective(loss, examples, examples, in_order, 20).add_gradient(layers, gradients)
    for name, gradient in zip(network, gradients, strict=True):
        part = -gradient.ravel() * x[..., 0].size / len(x)
        step = rng.normal(size=network[name].shape)
        up, down = (
            plain(plain_forward(network | {name: network[name] + size * step}, x), y)[0].mean()
            for size in (1e-6, -1e-6)
        )
        assert part @ step.ravel() == pytest.approx(
            (up - down) / 2e-6, rel=1e-4, abs=1e-5 * float(np.abs(part).sum())
        )


@given(seeds, st.sampled_from([1, 2, 8]), st.sampled_from([-np.inf, -0.2, 3]), st.sampled_from([1.2, np.inf]))
def test_a_truncated_mixtures_loss_is_its_density_and_its_gradient_is_right(seed, components, low, room):
    outputs = np.random.default_rng(seed).uniform(-0.5, 0.5, (19, 3 * components))
    y = np.tile([max(low, 0) + 0.3, low, max(low, 0) + room], (19, 1))
    losses, gradient = mixture_loss(outputs, y)
    np.testing.assert_allclose(losses, plain_mixture_loss(outputs, y)[0], atol=1e-5)
    for slopes, step in zip(gradient.T, 1e-6 * np.eye(3 * components), strict=True):
        up, down = (plain_mixture_loss(outputs + sign * step, y)[0] for sign in (1, -1))
        np.testing.assert_allclose(slopes, (up - down) / 2e-6, atol=1e-4)
