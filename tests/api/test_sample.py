"""`lf.sample` end to end, inline and on real Zarr."""

import warnings

import arviz_stats
import numpy as np
import pytest
import xarray
from scipy import stats
from toys import GROUPS, NORMAL, QUICK, Y, errors, group_model, group_posterior, mentions, noisy, normal_model

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
LIMIT = 4  # standard errors
ROWS = 5000
SIZES = {"simulations": ROWS, "chains": 8, "draws": 300, "warmup": 20, "progress": False}


@pytest.fixture(scope="module")
def run(inline, tmp_path_factory):
    store = tmp_path_factory.mktemp("run") / "store"
    checks = ["calibration", "predictive", "order"]
    return lf.sample(group_model(["a", "b", "c"]), Y, store=store, updates=GROUPS, checks=checks, **SIZES)


def test_a_right_run_is_exact_and_passes_every_check(run):
    assert list(run.summary().index) == ["mu", "level[a]", "level[b]", "level[c]"]
    assert errors(run.summary(), *group_posterior(Y["y"]), ROWS) < LIMIT
    assert run.warnings == [] and set(run.info["checks"]) == {"calibration", "predictive", "order"}
    assert "level: Linear" in run.plan and "mu: prior densities" in run.plan


def test_the_posterior_opens_in_plain_xarray_and_in_arviz(run):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        plain = xarray.open_zarr(f"{run.store}/posterior")
    assert plain["level"].dims == ("chain", "draw", "group") and list(plain["group"].values) == [
        "a",
        "b",
        "c",
    ]
    assert xarray.open_zarr(run.store, group="posterior", consolidated=False).equals(
        lf.open_run(run.store).posterior
    )
    theirs = arviz_stats.summary(run.to_arviz(), round_to="none")
    np.testing.assert_allclose(theirs[["mean", "r_hat", "ess_bulk"]], run.summary()[["mean", "r_hat", "ess"]])
    np.testing.assert_allclose(run.summary(0.5)["low"]["mu"], np.quantile(plain["mu"], 0.25))


def test_wrong_conditionals_fail_the_checks_on_request(tmp_path):
    model = lf.Model({"a": stats.norm(), "b": stats.norm()}, lambda rng, a, b: {"x": rng.normal(a + b, 0.1)})
    updates = [
        lf.Exact("a", lambda rng, b: rng.normal(0.8 * b, 0.1)),
        lf.Exact("b", lambda rng, a: rng.normal(-0.8 * a, 0.1)),
    ]
    run = lf.sample(
        model,
        {"x": 3.0},
        store=tmp_path,
        updates=updates,
        checks=["calibration", "predictive", "order"],
        **SIZES,
    )
    assert all(
        mentions(run, text)
        for text in ("calibration fails", "predictive check fails for 'x'", "incompatible")
    )


def test_new_data_reuse_the_table_and_the_fit(run, tmp_path):
    ensemble = [{"y": [1.0, 1.0, 0.0]}, {"y": [-2.0, 0.0, 0.5]}, Y]
    again = lf.sample(
        group_model(["a", "b", "c"]),
        ensemble,
        store=tmp_path / "a",
        updates=GROUPS,
        **SIZES | {"simulations": run, "seed": 5},
    )
    assert "reused" in again.plan and again.info["seconds"]["simulating"] == 0
    assert np.array_equal(again.fit("level")["coefficients"], run.fit("level")["coefficients"])
    assert again.posterior["level"].dims == ("chain", "draw", "dataset", "group")
    for index, data in enumerate(ensemble):
        assert errors(again.summary().loc[index], *group_posterior(data["y"]), ROWS) < LIMIT
    other = lf.Model(
        group_model().priors,
        lambda rng, level: {"y": rng.normal(level, 2)},
        group_model(["a", "b", "c"]).plates,
    )
    with pytest.raises(lf.Error, match="cannot be reused. What differs: the simulator"):
        lf.sample(other, Y, store=tmp_path / "b", simulations=run)


@pytest.mark.parametrize("separate", [False, True])
def test_each_data_set_of_an_ensemble_gets_its_own_local_fit(tmp_path, separate):
    """One line for all would miss: the posterior is centred on log x."""
    model = lf.Model(
        {"theta": stats.uniform(-3, 6)}, lambda rng, theta: {"x": np.exp(rng.normal(theta, 0.2))}
    )
    updates, xs = [lf.Regression("theta", ["x"], kernel=lf.Kernel(nearest=0.06))], np.array([0.2, 1.0, 5.0])
    run = lf.sample(
        model, [{"x": x} for x in xs], store=tmp_path, updates=updates, separate_simulations=separate, **SIZES
    )
    assert errors(run.summary(), np.log(xs), 0.2, 0.05 * ROWS, terms=1) < LIMIT
    assert np.array_equal(run.simulations(5)["x"], run.simulations(5, dataset=1)["x"]) != separate


def test_a_table_that_the_user_brings_needs_no_simulator(tmp_path):
    rng = np.random.default_rng(0)
    table = {"theta": (theta := rng.normal(size=ROWS)), **noisy(rng, theta)}
    table["x"][:50] = np.nan
    run = lf.sample(normal_model(None), {"x": 1}, store=tmp_path / "a", **SIZES | {"simulations": table})
    assert errors(run.summary(), 0.5, np.sqrt(0.5), ROWS) < LIMIT
    assert len(run.warnings) == 1 and mentions(run, "50 of 5,000 simulations")
    with pytest.raises(lf.Error, match="the table of simulations"):
        lf.sample(
            normal_model(None),
            {"x": 1},
            store=tmp_path / "a",
            **SIZES | {"simulations": table | {"x": -table["x"]}},
        )
    shifted = lf.sample(
        normal_model(None),
        {"x": 1},
        store=tmp_path / "b",
        updates=NORMAL,
        **QUICK | {"simulations": table | {"theta": theta + 0.5}},
    )
    assert mentions(shifted, "does not look drawn from its prior")


def test_later_rounds_simulate_near_the_posterior_and_stay_exact(tmp_path):
    model = lf.Model({"theta": stats.norm()}, lambda rng, theta: {"x": rng.normal(theta, 0.1)})
    run = lf.sample(model, {"x": 2.5}, store=tmp_path, rounds=2, **SIZES)
    first, second = np.split(run.simulations()["theta"], 2)
    assert (np.abs(first - 2.5) < 0.7).mean() < 0.1 and (np.abs(second - 2.5) < 0.7).all()
    assert errors(run.summary(), 2.5 / 1.01, 101**-0.5, ROWS / 5) < LIMIT and run.warnings == []


def test_importance_abc_is_exact_once_adjusted(tmp_path):
    def error(name, **options):
        options = {"simulations": 20_000, "kernel": lf.Kernel("epanechnikov", nearest=0.7), **options}
        sample = lf.importance_abc(
            normal_model(), {"x": 2.0}, store=tmp_path / name, progress=False, **options
        )
        theta, weights = sample["theta"].values, sample["importance_weight"].values
        mean = weights @ theta
        return max(abs(mean - 1), abs(np.sqrt(weights @ (theta - mean) ** 2) - 0.5**0.5)) / np.sqrt(
            weights @ weights
        )

    assert error("wide") > LIMIT
    assert error("adjusted", adjust=True) < LIMIT
    assert error("narrow", kernel=lf.Kernel(bandwidth=0.1), proposal={"theta": stats.norm(1, 2)}) < LIMIT


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws must be a whole number"),
        ({"chains": 2.5}, "chains must be a whole number"),
        ({"serving": "fast"}, "serving must be one of"),
        ({"checks": ["all"]}, "'calibration', 'predictive', 'order'"),
        ({"updates": [lf.Regression("nope")]}, "names 'nope'"),
        ({"updates": NORMAL * 2}, "more than once"),
        ({"initial": {"theta": [1, 2, 3]}}, "one per chain"),
        ({"proposal": {"theta": stats.norm([0, 0])}}, "shape and the type"),
        ({"simulations": {"x": [1.0]}}, "lacks the parameters 'theta'"),
        ({"simulations": 10**14}, r"need about 1,600\.0 TB"),
        ({"draws": 10**13}, r"320\.0 TB of draws"),
        ({"simulations": 10**9, "shard_size": 10**9}, "need about"),
        ({"store": "gs://bucket"}, "neither a folder"),
    ],
)
def test_bad_settings_are_refused_and_leave_no_store(tmp_path, options, message):
    with pytest.raises(lf.Error, match=message):
        lf.sample(normal_model(), {"x": 1}, **{"store": tmp_path / "store", **options})
    assert not (tmp_path / "store").exists()
