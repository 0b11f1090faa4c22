"""Check that a model is the same for `lf.Rows` as for NumPyro, in each of its forms.

The two log densities are compared at a few points. A NumPyro form has variables of its own, so the Jacobian
of the map from those to the parameters is taken into account. What remains must be a constant.
"""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer import init_to_uniform
from numpyro.infer.util import constrain_fn, potential_energy

import lfgibbs_ray as lf
from benchmarks.aliases import Arrays
from benchmarks.mixing.models import MODELS
from benchmarks.mixing.numpyro_models import model_and_table


def _call(function: Any, values: dict[str, Any]) -> Any:
    if hasattr(function, "rvs"):
        return function
    return function(*(values[name] for name in inspect.signature(function).parameters))


def _log_prior(model: lf.Model, point: Arrays, table: Arrays) -> float:
    series = {name: plate for plate in model.plates for name in plate.first}
    total = 0.0
    for name, prior in model.priors.items():
        if name not in series:
            total += _call(prior, point).logpdf(point[name]).sum()
            continue
        # The only series here has one member for each row, and lies within one other plate.
        plate = series[name]
        (outer,) = (each for each in model.plates if each.name in plate.within)
        (last,) = plate.previous
        known = point | plate.covariates | _by_row(outer, point, table) | {last: np.roll(point[name], 1)}
        begins = table[outer.name] != np.roll(table[outer.name], 1)
        first, later = (_call(each, known).logpdf(point[name]) for each in (plate.first[name], prior))
        total += np.where(begins, first, later).sum()
    return total


def _by_row(plate: lf.Plate, point: Arrays, table: Arrays) -> Arrays:
    positions = [plate.labels.index(label) for label in table[plate.name]]
    return {name: point[name][positions] for name in plate.members}


def _log_likelihood(model: lf.Model, point: Arrays, table: Arrays) -> float:
    values: dict[str, Any] = {"rng": None, **table, **{name: point[name][None, None] for name in point}}
    for plate in model.plates:
        values |= {name: value[None] for name, value in _by_row(plate, point, table).items()}
    for name, function in model.derived.items():
        values[name] = _call(function, values)
    assert isinstance(model.simulator, lf.Rows)
    ((output, density),) = _call(model.simulator.function, values).items()
    return (density.logpmf if hasattr(density.dist, "pmf") else density.logpdf)(table[output]).sum()


def _free_variables(model: Callable[[], None]) -> dict[str, Any]:
    started = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_uniform)
    sites = handlers.trace(started).get_trace().items()
    return {
        name: site["value"] for name, site in sites if site["type"] == "sample" and not site["is_observed"]
    }


@jax.enable_x64()
def disagreement(name: str, form: str, data: Path | None, points: int = 4) -> float:
    """Return the range over the points of the difference in log density. It should be about 0."""
    (ours, table), (theirs, _) = MODELS[name](data, True), model_and_table(name, form, data)
    shapes = jax.eval_shape(lambda: _free_variables(theirs))
    origin, unravel = ravel_pytree({variable: np.zeros(value.shape) for variable, value in shapes.items()})

    def parameters(free: Any) -> dict[str, Any]:
        values = constrain_fn(theirs, (), {}, unravel(free), return_deterministic=True)
        return {parameter: values[parameter] for parameter in ours.priors}

    @jax.jit
    def evaluate(free: Any) -> tuple[Any, Any, Any]:
        jacobian = jax.jacfwd(lambda at: ravel_pytree(parameters(at))[0])(free)
        return parameters(free), -potential_energy(theirs, (), {}, unravel(free)), jacobian

    differences = []
    for free in np.random.default_rng(0).uniform(-0.5, 0.5, (points, len(origin))):
        point, log_density, jacobian = jax.tree.map(np.asarray, evaluate(free))
        expected = _log_prior(ours, point, table) + _log_likelihood(ours, point, table)
        differences.append(log_density - np.linalg.slogdet(jacobian)[1] - expected)
    return float(np.ptp(differences))
