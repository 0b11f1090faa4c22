"""A curve or a series has too many values for a regression, so this module learns summaries of it.

Principal components describe the curve, and autocorrelations its linear memory. A convolutional network finds
what those miss: it reads each value with the values just before, and its outputs are averaged along the
series. One network is trained to predict the parameters, and a second to predict what the first left.
"""

import numpy as np
from scipy import stats

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.auto.expressions import Expression, linear_sum, network_literal
from lfgibbs_ray.auto.selection import normal_scores
from lfgibbs_ray.conditionals.convolution import convolved, windows
from lfgibbs_ray.conditionals.scaling import least_squares, linear_predictor, robust_scaling
from lfgibbs_ray.learning.comparison import is_better
from lfgibbs_ray.learning.network import new_layers
from lfgibbs_ray.learning.regression import Examples, regress
from lfgibbs_ray.learning.training import Schedule

_MOST_COMPONENTS, _MOST_TARGETS, _MOST_DECOMPOSED = 12, 8, 5000
_NETWORKS, _WIDTH, _BATCH_WINDOWS = 2, 24, 900
_EPOCHS, _FEWEST_STEPS, _MOST_STEPS, _LEARNING_RATE = 12, 300, 1900, 1e-2
_FEWEST_SERIES, _MOST_WINDOWS, _WINDOWS_PER_SERIES = 200, 1_000_000, 256
_LAGS, _SHORTEST = 3, 16  # A regression takes a shorter series as it is.
_LEAST_GAIN = 0.03  # The gain is in held-out log density of the parameters.


def loggable(x: Array) -> bool:
    return bool(x.min() > 0 and (x != np.rint(x)).any())


def _components(x: Array) -> tuple[Array, Array, float]:
    """Return the centre, the principal axes that stand out from the noise, and the residuals' kurtosis."""
    from sklearn.utils.extmath import randomized_svd

    centre = np.median(x, axis=0)
    sizes = np.linalg.norm(x - centre, axis=1, keepdims=True)
    tamed = (x - centre) / np.maximum(sizes, np.median(sizes) + 1e-300)
    most = min(_MOST_COMPONENTS, x.shape[1] // 2)
    _, roots, axes = randomized_svd(tamed, most, random_state=0)
    noise = (np.square(tamed).sum() - np.square(roots).sum()) / (x.shape[1] - most)
    # The Marchenko-Pastur edge is the largest eigenvalue that noise alone would give.
    axes = axes[np.square(roots) > 1.2 * noise * (1 + np.sqrt(x.shape[1] / len(x))) ** 2]
    left = tamed - tamed @ axes.T @ axes
    left /= np.linalg.norm(left, axis=1, keepdims=True) + 1e-300
    return centre, axes, float(np.nan_to_num(stats.kurtosis(left, axis=None)))


def series_loss(outputs: Array, y: Array) -> tuple[Array, Array]:
    """Return the loss of each series, and its gradient.

    The loss is minus the log density of Gaussians whose means and log sds are the outputs' means along the
    series.
    """
    mean, log_sd = np.split(outputs.mean(axis=1), 2, axis=-1)
    precision = np.exp(-np.clip(log_sd, -6, 6))
    z = (y - mean) * precision
    gradient = np.concatenate([-z * precision, 1 - z * z], axis=-1) / outputs.shape[1]
    return (0.5 * z * z + log_sd).sum(axis=1), np.repeat(gradient[:, None], outputs.shape[1], axis=1)


def _trained(series: Array, context: Array, targets: Array, rng: Rng) -> tuple[str, Array] | None:
    """Return a network and its outputs, or None if a line in the `context` predicts `targets` as well."""
    centre, spread = robust_scaling(context)
    scaling = {"centre": centre, "unit": 1 / spread}
    tamed = np.clip((context - centre) / spread, -8, 8)
    left = targets - linear_predictor(least_squares(tamed, targets, np.ones(len(tamed))), tamed)
    left /= left.std(axis=0) + 1e-300
    kept = np.sort(rng.permutation(series.shape[1])[:_WINDOWS_PER_SERIES])
    step = max(_MOST_WINDOWS // 10 // series.shape[1], 1)
    parts = (slice(start, start + step) for start in range(0, len(series), step))
    x = np.concatenate([windows(scaling, series[part], context[part])[:, kept] for part in parts])
    rows, cut, size = (
        Examples(x, left, np.ones(len(x))),
        min(len(x) // 6, 500),
        max(_BATCH_WINDOWS // len(kept), 12),
    )
    layers = new_layers(x.shape[-1], _WIDTH, np.zeros(2 * left.shape[1]), rng)
    steps = int(np.clip(_EPOCHS * len(x) // size, _FEWEST_STEPS, _MOST_STEPS))
    network = scaling | regress(
        layers, series_loss, rows[cut:], rows[:cut], Schedule(steps, _LEARNING_RATE), rng, size
    )
    outputs = convolved(network, series, context)
    scores = -series_loss(outputs[:cut, None], left[:cut])[0]
    if not is_better(scores, -0.5 * np.square(left[:cut]).sum(axis=1), errors=0, least=_LEAST_GAIN):
        return None
    return network_literal(network), outputs


def _learned(
    raw: Expression, run: Expression, series: Array, context: dict[Expression, Array], parameters: Array
) -> list[Expression]:
    """Return the networks' outputs as features. `context` maps the features known so far to their values."""
    rng, most = np.random.default_rng(0), _MOST_WINDOWS // min(series.shape[1], _WINDOWS_PER_SERIES)
    targets = normal_scores(parameters[:most, :: -(-parameters.shape[1] // _MOST_TARGETS)])
    context, features = {feature: value[:most] for feature, value in context.items()}, list[Expression]()
    for _ in range(_NETWORKS if len(series) >= _FEWEST_SERIES and series.shape[1] > _SHORTEST else 0):
        if not (found := _trained(series[:most], np.column_stack(list(context.values())), targets, rng)):
            break
        network = ("convolution", found[0], run, *context)
        for index, output in enumerate(found[1].T):
            features.append(
                ("named", f"learned summary {len(features) + 1}", raw, ("output", network, index))
            )
            context |= {features[-1]: output} if index < targets.shape[1] else {}
    return features


def _linear_memory(raw: Expression, run: Expression, series: Array) -> dict[Expression, Array]:
    """Return the autocorrelations. Where they are sufficient, a network would only add noise."""
    found, size = {}, series.shape[1]
    for lag in range(1, min(_LAGS, size - 3) + 1):
        spans = (lag, size), (0, size - lag)
        parts = [(*raw[:2], *span, 1) for span in spans]
        late, early = (series[:, slice(*span)] for span in spans)
        covariance = ((late - late.mean(axis=1, keepdims=True)) * early).mean(axis=1)
        correlation = covariance / (late.std(axis=1) * early.std(axis=1) + 1e-300)
        scaled = (part if run == raw else (run[0], part, *run[2:]) for part in parts)
        found["correlation", *scaled] = np.arctanh(np.clip(np.nan_to_num(correlation), -1, 1) * (1 - 1e-12))
    return found


def series_features(raw: Expression, x: Array, parameters: Array) -> list[Expression]:
    """Return the features of the run of elements `raw`, whose simulated values are `x`."""
    size, counts = x.shape[1], bool(x.min() >= 0 and (x == np.rint(x)).all())
    scales = {raw: x}
    if counts or loggable(x):
        scales |= {("asinh", raw, 0.0, 1.0): np.arcsinh(x)} if counts else {("log", raw): np.log(x)}
    found = {run: _components(values[:_MOST_DECOMPOSED]) for run, values in scales.items()}
    run = min(found, key=lambda run: found[run][2])  # Take the scale on which the noise is most even.
    series, (centre, axes, _) = scales[run], found[run]
    basis, gaps = tuple(map(tuple, axes.tolist())), series - centre
    components: list[Expression] = [("component", run, axis, number) for number, axis in enumerate(basis, 1)]
    sizes: dict[Expression, Array] = {
        ("remainder", run, tuple(centre.tolist()), basis): np.linalg.norm(
            gaps - gaps @ axes.T @ axes, axis=1
        ),
        ("deviation", run): series.std(axis=1),
    }
    features = [*components, *sizes, ("average", run)]
    if run[0] == "asinh":
        # A log-linear model has its axes on the log scale, but its sufficient statistics on the counts'.
        total = linear_sum(1 / size, [1], [("average", raw)])
        features += [total, *(("ratio", ("component", raw, *rest), total) for _, _, *rest in components)]
    context = dict(zip(components, axes @ series.T, strict=True)) | {("average", run): series.mean(axis=1)}
    context |= {("log", feature): np.log(np.maximum(value, 1e-150)) for feature, value in sizes.items()}
    memory = _linear_memory(raw, run, series)
    return [*features, *memory, *_learned(raw, run, series, context | memory, parameters)]
