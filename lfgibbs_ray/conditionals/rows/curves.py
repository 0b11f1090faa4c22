"""This module fits each element of a summary as a separate polynomial in the parameters.

The polynomial becomes a parent in the element's density. It stands for arithmetic that the simulator hides,
such as a design matrix or the solution of an equation. Terms that the elements do not need are shrunk away
together (James and Stein).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays

_SAMPLES_PER_TERM, _HUGE, _ROUNDING = 8, 1e30, 12**-0.5


@dataclass(frozen=True)
class Curves:
    logged: Array  # This marks the inputs that are taken as logarithms.
    centre: Array
    spread: Array
    reach: Array  # Beyond this range of each standardised input, only the linear terms go on changing.
    terms: Array  # Each term is a product of three entries, indexed among a 1 and the inputs.
    weights: Array  # (outputs, terms, elements)
    noise: Array  # This is the log of each element's typical residual, shaped (outputs, elements).

    @classmethod
    def of(cls, arrays: Arrays) -> "Curves":
        return cls(*(arrays[field.name] for field in fields(cls)))

    def basis(self, x: Array) -> Array:
        z = (_natural(x, self.logged) - self.centre) / self.spread
        held = np.concatenate([np.ones((*z.shape[:-1], 1)), np.clip(z, *self.reach)], axis=-1)
        basis = held[..., self.terms[:, 0]] * held[..., self.terms[:, 1]] * held[..., self.terms[:, 2]]
        basis[..., 1 : 1 + z.shape[-1]] = z
        return basis

    def __call__(self, x: Array) -> list[Array]:
        """Map inputs, shaped (states, groups, inputs), to each output's (states, groups × elements)."""
        basis = self.basis(x).reshape(-1, len(self.terms))
        return [(basis @ weights).reshape(len(x), -1) for weights in self.weights]


def _natural(x: Array, logged: Array) -> Array:
    return np.where(logged, np.log(np.maximum(x, 1e-300)), x) if logged.any() else x


def _terms(inputs: int, most: int) -> Array:
    degree = max((d for d in (2, 3) if comb(inputs + d, d) <= most), default=1)
    products = (t for d in range(degree + 1) for t in combinations_with_replacement(range(1, inputs + 1), d))
    return np.array([(*term, 0, 0, 0)[:3] for term in products])


def _fit(basis: Array, y: Array, least_noise: Array) -> tuple[Array, Array, Array, float]:
    """Return the coefficients, the leave-one-out predictions, the log noise and a log score."""
    sizes = np.ones((len(y), 1))  # Some simulations are noisier than others.
    for _ in range(3):
        scaled = basis / sizes
        root = np.linalg.cholesky(scaled.T @ scaled + 1e-9 * np.diag(np.square(scaled).sum(axis=0) + 1e-9))
        turn = np.linalg.inv(root).T
        even = scaled @ turn
        coefficients = even.T @ (y / sizes)
        residuals = y / sizes - even @ coefficients
        noise = np.sqrt(np.square(residuals).sum(axis=0) / max(len(y) - basis.shape[1], 1))
        noise = np.maximum(noise, least_noise / np.median(sizes)) + 1e-150
        used, squares = sizes, np.square(residuals * sizes / noise).mean(axis=1, keepdims=True)
        sizes = np.sqrt((y.shape[1] * squares + 8 * np.median(squares)) / (y.shape[1] + 8)) + 1e-150
    signal = np.square(coefficients / noise).mean(axis=1)
    kept = np.where(signal > 1 + 2 * np.sqrt(2 / y.shape[1]), 1 - 1 / (signal + 1e-300), 0)
    kept[0] = 1
    weights, leverage = (
        turn @ (kept[:, None] * coefficients),
        np.minimum(np.square(even) @ kept, 0.9)[:, None],
    )
    score = -float(np.log(noise).mean() + np.log(used).mean())
    return weights, (basis @ weights - leverage * y) / (1 - leverage), np.log(noise * np.median(used)), score


def _scales(y: Array, counts: bool) -> Iterator[tuple[Array, Array]]:
    """Yield the values on each scale that may make their noise even, with the log Jacobian at each."""
    yield y, np.zeros(y.shape)
    if y.min() >= 0 and y.max() > 2 * np.median(y) and y.max() > counts:
        logs = np.log(y + (counts or y.min() == 0) * np.quantile(y[y > 0], 0.05))
        yield logs, -logs
        if counts:
            yield 2 * np.sqrt(y + 0.375), -0.5 * np.log(y + 0.375)


def fit_curves(x: Array, outputs: Sequence[Array], most_terms: int) -> tuple[Curves, list[Array]]:
    """Fit curves in `x`, shaped (samples, inputs), to each output, shaped (samples, elements).

    Also return each output's leave-one-out predictions. A density must not be trained on a curve that has
    seen the very value that it predicts.
    """
    low, high = np.quantile(x, [0.01, 0.99], axis=0)
    logged = (x.min(axis=0) > 0) & (high > 10 * low)
    natural = _natural(x, logged)
    centre, spread = natural.mean(axis=0), np.where(natural.std(axis=0) > 0, natural.std(axis=0), 1)
    reach = (np.array([natural.min(axis=0), natural.max(axis=0)]) - centre) / spread
    terms = _terms(x.shape[1], min(most_terms, len(x) // _SAMPLES_PER_TERM))
    basis = Curves(logged, centre, spread, reach, terms, np.zeros(0), np.zeros(0)).basis(x)
    fits = []
    for y in (np.clip(y, -_HUGE, _HUGE) for y in outputs):
        # A count that hardly ever varies has the noise of its rounding, or it would decide everything.
        counts = bool((y[:100] == np.rint(y[:100])).all())
        tried = [
            (_fit(basis, scaled_y, counts * _ROUNDING * np.exp(slopes.mean(axis=0))), slopes.mean())
            for scaled_y, slopes in _scales(y, counts)
        ]
        fits.append(max(tried, key=lambda trial: trial[0][3] + trial[1])[0])
    weights, noise = np.array([fit[0] for fit in fits]), np.array([fit[2] for fit in fits])
    return Curves(logged, centre, spread, reach, terms, weights, noise), [fit[1] for fit in fits]
