"""Neural families fit conditionals that no line can: a Gaussian, a mixture of Gaussians, or a classifier.

A robust line is fitted first. For a continuous target, the network gives the weights, means and log sds of Σ
πₖ(x) N(μₖ(x), σₖ(x)²) for the line's scaled residuals. Training maximises the weighted log likelihood.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from lfgibbs_ray.arrays import Array, Arrays, Rng, prefixed, under
from lfgibbs_ray.conditionals.base_line import apply_base_line, fit_base_line, validation_split
from lfgibbs_ray.conditionals.laws import Categorical, Normal, NormalMixture
from lfgibbs_ray.conditionals.neural_kernel import LOG_SD_LIMIT, inputs_of, mixture_terms, squash_in_place
from lfgibbs_ray.conditionals.scaling import robust_scaling
from lfgibbs_ray.errors import Error, whole_number
from lfgibbs_ray.learning.network import from_arrays, new_layers, outputs_at, to_arrays
from lfgibbs_ray.learning.regression import BATCH_ROWS, Examples, Loss, regress
from lfgibbs_ray.learning.training import Schedule

RATE, _SOAP_PER_RATE = 6e-3, 5  # A rate is stated as for Adam, and SOAP does best with longer steps.
_ROWS_PER_STEP = 128  # A family's `steps` count so many rows each, whatever batches the trainer takes.


def _softmax(logits: Array) -> tuple[Array, Array]:
    """Return the probabilities and the log of their normaliser, for classes on the first axis."""
    top = logits.max(axis=0)
    shares = np.exp(logits - top)
    total = shares.sum(axis=0)
    return shares / total, top + np.log(total)


def mixture_loss(outputs: Array, y: Array) -> tuple[Array, Array]:
    """Return minus the log density, and its gradient.

    The outputs are the components' logits, means and log sds.

    If `y` has two more columns, they are bounds, to which the mixture is truncated.
    """
    by_row, targets = (np.ascontiguousarray(part.T, np.float32) for part in (outputs, y))
    (log_total, log_density), gradient = mixture_terms(by_row.reshape(3, -1, len(outputs)), targets)
    return log_total - log_density, gradient.reshape(by_row.shape).T


def class_loss(outputs: Array, labels: Array) -> tuple[Array, Array]:
    chosen = (labels[:, 0].astype(int), np.arange(len(outputs)))
    gradient, log_total = _softmax(np.ascontiguousarray(outputs.T))
    gradient[chosen] -= 1
    return log_total - outputs.T[chosen], gradient.T


def _inputs(fit: Arrays, x: Array) -> tuple[Array, Array]:
    """Return the network's inputs, and the line's prediction."""
    lead, (rows, count), line = x.shape[:-2], x.shape[-2:], fit["line"]
    fits, parts = math.prod(lead), (fit["centre"], fit["spread"], line[..., 1:, :], fit["target_spread"])
    if [part.size for part in parts] != [fits * count] * 3 + [fits]:
        raise Error("A stored network does not suit its features. Use a new store.")
    stacked = (x.reshape(fits, rows, count), *(part.reshape(fits, -1) for part in parts))
    feed, rise = inputs_of(*(np.require(part, float, ["C", "W"]) for part in stacked))
    squash_in_place(feed.ravel(), 15.0)
    return feed.reshape(*lead, count + 1, rows).mT, rise.reshape(*lead, rows, 1) + line[..., :1, :]


@dataclass(frozen=True, kw_only=True)
class Network:
    """Every neural family starts from a line, and has two hidden layers of `width` units."""

    width: int = 48
    steps: int = 4000

    def __post_init__(self) -> None:
        whole_number("width", self.width, 0)
        whole_number("steps", self.steps, 0)

    def fit(self, x: Array, y: Array, weights: Array, rng: Rng) -> Arrays:
        rows = Examples(x, y, weights)
        training, validation = validation_split(len(x), rng)
        return self.improve(self.begin(rows, rng), rows[training], rows[validation], rng)

    def begin(self, rows: Examples, rng: Rng) -> Arrays:
        """Return the fit before any training."""
        rows = Examples(rows.x, rows.y[:, :1], rows.weights)
        fit = fit_base_line(rows.x, rows.y, rows.weights)
        fit["target_spread"] = robust_scaling(rows.y)[1][None]
        bias = self._output_bias(fit, rows)
        return fit | prefixed("network", to_arrays(new_layers(rows.x.shape[1] + 1, self.width, bias, rng)))

    def _prepared(self, fit: Arrays, rows: Examples) -> Examples:
        inputs, line = _inputs(fit, rows.x)
        return Examples(inputs, self._target(fit, rows.y, line), rows.weights)

    def _trained(
        self, fit: Arrays, rows: Examples, held_out: Examples, schedule: Schedule, rng: Rng
    ) -> Arrays:
        prepared = self._prepared(fit, rows), self._prepared(fit, held_out)
        network = regress(from_arrays(under("network", fit)), self._loss(), *prepared, schedule, rng)
        return fit | prefixed("network", network)

    def improve(
        self, fit: Arrays, rows: Examples, validation: Examples, rng: Rng, rate: float = RATE
    ) -> Arrays:
        """Train the fit further."""
        schedule = Schedule(math.ceil(self.steps * _ROWS_PER_STEP / BATCH_ROWS), _SOAP_PER_RATE * rate)
        return self._trained(fit, rows, validation, schedule, rng)

    def _output_bias(self, fit: Arrays, rows: Examples) -> Array:
        return np.zeros(3)

    def _target(self, fit: Arrays, y: Array, line: Array) -> Array:
        return np.clip((y - line) / fit["unit"], -1e4, 1e4)

    def _loss(self) -> Loss:
        return mixture_loss

    def _mixture(self, fit: Arrays, x: Array) -> NormalMixture:
        inputs, line = _inputs(fit, x)
        logits, means, log_sds = np.split(outputs_at(under("network", fit), inputs).astype(float), 3, axis=-1)
        sds = np.exp(np.clip(log_sds, -LOG_SD_LIMIT, LOG_SD_LIMIT))
        log_weights = special.log_softmax(logits, axis=-1) if logits.shape[-1] > 1 else np.zeros_like(logits)
        return NormalMixture(log_weights, line + fit["unit"] * means, fit["unit"] * sds)


@dataclass(frozen=True, kw_only=True)
class Neural(Network):
    """y ~ N(m(x), σ(x)²), where one network gives log σ and m's departure from a line."""

    stackable: ClassVar[bool] = True

    def predict(self, fit: Arrays, x: Array) -> Normal:
        law = self._mixture(fit, x)
        return Normal(law.means, law.sds)


@dataclass(frozen=True, kw_only=True)
class NeuralMixture(Network):
    """y is a Gaussian mixture whose weights, means and sds follow x, for skewed shapes or many modes."""

    components: int = 8
    stackable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("components", self.components)

    def _output_bias(self, fit: Arrays, rows: Examples) -> Array:
        count = self.components
        if count == 1:
            return np.zeros(3)
        residuals = self._target(fit, rows.y, apply_base_line(fit, rows.x)[1])
        means = np.quantile(residuals, (np.arange(count) + 0.5) / count)
        return np.concatenate([np.zeros(count), means, np.full(count, -0.7)])

    def predict(self, fit: Arrays, x: Array) -> NormalMixture:
        return self._mixture(fit, x)


@dataclass(frozen=True, kw_only=True)
class NeuralClassifier(Network):
    """A network gives the probability of each class, for an integer with few values."""

    discrete: ClassVar[bool] = True

    def _output_bias(self, fit: Arrays, rows: Examples) -> Array:
        classes, counts = np.unique(rows.y, return_counts=True)
        fit["classes"] = classes[:, None]
        return np.log(counts / counts.sum())

    def _target(self, fit: Arrays, y: Array, line: Array) -> Array:
        return np.minimum(np.searchsorted(fit["classes"][:, 0], y), len(fit["classes"]) - 1)

    def _loss(self) -> Loss:
        return class_loss

    def predict(self, fit: Arrays, x: Array) -> Categorical:
        return Categorical(
            outputs_at(under("network", fit), _inputs(fit, x)[0]).astype(float), fit["classes"]
        )


def polished_fit(family: Network, fit: Arrays, rows: Examples, held_out: Examples, rng: Rng) -> Arrays:
    """Remove a fit's last small biases, on more rows than it was trained on.

    The steps are short, and the weights are averaged over most of them. Such an average is about as precise
    as the maximum of the likelihood (Polyak and Juditsky, 1992).
    """
    return family._trained(
        fit, rows, held_out, Schedule(2 * len(rows.x) // BATCH_ROWS, 1e-3, averaged=0.4), rng
    )
