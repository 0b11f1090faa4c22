"""By default, XGBoost's fits stay in conditional actors, which chain actors query."""

import numpy as np
import pytest
import xgboost
from cli.commands import replicates
from click.testing import CliRunner
from toys import normal_model

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("ray")
SIZES = {"simulations": 400, "shard_size": 400, "chains": 2, "draws": 20, "warmup": 5, "progress": False}


def served_seconds(run):
    """The time that conditional actors report, with their answers, to have worked for the chain actors."""
    return run.info["seconds"]["serving"]


@pytest.mark.parametrize("sampler", ["flexible-global", "flexible-quantile"])
def test_the_replicate_study_serves_its_xgboost_samplers(tmp_path, sampler):
    def study(name, flags=""):
        flags += f" --n 2 --sweeps 20 --simulations 400 --samplers {sampler} --store {tmp_path / name}"
        assert CliRunner().invoke(replicates, flags, catch_exceptions=False).exit_code == 0
        return lf.open_run(tmp_path / name / f"{sampler}.zarr")

    default, copied = study("default"), study("copied", "--serving copies")
    assert served_seconds(default) > 0 == served_seconds(copied)
    assert default.posterior.equals(copied.posterior)


def regression(family, **options):
    return lf.Regression("theta", ["x"], family, **options)


def wrapped_trees():
    class Wrapped:
        def fit(self, x, y, weights, rng):
            return lf.families.Boosted(trees=5).fit(x, y, weights, rng)

        def predict(self, fit, x):
            return lf.families.Boosted(trees=5).predict(fit, x)

    return Wrapped()


TREES = lf.families.Boosted(trees=5)
CUSTOM = lf.CustomSweep(
    start=lambda rng, observed, conditionals: {"theta": np.zeros(len(observed["x"]))},
    step=lambda rng, state, observed, conditionals: {"theta": conditionals["trees"].draw(rng, **observed)},
    record=lambda state: state,
    dims={"theta": ()},
    regressions={"trees": regression(TREES)},
)


@pytest.mark.parametrize(
    ("updates", "observed", "served"),
    [
        ([regression(TREES)], {"x": 1.0}, True),
        ([regression(TREES, residuals="empirical")], [{"x": 1.0}, {"x": -1.0}], True),
        (CUSTOM, {"x": 1.0}, True),
        ([regression(lf.families.Sklearn(xgboost.XGBRegressor(n_estimators=5)))], {"x": 1.0}, True),
        ([regression(wrapped_trees())], {"x": 1.0}, True),
        ([regression(lf.families.Linear())], {"x": 1.0}, False),
    ],
    ids=["spelled out", "an ensemble", "a custom sweep", "through Sklearn", "a user's family", "a line"],
)
def test_a_users_xgboost_fit_is_served(tmp_path, updates, observed, served):
    default, copied = (
        lf.sample(normal_model(), observed, updates=updates, store=tmp_path / name, **SIZES | options)
        for name, options in (("default", {}), ("copied", {"serving": "copies"}))
    )
    assert (served_seconds(default) > 0) == served and served_seconds(copied) == 0
    assert default.posterior.equals(copied.posterior)
