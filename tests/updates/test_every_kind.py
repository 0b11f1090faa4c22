"""One harness for every kind of update: right, it gives the exact posterior, and spoilt, it does not.

A new kind of update adds an entry to KINDS. Its model is level ~ N(mu, 1) and y ~ N(level, 1), in three
groups, unless it says otherwise. Kernels have their harness in tests/rows/test_every_kernel.py.
"""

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
from toys import Y, descendants, errors, gaussian_posterior, group_model, group_posterior, grouped

import lfgibbs_ray as lf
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


def test_every_kind_is_in_the_harness():
    public = [getattr(lf, name) for name in lf.__all__]
    declared = {
        type(update) for kind in KINDS.values() if isinstance(kind.right, list) for update in kind.right
    }
    assert {kind for kind in public if isinstance(kind, type) and issubclass(kind, Declaration)} <= declared
    assert descendants(Update) == {kind.covers for kind in KINDS.values()} - {None}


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
