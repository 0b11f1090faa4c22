"""The models of `models` again, for NumPyro's NUTS.

Each takes its table, and whether it is centred. In the non-centred form, an effect is a function of standard
normal variables, whose names end in `_z`. A plate has the name of the column that holds its labels.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import deterministic, sample

from benchmarks.aliases import Array, Arrays
from benchmarks.mixing import tables


def _plate(table: Arrays, name: str) -> Any:
    return numpyro.plate(name, len(np.unique(table[name])))


def _members(table: Arrays, name: str) -> Array:
    """Return the position in the plate of each row's member."""
    return np.unique(table[name], return_inverse=True)[1]


def _standard(name: str, *shape: int) -> Any:
    return sample(f"{name}_z", dist.Normal(jnp.zeros(shape)).to_event(len(shape)))


def _normal(name: str, mean: Any, sd: Any, centred: bool) -> Any:
    if centred:
        return sample(name, dist.Normal(mean, sd))
    return deterministic(name, mean + sd * sample(f"{name}_z", dist.Normal(jnp.zeros_like(mean + sd))))


def grouseticks(table: Arrays, centred: bool) -> None:
    beta = sample("beta", dist.Normal(jnp.zeros(6), 2))
    shape = sample("shape", dist.LogNormal(np.log(2), 1))
    spline = _normal("spline", jnp.zeros(8), sample("sd_spline", dist.HalfNormal(1)), centred)
    log_mean = jnp.dot(table["design"], beta) + jnp.dot(table["basis"], spline)
    for group in ("location", "brood"):
        sd = sample(f"sd_{group}", dist.HalfNormal(1))
        with _plate(table, group):
            log_mean += _normal(f"{group}_effect", 0, sd, centred)[_members(table, group)]
    sample("ticks", dist.NegativeBinomial2(jnp.exp(log_mean), shape), obs=table["ticks"])


def _growth_steps(table: Arrays, centred: bool) -> tuple[Any, Any, Any, Any]:
    """Return (shift, decay, sd, tau), where a chick's state is N(shift + decay * its last state, sd)."""
    mu = sample("mu", dist.Normal(6.5, 1))
    medians = {"spread": 0.5, "k": 0.05, "sigma": 0.04, "tau": 0.03}
    spread, k, sigma, tau = (sample(name, dist.LogNormal(np.log(at), 0.7)) for name, at in medians.items())
    with _plate(table, "chick"):
        limit = _normal("limit", mu, spread, centred)[_members(table, "chick")]
    first = np.diff(table["chick"], prepend=-1) != 0
    decay = jnp.where(first, 0, jnp.exp(-k * table["gap"]))
    sd = jnp.where(first, 0.03, sigma * jnp.sqrt((1 - decay**2) / (2 * k)))
    return jnp.where(first, 3.71, limit * (1 - decay)), decay, sd, tau


def chicks(table: Arrays, centred: bool) -> None:
    shift, decay, sd, tau = _growth_steps(table, centred)
    with _plate(table, "weighing"):
        if centred:
            state = sample("state", dist.ImproperUniform(dist.constraints.real, (), ()))
            numpyro.factor("steps", dist.Normal(shift + decay * jnp.roll(state, 1), sd).log_prob(state))
        else:
            inputs = (shift + sd * _standard("state"), decay)
            _, path = jax.lax.scan(lambda last, step: (step[0] + step[1] * last,) * 2, 0.0, inputs)
            state = deterministic("state", path)
        sample("log_weight", dist.Normal(state, tau), obs=table["log_weight"])


def chicks_by_errors(table: Arrays) -> None:
    """A third form, for the reference alone, in which the standardised errors of weighing are the unknowns.

    The errors are far smaller than the steps, so both of the usual forms mix slowly in `tau`.
    """
    shift, decay, sd, tau = _growth_steps(table, centred=True)
    with _plate(table, "weighing"):
        state = deterministic("state", table["log_weight"] + tau * _standard("state"))
        numpyro.factor("steps", dist.Normal(shift + decay * jnp.roll(state, 1), sd).log_prob(state))


def sleepstudy(table: Arrays, centred: bool) -> None:
    mean = jnp.array([sample("mu_intercept", dist.Normal(300, 100)), sample("mu_slope", dist.Normal(0, 20))])
    sd_intercept = sample("sd_intercept", dist.HalfNormal(50))
    sd_slope = sample("sd_slope", dist.HalfNormal(10))
    rho = sample("rho", dist.Uniform(-1, 1))
    sigma = sample("sigma", dist.HalfNormal(50))
    root = jnp.array([[sd_intercept, 0], [rho * sd_slope, jnp.sqrt(1 - rho**2) * sd_slope]])
    with _plate(table, "subject"):
        if centred:
            line = sample("line", dist.MultivariateNormal(mean, scale_tril=root))
        else:
            line = deterministic("line", mean + _standard("line", 2) @ root.T)
    intercept, slope = line[_members(table, "subject")].T
    sample("reaction", dist.Normal(intercept + slope * table["days"], sigma), obs=table["reaction"])


def horseshoe(table: Arrays, centred: bool) -> None:
    intercept = sample("intercept", dist.Normal(0, 2))
    sigma = sample("sigma", dist.HalfNormal(2))
    tau = sample("tau", dist.HalfCauchy(1))
    local = sample("local", dist.HalfCauchy(jnp.ones(50)))
    beta = _normal("beta", 0, tau * local, centred)
    sample("progress", dist.Normal(intercept + jnp.dot(table["x"], beta), sigma), obs=table["progress"])


def gaussian_process(table: Arrays, centred: bool) -> None:
    level = sample("level", dist.Normal(0, 3))
    amplitude = sample("amplitude", dist.HalfNormal(1))
    length = sample("length", dist.LogNormal(np.log(5), 1))
    distances = np.subtract.outer(table["period"], table["period"])
    root = amplitude * jnp.linalg.cholesky(jnp.exp(-0.5 * (distances / length) ** 2) + 1e-6 * jnp.eye(50))
    if centred:
        curve = sample("curve", dist.MultivariateNormal(jnp.zeros(50), scale_tril=root))
    else:
        curve = deterministic("curve", root @ _standard("curve", 50))
    sample("count", dist.Poisson(jnp.exp(level + curve)), obs=table["count"])


def car(table: Arrays, centred: bool) -> None:
    intercept = sample("intercept", dist.Normal(0, 2))
    slope = sample("slope", dist.Normal(0, 1))
    scale = sample("scale", dist.HalfNormal(1))
    dependence = sample("dependence", dist.Uniform(0, 1))
    # One eigendecomposition serves every dependence, so neither form factorises a matrix as it runs.
    roots = np.sqrt(table["neighbours"].sum(axis=1))
    eigenvalues, eigenvectors = np.linalg.eigh(table["neighbours"] / np.outer(roots, roots))
    sds = scale / jnp.sqrt(1 - dependence * eigenvalues)
    if centred:
        spatial = sample("spatial", dist.ImproperUniform(dist.constraints.real, (), roots.shape))
        numpyro.factor("autoregression", dist.Normal(0, sds).log_prob((spatial * roots) @ eigenvectors))
    else:
        spatial = deterministic("spatial", jnp.dot(eigenvectors, sds * _standard("spatial", 100)) / roots)
    risk = jnp.exp(intercept + slope * table["nonwhite"] + spatial)
    sample("deaths", dist.Poisson(risk * table["expected"]), obs=table["deaths"])


def item_response(table: Arrays, centred: bool) -> None:
    mu_difficulty = sample("mu_difficulty", dist.Normal(0, 3))
    sd_difficulty = sample("sd_difficulty", dist.HalfNormal(2))
    mu = sample("mu_discrimination", dist.Normal(0, 1))
    sd = sample("sd_discrimination", dist.HalfNormal(1))
    with _plate(table, "person"):
        ability = sample("ability", dist.Normal(0, 1))
    with _plate(table, "item"):
        difficulty = _normal("difficulty", mu_difficulty, sd_difficulty, centred)
        if centred:
            discrimination = sample("discrimination", dist.LogNormal(mu, sd))
        else:
            discrimination = deterministic("discrimination", jnp.exp(mu + sd * _standard("discrimination")))
    person, item = _members(table, "person"), _members(table, "item")
    log_odds = discrimination[item] * (ability[person] - difficulty[item])
    sample("agreed", dist.Bernoulli(logits=log_odds), obs=table["agreed"])


def schools(table: Arrays, centred: bool) -> None:
    mu = sample("mu", dist.Normal(0, 5))
    tau = sample("tau", dist.HalfNormal(5))
    theta = _normal("theta", mu + jnp.zeros(8), tau, centred)
    sample("estimate", dist.Normal(theta, table["error"]), obs=table["estimate"])


def ridge(table: Arrays, centred: bool) -> None:
    intercept = sample("intercept", dist.Normal(0, 2.5))
    beta = _normal("beta", jnp.zeros(30), sample("scale", dist.HalfNormal(2)), centred)
    sample("benign", dist.Bernoulli(logits=intercept + jnp.dot(table["x"], beta)), obs=table["benign"])


def _group_effect(
    table: Arrays, plate: str, name: str, mu: tuple[str, Any], sd: tuple[str, Any], centred: bool
) -> Any:
    """Return each row's value of a normal effect. `mu` and `sd` are each a name and a prior."""
    mean, spread = sample(*mu), sample(*sd)
    with _plate(table, plate):
        return _normal(name, mean, spread, centred)[_members(table, plate)]


def student(table: Arrays, centred: bool) -> None:
    effect = partial(_group_effect, table, "child", centred=centred)
    level = effect("level", ("mu_level", dist.Normal(25, 10)), ("sd_level", dist.HalfNormal(5)))
    slope = effect("slope", ("mu_slope", dist.Normal(0, 2)), ("sd_slope", dist.HalfNormal(1)))
    level += sample("girl_level", dist.Normal(0, 5)) * table["girl"]
    slope += sample("girl_slope", dist.Normal(0, 1)) * table["girl"]
    sigma = sample("sigma", dist.HalfNormal(5))
    nu = sample("nu", dist.Gamma(2, 0.1))
    sample("distance", dist.StudentT(nu, level + slope * table["years"], sigma), obs=table["distance"])


def theophylline(table: Arrays, centred: bool) -> None:
    effect = partial(_group_effect, table, "subject", centred=centred)
    ka, clearance, volume = (
        jnp.exp(effect(f"log_{name}", (f"mu_{name}", dist.Normal(at, 1)), (f"sd_{name}", dist.HalfNormal(1))))
        for name, at in {"ka": 0, "cl": -3, "v": -1}.items()
    )
    sigma = sample("sigma", dist.HalfNormal(2))
    ke, hours = clearance / volume, table["hours"]
    mean = ka / (ka - ke) * (jnp.exp(-ke * hours) - jnp.exp(-ka * hours)) * table["dose"] / volume
    sample("concentration", dist.Normal(mean, sigma), obs=table["concentration"])


def orange(table: Arrays, centred: bool) -> None:
    effect = partial(_group_effect, table, "tree", centred=centred)
    final = effect("final", ("mu_final", dist.Normal(200, 100)), ("sd_final", dist.HalfNormal(50)))
    midpoint = effect(
        "midpoint", ("mu_midpoint", dist.Normal(700, 300)), ("sd_midpoint", dist.HalfNormal(100))
    )
    duration = sample("duration", dist.LogNormal(np.log(300), 1))
    sigma = sample("sigma", dist.HalfNormal(20))
    mean = final * jax.nn.sigmoid((table["age"] - midpoint) / duration)
    sample("girth", dist.Normal(mean, sigma), obs=table["girth"])


_TABLES: dict[Callable[[Arrays, bool], None], Callable[[Path | None], Arrays]] = {
    grouseticks: tables.grouseticks,
    chicks: tables.chicks,
    sleepstudy: tables.sleepstudy,
    horseshoe: tables.diabetes,
    gaussian_process: tables.discoveries,
    car: tables.sids,
    item_response: tables.aggression,
    schools: tables.schools,
    ridge: tables.tumours,
    student: tables.orthodont,
    theophylline: tables.theophylline,
    orange: tables.orange,
}


def model_and_table(name: str, form: str, data: Path | None) -> tuple[Callable[[], None], Arrays]:
    """`form` is "centred" or "non-centred", or for the chicks "by-errors"."""
    model = next(model for model in _TABLES if model.__name__ == name)
    table = _TABLES[model](data)
    if (name, form) == ("chicks", "by-errors"):
        return partial(chicks_by_errors, table), table
    return partial(model, table, {"centred": True, "non-centred": False}[form]), table
