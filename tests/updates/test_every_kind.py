"""One harness for every kind of update and kernel: right, it gives the exact posterior, and spoilt, it does
not.

A new kind of update adds an entry to KINDS. Its model is level ~ N(mu, 1) and y ~ N(level, 1), in three
groups, unless it says otherwise. A new kernel adds an entry to KERNELS.
"""

import importlib
import pickle
import pkgutil
import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from internals.updates import (
    AbcPassUpdate,
    BlockUpdate,
    CollapsedUpdate,
    ExactUpdate,
    PriorOnlyUpdate,
    RegressionUpdate,
    RowLikelihood,
    RowUpdate,
    StatefulUpdate,
)
from scipy import stats
from toys import Y, errors, gaussian_posterior, group_model, group_posterior, grouped

import lfgibbs_ray as lf
from lfgibbs_ray.arrays import flat_rows, row_count, take_rows
from lfgibbs_ray.density.terms import Target, Term
from lfgibbs_ray.kernels import drift, geometry, members, saving
from lfgibbs_ray.kernels.base import Kernel
from lfgibbs_ray.kernels.gaussian import Gaussian
from lfgibbs_ray.kernels.gibbs import MetropolisWithinGibbs
from lfgibbs_ray.kernels.integers import IntegerKernel
from lfgibbs_ray.kernels.outer import HyperparameterKernel, OuterKernel
from lfgibbs_ray.kernels.position import Position
from lfgibbs_ray.model.coordinates import Levels
from lfgibbs_ray.updates.protocols import Declaration, Update

pytestmark = pytest.mark.usefixtures("inline")
LIMIT = 4  # standard errors
ROWS = 10_000
PAGE = (Path(__file__).parents[2] / "docs/architecture.md").read_text(encoding="utf-8")
exec(
    re.search(r"```py\n(from dataclasses.*?class Metropolis.*?)```", PAGE, re.DOTALL)[1],
    DOCS := {"__name__": __name__},
)


@dataclass
class Kind:
    """`spoilt` is other `updates`, or a function that spoils the package's own through a monkeypatch."""

    covers: type | None
    right: object
    spoilt: object
    plan: str  # It shows that the run used this kind.
    rows: float = np.inf  # that a fit learns from
    sizes: dict = field(default_factory=dict)
    model: Callable = group_model
    observed: dict = field(default_factory=Y.copy)
    posterior: tuple = group_posterior(Y["y"])


def exact(weight):
    return [lf.Exact("level", lambda rng, mu, y: rng.normal(mu + weight * (y - mu), np.sqrt(0.5)))]


def abc_pass(tolerance):
    return [lf.AbcPass("level", ["y"], tolerance=tolerance, proposal=1.0)]


def custom(features):
    def step(rng, state, observed, conditionals):
        level = conditionals["level"].draw(rng, mu=state["mu"], y=observed["y"])
        return {"mu": rng.normal(level.sum(axis=1) / 4, 0.5), "level": level}

    return lf.CustomSweep(
        start=lambda rng, observed, conditionals: {"mu": observed["y"].mean(axis=1)},
        step=step,
        record=dict,
        dims={"mu": [], "level": ["group"]},
        coords={"group": range(3)},
        regressions={"level": lf.Regression("level", features)},
    )


def metropolis(sd, declaration=DOCS["Metropolis"]):
    """With lf.Rows, each group has one row, so the same likelihood serves."""
    return [declaration("level", lambda level, y: -0.5 * ((y - level) / sd) ** 2)]


@dataclass(frozen=True)
class Tuned:
    log_step_size: np.ndarray


class TunedMetropolisUpdate(StatefulUpdate, DOCS["MetropolisUpdate"]):
    """It starts with steps that are far too short, so it fails unless its state is kept."""

    def init(self, rng, values, context):
        return Tuned(np.full(values[self.name].shape, -6.0))

    def move(self, rng, values, state, context):
        old = values[self.name]
        new = rng.normal(old, np.exp(state.log_step_size))
        ratio = self._log_density(values | {self.name: new}) - self._log_density(values)
        accepted = np.log(rng.random(old.shape)) < ratio
        if context.sweeps < context.warmup:
            state = Tuned(state.log_step_size + 0.4 * (accepted - 0.44))
        return {self.name: np.where(accepted, new, old)}, state

    def restore(self, arrays, values, context):
        return Tuned(**arrays)


class TunedMetropolis(DOCS["Metropolis"]):
    def build(self, graph, schema, example):
        return TunedMetropolisUpdate(graph, self.parameter, super().build(graph, schema, example).likelihood)


def misreading(update, name):
    """Spoil an update, by showing it twice the value of `name`."""

    def spoilt(self, rng, values, context, step=update.step):
        return step(self, rng, values | {name: 2 * values[name]}, context)

    return lambda monkeypatch: monkeypatch.setattr(update, "step", spoilt)


def counting_rows_thrice(monkeypatch, density=RowLikelihood.__call__):
    monkeypatch.setattr(RowLikelihood, "__call__", lambda *arguments: 3 * density(*arguments))


def group_table():
    priors = {"mu": stats.norm(0, 1), "level": lambda mu: stats.norm(mu, 1)}
    rows = lf.Rows(grouped, {"group": range(3), **Y}, ["y"])
    return lf.Model(priors, rows, [lf.Plate("group", 3, ["level"])])


def replicated():
    """Eight raw values of one level, which a run reads as rows."""
    priors = {"mu": stats.norm(0, 1), "level": lambda mu: stats.norm(mu, 1)}
    return lf.Model(priors, lambda rng, level: {"y": rng.normal(level[:, None], 2, (len(level), 8))})


def shifted():
    """The simulator takes `mu` too, so it is learned, with the levels integrated out."""
    priors = {"mu": stats.norm(0, 1), "level": stats.norm(0, 1)}
    plate = lf.Plate("group", 3, ["level", "y"])
    return lf.Model(priors, lambda rng, mu, level: {"y": rng.normal(mu[:, None] + level, 0.3)}, [plate])


def two_sums():
    priors = {"a": stats.norm(0, 1), "b": stats.norm(0, 1)}
    return lf.Model(priors, lambda rng, a, b: {"y": rng.normal(a + b, 0.5)})


def tuned_metropolis(sd):
    """It updates `mu`, whose likelihood is the prior of `level`, and leaves `level` to the row density."""
    return [TunedMetropolis("mu", lambda mu, level: -0.5 * ((level - mu) / sd) ** 2)]


VALUES = np.array([4.1, 0.6, 3.3, -1.0, 2.8, 0.2, 1.4, 3.1])
RANDOM_WALK = {"warmup": 60, "draws": 150}
LEARNED = {"simulations": 2000, "rounds": 1, "chains": 40, "block_size": 40, "warmup": 10, "draws": 30}
BY_ROWS = {"simulations": 3000, "rounds": 1, "chains": 24, "block_size": 24, "draws": 40}
TABLE = {"plan": "learned density", "rows": 1000, "sizes": BY_ROWS, "model": group_table}
RAW_VALUES = {
    "plan": "learned density of each element",
    "rows": 1000,
    "sizes": BY_ROWS | {"simulations": 1000, "rounds": None},
    "model": replicated,
    "observed": {"y": VALUES},
    "posterior": gaussian_posterior(np.array([[1, 1], [1, 2]]), np.tile([0, 1], (8, 1)), 4, VALUES),
}
KINDS = {
    "exact": Kind(ExactUpdate, exact(0.5), exact(0.7), "level: exact"),
    "regression": Kind(
        RegressionUpdate,
        [lf.Regression("level", ["mu", "y"])],
        [lf.Regression("level", ["y"])],
        "level: ",
        ROWS,
    ),
    "abc_pass": Kind(
        AbcPassUpdate, abc_pass(0.2), abc_pass(3.0), "level: ABC", sizes={"warmup": 300, "draws": 300}
    ),
    "prior_only": Kind(
        PriorOnlyUpdate, exact(0.5), misreading(PriorOnlyUpdate, "level"), "mu: prior densities"
    ),
    "custom_sweep": Kind(None, custom(["mu", "y"]), custom(["y"]), "custom sweep", ROWS),
    "block": Kind(
        BlockUpdate,
        [lf.Regression(["a", "b"])],
        misreading(BlockUpdate, "y"),
        "joint draw of 2",
        2000,
        LEARNED,
        two_sums,
        {"y": 1.5},
        gaussian_posterior(np.eye(2), np.ones((1, 2)), 0.25, [1.5]),
    ),
    "collapsed": Kind(
        CollapsedUpdate,
        None,
        misreading(CollapsedUpdate, "y"),
        "integrated out",
        2000,
        LEARNED,
        shifted,
        posterior=gaussian_posterior(np.eye(4), np.column_stack([np.ones(3), np.eye(3)]), 0.09, Y["y"]),
    ),
    "rows": Kind(RowUpdate, None, counting_rows_thrice, **TABLE),
    "raw_values": Kind(RowUpdate, None, counting_rows_thrice, **RAW_VALUES),
    "docs": Kind(None, metropolis(1), metropolis(2), "level: Metropolis", sizes=RANDOM_WALK),
    "docs_beside_rows": Kind(None, metropolis(1), metropolis(2), **TABLE | {"sizes": BY_ROWS | RANDOM_WALK}),
    "tuned_beside_raw_values": Kind(
        StatefulUpdate,
        tuned_metropolis(1),
        tuned_metropolis(3),
        **RAW_VALUES | {"sizes": RAW_VALUES["sizes"] | RANDOM_WALK},
    ),
}


def sample(kind, updates, store, **changes):
    sizes = {"chains": 100, "block_size": 100, "draws": 80, "warmup": 30, "simulations": ROWS} | kind.sizes
    return lf.sample(
        kind.model(), kind.observed, updates=updates, store=store, progress=False, **sizes | changes
    )


def error(run, kind):
    """Return the worst error, in standard errors. With few effective draws any answer would pass."""
    assert kind.plan in run.plan and run.summary()["ess"].min() > 200
    return errors(run.summary(), *kind.posterior, kind.rows)


@pytest.fixture(scope="module")
def short_run(tmp_path_factory):
    """It copies the store of a short run of the right updates, so that their fits are made only once."""

    @cache
    def store(name):
        sample(KINDS[name], KINDS[name].right, folder := tmp_path_factory.mktemp(name), draws=10)
        return folder

    def copy(name, folder, *, with_chains):
        shutil.copytree(store(name), folder)
        if not with_chains:
            shutil.rmtree(folder / "checkpoints")
        return folder

    return copy


@pytest.mark.parametrize("name", KINDS)
def test_a_right_update_gives_the_exact_posterior_and_resumes_to_the_same_draws(name, short_run, tmp_path):
    kind = KINDS[name]
    run = sample(kind, kind.right, short_run(name, tmp_path / "whole", with_chains=False))
    resumed = sample(kind, kind.right, short_run(name, tmp_path / "resumed", with_chains=True), draws=20)
    assert resumed.posterior.equals(run.posterior.isel(draw=slice(20)))
    assert error(run, kind) < LIMIT


@pytest.mark.parametrize("name", KINDS)
def test_a_spoilt_update_does_not(name, short_run, tmp_path, monkeypatch):
    kind, store = KINDS[name], tmp_path / "store"
    if patched := callable(kind.spoilt):
        short_run(name, store, with_chains=False)
        kind.spoilt(monkeypatch)
    assert error(sample(kind, kind.right if patched else kind.spoilt, store), kind) > LIMIT


def descendants(base):
    """Return the package's classes that descend from `base` and that take a step themselves."""
    for package in ("auto", "kernels", "updates"):
        path = importlib.import_module(f"lfgibbs_ray.{package}").__path__
        for module in pkgutil.walk_packages(path, f"lfgibbs_ray.{package}."):
            importlib.import_module(module.name)
    found, waiting = set(), [base]
    while waiting:
        found.update(children := waiting.pop().__subclasses__())
        waiting += children
    return {
        kind for kind in found if kind.__module__.startswith("lfgibbs_ray.") and kind.step is not base.step
    }


def test_every_kind_is_in_the_harness():
    public = [getattr(lf, name) for name in lf.__all__]
    declared = {
        type(update) for kind in KINDS.values() if isinstance(kind.right, list) for update in kind.right
    }
    assert {kind for kind in public if isinstance(kind, type) and issubclass(kind, Declaration)} <= declared
    assert descendants(Update) == {kind.covers for kind in KINDS.values()} - {None}
    assert descendants(Kernel) == set(KERNELS)


class Undeclared(DOCS["Metropolis"]):
    """Its update has a learner, but it does not say that it needs simulations."""

    def build(self, graph, schema, example):
        update = super().build(graph, schema, example)
        update.__class__ = type("Learning", (type(update),), {"learners": ["a learner"]})
        return update


@pytest.mark.parametrize(
    ("updates", "message"),
    [
        ([lf.Regression("level")], "Regression needs simulations of a whole data set"),
        (abc_pass(0.2), "AbcPass needs simulations of a whole data set"),
        ([replace(abc_pass(0.2)[0], proposal=lambda mu: stats.norm(mu))], "AbcPass needs simulations"),
        (custom(["y"]), "CustomSweep needs simulations of a whole data set"),
        (metropolis(1, Undeclared), "level learns from simulations of a whole data set"),
    ],
)
def test_rows_refuse_an_update_that_needs_whole_data_sets(updates, message, tmp_path):
    with pytest.raises(lf.Error, match=message):
        sample(KINDS["rows"], updates, tmp_path / "store")
    assert not (tmp_path / "store").exists()


# The kernels, one at a time, under a likelihood that is known.

CHAINS, BATCHES, STEPS = 30, 80, 3
CELLS = {"g": [0, 0, 1, 1], "h": [0, 1, 0, 1], "t": range(4), "y": np.array([1.5, 0.5, 2.0, -0.5])}


def ignoring_the_reference(module):
    def spoilt(*arguments, propose=module.propose):
        candidates, log_reference = propose(*arguments)
        return candidates, 0 * log_reference

    return lambda monkeypatch: monkeypatch.setattr(module, "propose", spoilt)


def ignoring_the_jacobian(monkeypatch, carry=Gaussian.carry):
    def spoilt(*arguments):
        coordinates, values, log_jacobian = carry(*arguments)
        return coordinates, values, 0 * log_jacobian

    monkeypatch.setattr(Gaussian, "carry", spoilt)


def squaring_the_weights(monkeypatch, by_owner=Term.by_owner):
    monkeypatch.setattr(Term, "by_owner", lambda *arguments: 2 * by_owner(*arguments))


KERNELS = {
    members.MembersKernel: ignoring_the_reference(members),
    members.SeriesKernel: ignoring_the_reference(members),
    drift.DriftKernel: ignoring_the_reference(drift),
    OuterKernel: ignoring_the_jacobian,
    HyperparameterKernel: ignoring_the_reference(geometry),
    IntegerKernel: squaring_the_weights,
}


@cache
def kernels_and_exact_draws():
    """Return a sweep that has every kernel, its first values and state, and posterior draws by rejection."""
    model = lf.Model(
        {
            "sd": stats.lognorm(0.5),
            "k": stats.randint(-1, 3),
            "a": lambda sd: stats.norm(0, sd),
            "b": stats.norm(0, 1),
            "x": lambda last: stats.norm(0.5 * last, 0.7),
        },
        lf.Rows(grouped, CELLS, ["y"]),
        [
            lf.Plate("g", 2, ["a"]),
            lf.Plate("h", 2, ["b"]),
            lf.Plate("t", 4, ["x"], previous={"last": "x"}, first={"x": stats.norm(0, 1)}),
        ],
        derived={"level": lambda k, a, b, x: k + a + b + x},
    )
    graph, rng = model._graph, np.random.default_rng(0)

    def log_likelihood(values, chain_ids=None):
        return -0.5 * (CELLS["y"] - graph.scope.row_values(graph.parents, values)["level"]) ** 2

    rows = Term(None, 4, frozenset(graph.simulated), graph.scope.row_links(graph.parents), log_likelihood)
    gibbs = MetropolisWithinGibbs(Target(graph, Levels(graph, graph.priors), rows), graph.priors)
    prior = graph.draw(rng, 200_000)
    draws = take_rows(prior, np.log(rng.random(200_000)) < log_likelihood(prior).sum(axis=1))
    assert row_count(draws) >= CHAINS * (BATCHES + 1)
    with np.errstate(all="ignore"):
        return gibbs, *gibbs.init(rng, take_rows(draws, slice(-CHAINS, None)), warm=True), draws


def kernel_error(kind, tuning):
    """Return the largest change that the kernel makes to an expectation, in standard errors."""
    gibbs, _, start, draws = kernels_and_exact_draws()
    kernel, target = next(kernel for kernel in gibbs.kernels if type(kernel) is kind), gibbs.target
    state = kernel.init()
    state = replace(state, **{name: tuning[name] for name in vars(state) if name in tuning})
    rng, changes = np.random.default_rng(1), []

    def statistics(values):
        scalars = np.hstack([flat_rows(value) for value in values.values()])
        return np.column_stack([scalars, scalars**2, target.total(values, np.arange(CHAINS), {})])

    for batch in np.arange(CHAINS * BATCHES).reshape(BATCHES, CHAINS):
        position = first = Position.at(target, take_rows(draws, batch))
        for _ in range(STEPS):
            with np.errstate(all="ignore"):
                position = kernel.step(rng, position, state, start.geometry)[0]
        np.testing.assert_allclose(position.row_densities, Position.at(target, position.values).row_densities)
        changes.append(statistics(position.values) - statistics(first.values))
    changes = np.vstack(changes)
    assert (changes[:, -1] != 0).mean() > 0.3  # A kernel that never moves would pass.
    return np.abs(changes.mean(axis=0) / (changes.std(axis=0) + 1e-300)).max() * np.sqrt(len(changes))


@pytest.mark.parametrize(
    "tuning", [{}, {"log_step_size": np.full((1, 1), -0.5), "log_run_length": np.log(2)}], ids=["far", "near"]
)
@pytest.mark.parametrize("kind", KERNELS)
def test_a_right_kernel_leaves_the_posterior_as_it_is(kind, tuning):
    assert kernel_error(kind, tuning) < LIMIT


@pytest.mark.parametrize("kind", KERNELS)
def test_a_spoilt_kernel_does_not(kind, monkeypatch):
    kernels_and_exact_draws()  # They are shared, so they must not be spoilt.
    KERNELS[kind](monkeypatch)
    assert kernel_error(kind, {}) > LIMIT


def test_a_sweep_alters_no_argument_and_goes_on_alike_from_its_saved_state():
    """The warm-up has windows that end after 12 and 24 sweeps, so both full and empty ones are saved."""
    gibbs, values, state, _ = kernels_and_exact_draws()

    def snapshot(values, state):
        arrays = values | saving.to_arrays(state)
        return {name: (array.shape, array.tobytes()) for name, array in arrays.items()}

    for sweep in range(14):
        before, stored = snapshot(values, state), pickle.dumps(saving.to_arrays(state))
        with np.errstate(all="ignore"):
            after = gibbs.step(np.random.default_rng(sweep), values, state, sweep, 24)
            assert snapshot(values, state) == before != snapshot(*after)
            if sweep in (0, 5, 11, 12):
                restored = saving.from_arrays(gibbs, pickle.loads(stored))
                again = gibbs.step(np.random.default_rng(sweep), values, restored, sweep, 24)
                assert snapshot(*again) == snapshot(*after)
        values, state = after
