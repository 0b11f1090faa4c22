"""A parameter outside a plate depends on all the members. This module learns features that pool them.

Members are independent, so the log likelihood's gradient and curvature are sums over members. A network
learns one member's terms, by finding from a small set of members which way the parameters were nudged. The
network's means over the plate, taken at a rough estimate, give a Newton step from that estimate. The result
is nearly sufficient (Le Cam's one-step estimator). The training sets have one size, however large the plate.
"""

from collections.abc import Sequence

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, join_rows
from lfgibbs_ray.auto.candidates import Candidates
from lfgibbs_ray.auto.design import unseen_simulations
from lfgibbs_ray.auto.expressions import (
    Column,
    Evaluator,
    Expression,
    evaluate,
    in_chunks,
    linear_sum,
    network_literal,
    per_simulation,
)
from lfgibbs_ray.auto.plan import planning_rows
from lfgibbs_ray.auto.selection import robust_line, select
from lfgibbs_ray.conditionals.calibration import pick_members
from lfgibbs_ray.conditionals.scaling import robust_scaling, squash
from lfgibbs_ray.learning.network import new_layers
from lfgibbs_ray.learning.regression import Examples, regress
from lfgibbs_ray.learning.training import Schedule
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.simulation.stored import Simulations

_SET, _MOST_SETS, _MOST_CELLS, _CHECKED_SETS = 24, 40_000, 20_000_000, 1000
_WIDTH, _BATCH_ROWS, _SCHEDULE = 32, 768, Schedule(steps=8000, learning_rate=2e-2)
_FEWEST_SIMULATIONS, _FEWEST_MEMBERS, _MOST_UNKNOWNS = 1000, 4, 6
_LARGEST_NUDGE = 0.7  # The unit is one prior sd.


def set_loss(outputs: Array, y: Array) -> tuple[Array, Array]:
    """Return the loss of each set, and its gradient.

    The loss is minus the log density of N(a / p, 1 / p), for a set's mean score a and mean information p − 1.
    """
    scores, roots = np.split(outputs, 2, axis=-1)
    precision = 1 + np.square(roots).mean(axis=1)
    mean = scores.mean(axis=1) / precision
    by_precision = y * y - mean * mean - 1 / precision
    gradient = [np.broadcast_to((mean - y)[:, None], scores.shape), by_precision[:, None] * roots]
    losses = 0.5 * (precision * np.square(y - mean) - np.log(precision)).sum(axis=1)
    return losses, np.concatenate(gradient, axis=-1) / outputs.shape[1]


def learned_pooling(
    simulations: Simulations,
    candidates: Candidates,
    unknown: Sequence[Column],
    generated: list[Expression],
    rng: Rng,
) -> list[Expression]:
    """Learn each plate's features for the `unknown` columns.

    Rough estimates come from the `generated` features.
    """
    graph, summaries = candidates.graph, set(simulations.schema.summaries)
    plates = [
        plate
        for plate in graph.plates.values()
        if plate.size >= _FEWEST_MEMBERS and summaries & set(plate.members)
    ]
    seen = np.flatnonzero(~unseen_simulations(simulations))
    if not (plates and unknown) or len(seen) < _FEWEST_SIMULATIONS:
        return []
    targets = [candidates.natural(("value", *column)) for column in unknown[:_MOST_UNKNOWNS]]
    some = simulations.take(seen[: planning_rows(graph)])
    x = per_simulation(graph, some, generated)
    estimates = [_rough_estimate(x, y, generated) for y in per_simulation(graph, some, targets).T]
    features = []
    for plate in plates:
        inputs = candidates.of_a_member(plate)
        sets = _sets(graph, simulations, seen, plate, [*inputs, *targets], rng)
        features += _newton_step(sets, plate, inputs, targets, estimates, rng)
    return features


def _rough_estimate(x: Array, y: Array, expressions: Sequence[Expression]) -> tuple[Expression, float]:
    """Return a line in the best of `expressions`, whose values are `x`, and that line's typical error."""
    chosen = select(x, y, np.ones(len(y)), 12, least_gain=0.005)[0] or [0]
    constant, slopes, error = robust_line(x[:, chosen], y)
    return linear_sum(constant, slopes, [expressions[i] for i in chosen]), error


def _sets(
    graph: Graph, simulations: Simulations, rows: Array, plate: Plate, expressions: list[Expression], rng: Rng
) -> Array:
    """Return sets of members, shaped (sets, members, expressions), in the simulations' order.

    A large plate gives several sets.
    """
    size = min(plate.size, _SET)
    most = min(_MOST_SETS, _MOST_CELLS // (size * len(expressions)))
    each = size * max(1, min(plate.size // size, most // len(rows)))

    def picked(chunk: Arrays) -> Arrays:
        evaluator = Evaluator(graph, chunk)
        simulation_index, members = pick_members(rng, evaluator.rows, plate.size, each)
        return {
            "x": evaluate(
                evaluator, expressions, plate.size, (simulation_index, rng.permuted(members, axis=1))
            )
        }

    x = simulations.map(lambda values: join_rows([picked(c) for c in in_chunks(graph, values)]), rows[:most])[
        "x"
    ]
    return x.reshape(-1, size, len(expressions))


def _nudged(z: Array, nudge: Array, copies: int, rng: Rng) -> Examples:
    """Nudge the parameters in the last columns of `z`. The response is the step back to the true values."""
    x = np.tile(z.astype(np.float32), (copies, 1, 1))
    true = x[:, 0, -len(nudge) :].copy()
    # The value is shrunk so that, under a Gaussian prior, it says nothing of its nudge by itself.
    near = (1 - nudge**2) * true + nudge * np.sqrt(1 - nudge**2) * rng.standard_normal(true.shape)
    x[..., -len(nudge) :] = near[:, None]
    return Examples(squash(x), np.clip((true - near) / nudge, -5, 5), np.ones(len(x)))


def _newton_step(
    sets: Array,
    plate: Plate,
    inputs: list[Expression],
    targets: list[Expression],
    estimates: Sequence[tuple[Expression, float]],
    rng: Rng,
) -> list[Expression]:
    """Train the network, and return each target's one-step estimate, step and log precision as features.

    `inputs` describe a member. `estimates` gives each target's rough estimate and its error.
    """
    count = len(targets)
    centre, spread = robust_scaling(sets[:, 0])
    z, share = np.clip((sets - centre) / spread, -1e3, 1e3), sets.shape[1] / plate.size
    errors = np.array([error for _, error in estimates]) / spread[-count:]
    # This is about the precision that one set allows.
    nudge = np.clip(errors / np.sqrt(share), 1e-3, _LARGEST_NUDGE)
    cut = min(_CHECKED_SETS, len(z) // 8)
    layers = new_layers(z.shape[-1], _WIDTH, np.repeat([0.0, 1.0], count), rng)
    examples = _nudged(z[cut:], nudge, max(1, min(_MOST_SETS // len(z), _MOST_CELLS // z.size)), rng)
    held_out = _nudged(z[:cut], nudge, 1, rng)
    network = regress(layers, set_loss, examples, held_out, _SCHEDULE, rng, _BATCH_ROWS // sets.shape[1])
    weights = network_literal(network | {"centre": centre, "unit": 1 / spread})
    outputs = ("network", weights, *inputs, *(estimate for estimate, _ in estimates))
    features: list[Expression] = []
    for index, (target, (estimate, _)) in enumerate(zip(targets, estimates, strict=True)):
        score, root = ("output", outputs, index), ("output", outputs, count + index)
        precision = linear_sum(share, [1], [("mean", ("product", root, root))])
        step = ("ratio", ("mean", score), precision)
        unit = nudge[index] * np.nan_to_num(spread[index - count], posinf=0)
        features += [
            ("named", "learned estimate", target, linear_sum(0, [1, unit], [estimate, step])),
            ("named", "learned step", target, step),
            ("named", "learned precision", target, ("log", precision)),
        ]
    return features
