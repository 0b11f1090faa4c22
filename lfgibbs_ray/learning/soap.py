"""Every network is trained by SOAP (Vyas and others, 2024), whose step this module takes.

SOAP is Adam in the eigenbases of G Gᵀ and Gᵀ G, averaged over steps, where G is one matrix's gradient. Inputs
that are nearly collinear, as parameters and summaries often are, then do not slow the training. It needs to
know nothing of a network but that its weights are matrices.
"""

from typing import NamedTuple

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.learning.network import Layers, blend
from lfgibbs_ray.numerics.compiling import compiled
from lfgibbs_ray.numerics.elementary import OPTIONS, F

# Only a gradient this many times the typical size is clipped, since clipping all would bias the fit.
_SPIKE = 4


class Moments(NamedTuple):
    """These are the running means that SOAP keeps for one matrix, and the two bases that it works in."""

    momentum: Array
    squares: Array  # This is the mean squared gradient, in the bases.
    average: Array  # This is the mean of the weights, which is steadier than the latest ones.
    left_covariance: Array
    right_covariance: Array
    left: Array
    right: Array

    @classmethod
    def of(cls, layer: Array) -> "Moments":
        left, right = (np.eye(size, dtype=F) for size in layer.shape)
        return cls(0 * layer, 0 * layer, layer.copy(), 0 * left, 0 * right, left, right)

    def renew_bases(self) -> None:
        for basis, covariance in ((self.left, self.left_covariance), (self.right, self.right_covariance)):
            basis[...] = np.linalg.eigh(covariance.astype(float))[1]


@compiled(**OPTIONS)
def _move(
    layer: Array,
    gradient: Array,
    moments: Moments,
    step: int,
    learning_rate: float,
    decay: float,
    averaged: int,
) -> None:
    blend(moments.left_covariance, 0.98, np.dot(gradient, gradient.T), 0.02)
    blend(moments.right_covariance, 0.98, np.dot(gradient.T, gradient), 0.02)
    blend(moments.momentum, 0.9, gradient, 0.1)
    turned = np.dot(np.dot(moments.left.T, gradient), moments.right)
    direction = np.dot(np.dot(moments.left.T, moments.momentum), moments.right)
    new_share, total = F(max(0.02, 1 / step)), 0.0
    for j in range(len(layer)):
        for i in range(layer.shape[1]):
            square = turned[j, i] * turned[j, i] + F(1e-24)
            moments.squares[j, i] += new_share * (square - moments.squares[j, i])
            turned[j, i] = np.sqrt(moments.squares[j, i])
            total += turned[j, i]
    for j in range(len(layer)):
        for i in range(layer.shape[1]):
            direction[j, i] /= turned[j, i] + F(1e-3 * total / layer.size)
    for j in range(len(layer)):
        for i in range(layer.shape[1] - 1):  # The last column is a bias, which does not decay.
            layer[j, i] *= F(1 - decay * learning_rate)
    blend(layer, 1.0, np.dot(np.dot(moments.left, direction), moments.right.T), learning_rate)
    latest = max(1 / averaged, 1 / step)
    blend(moments.average, 1 - latest, layer, latest)


@compiled(nogil=True, **OPTIONS)
def ascend(
    layers: Layers,
    gradients: Layers,
    moments: tuple[Moments, ...],
    step: int,
    learning_rate: float,
    decay: float,
    averaged: int,
    typical_size: float,
) -> float:
    """Move the layers up the gradients, and set the gradients to zero. Return their new typical size.

    `step` counts from 1. The weights are averaged over about the last `averaged` steps.
    """
    squares = 0.0
    for gradient in gradients:
        for value in gradient.flat:
            squares += value * value
    size = np.sqrt(squares)
    if np.isfinite(size):
        shrink = min(1.0, _SPIKE * typical_size / (size + 1e-30))
        typical_size = min(typical_size, _SPIKE * size + 1e-6)
        typical_size += 0.05 * (shrink * size - typical_size)
        for index, layer in enumerate(layers):
            if layer.size > 0:
                blend(gradients[index], shrink, gradients[index], 0.0)
                _move(layer, gradients[index], moments[index], step, learning_rate, decay, averaged)
    for gradient in gradients:
        gradient.fill(0)
    return typical_size
