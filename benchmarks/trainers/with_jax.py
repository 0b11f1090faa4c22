"""This program trains the same networks with JAX, and Optax's Adam. Optax has no SOAP."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import special

from benchmarks.trainers import problems
from benchmarks.trainers.problems import COMPONENTS, WIDTH


def _dense(layer: Any, x: Any) -> Any:
    return layer[:, :-1] @ x + layer[:, -1:]


def _row_scores(layers: Any, x: Any, y: Any) -> Any:
    hidden = x
    for layer in layers[:2]:
        hidden = _dense(layer, hidden)
        hidden = hidden * (1 + hidden * jax.lax.rsqrt(2 + hidden * hidden)) / 2
    outputs = _dense(layers[2], jnp.vstack([hidden, x]))
    z, (logits, means, log_sds) = (y - outputs[0]) * jnp.exp(-outputs[1]), jnp.split(outputs[2:], 3)
    each = jax.scipy.stats.norm.logpdf(3 * jnp.arcsinh(z / 3), means, jnp.exp(log_sds))
    mixture = jax.nn.logsumexp(jax.nn.log_softmax(logits, axis=0) + each, axis=0)
    return mixture - outputs[1] - jnp.log1p(z * z / 9) / 2


def _series_scores(layers: Any, x: Any, y: Any) -> Any:
    def step(memory: Any, inputs: Any) -> tuple[Any, Any]:
        given, recalled = jnp.split(_dense(layers[0], inputs), 3), jnp.split(_dense(layers[1], memory), 3)
        reset, kept = (jax.nn.sigmoid(given[k] + recalled[k]) for k in (0, 1))
        memory = kept * memory + (1 - kept) * jnp.tanh(given[2] + reset * recalled[2])
        return memory, _dense(layers[2], memory)

    outputs = jax.lax.scan(step, jnp.zeros((WIDTH, y.shape[1])), x)[1]
    return jax.scipy.stats.norm.logpdf(y, outputs[:, 0], jnp.exp(outputs[:, 1]))


def _fit(scores: Callable[..., Any], layers: Any, data: Any, held_out: Any, picks: Any, asked: int) -> None:
    schedule = optax.warmup_cosine_decay_schedule(0, 1e-2, 50, len(picks))
    optimiser = optax.chain(optax.clip_by_global_norm(5), optax.adam(schedule))

    @jax.jit
    def fit(layers: Any, data: Any) -> Any:
        def step(state: Any, rows: Any) -> tuple[Any, None]:
            gradient = jax.grad(lambda w: -scores(w, *(part[rows].T for part in data)).mean())(state[0])
            change, moments = optimiser.update(gradient, state[1])
            return (optax.apply_updates(state[0], change), moments), None

        return jax.lax.scan(step, (layers, optimiser.init(layers)), picks)[0][0]

    layers, evaluate = fit(layers, [np.ascontiguousarray(part.T) for part in data]), jax.jit(scores)
    request = [part[..., :asked].copy() for part in held_out]
    problems.report(
        layers, evaluate(layers, *held_out).mean(), lambda: np.asarray(evaluate(layers, *request))
    )


def fit_rows(rng: np.random.Generator) -> None:
    data, held_out = (problems.rows(count, rng) for count in (2**20, 30_000))
    spread = special.ndtri((np.arange(COMPONENTS) + 0.5) / COMPONENTS)
    bias = np.r_[0, 0, 0 * spread, 0.9 * spread, 0 * spread - 0.3 * np.log(COMPONENTS)]
    layers = [np.c_[rng.normal(0, fan**-0.5, (WIDTH, fan)), rng.normal(0, 0.5, WIDTH)] for fan in (6, WIDTH)]
    layers.append(np.c_[np.zeros((len(bias), WIDTH + 6)), bias])
    picks = rng.integers(2**20, size=(problems.STEPS["rows"], problems.ROWS_PER_STEP), dtype=np.int32)
    _fit(_row_scores, layers, data, held_out, picks, problems.ROWS_ASKED)


def fit_memory(rng: np.random.Generator) -> None:
    data, held_out = (problems.series(count, rng) for count in (20_000, 600))
    layers = problems.recurrent_layers(rng)
    picks = rng.integers(20_000, size=(problems.STEPS["memory"], problems.SERIES_PER_STEP), dtype=np.int32)
    _fit(_series_scores, layers, data, held_out, picks, problems.SERIES_ASKED)


if __name__ == "__main__":
    {"rows": fit_rows, "memory": fit_memory}[sys.argv[1]](np.random.default_rng(0))
