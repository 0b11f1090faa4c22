"""ArviZ's `loo_pit` on what `to_arviz` gives, against the conjugate leave-one-out values."""

import arviz_stats
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from toys import quick_run

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
SIZES = {"simulations": 40_000, "draws": 400, "warmup": 60, "progress": False}
LIMIT = 4.5 * 0.5 / np.sqrt(1000)  # standard errors of a share, from about so many effective draws


def exact_pit(design, y, rows):
    """For y ~ N(design * θ, 1) and θ ~ N(0, 1), with each row's values left out together."""
    precision = 1 + np.array([design[rows != row] @ design[rows != row] for row in rows])
    mean = np.array([design[rows != row] @ y[rows != row] for row in rows]) / precision
    return stats.norm.cdf(y, design * mean, np.sqrt(1 + design**2 / precision))


def test_a_series_with_a_missing_output_and_few_predictions_is_judged_one_step_ahead(tmp_path):
    rng, y = np.random.default_rng(0), [1.0]
    for _ in range(30):
        y.append(rng.normal(0.9 * y[-1]))
    table = pd.DataFrame({"y": y}).drop(index=9).reindex(range(31))
    rows = lf.Rows(lambda rng, mean: {"y": rng.normal(mean)}, table, "y", previous={"last": "y"})
    model = lf.Model({"a": stats.norm()}, rows, derived={"mean": lambda a, last: a * last})
    run = lf.sample(model, table, store=tmp_path, **SIZES)
    free = lf.predict(model, run, draws=5)["y"]
    pairs = table.assign(last=table["y"].shift()).dropna()
    exact = exact_pit(pairs["last"].to_numpy(), pairs["y"].to_numpy(), pairs.index)
    found = arviz_stats.loo_pit(run.to_arviz(log_likelihood=True))["y"]
    assert found["row"].values.tolist() == pairs.index.tolist()
    assert np.abs(found - exact).max() < LIMIT
    running_free = (lf.predict(model, run)["y"] < table["y"].to_numpy()).mean(("chain", "draw"))
    assert np.abs(running_free[pairs.index] - exact).max() > LIMIT
    lf.predict(model, run, draws=5)
    run.to_arviz(log_likelihood=True)
    assert run.to_arviz()["posterior_predictive"]["y"].equals(free)


def test_two_outputs_each_get_their_values_and_loo_still_scores_whole_rows(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"u": rng.normal(1, 1, 20), "v": rng.normal(2, 1, 20)})
    table.loc[3, "u"], table.loc[5] = np.nan, np.nan
    rows = lf.Rows(lambda rng, a: {"u": rng.normal(a), "v": rng.normal(2 * a)}, table, ["u", "v"])
    run = lf.sample(model := lf.Model({"a": stats.norm()}, rows), table, store=tmp_path / "run", **SIZES)
    lf.predict(model, run)
    tree, long = run.to_arviz(log_likelihood=True), table.melt(ignore_index=False).dropna()
    exact = exact_pit(np.where(long["variable"] == "u", 1.0, 2), long["value"].to_numpy(), long.index)
    found = arviz_stats.loo_pit(tree)
    assert np.abs(np.r_[found["u"], found["v"]] - exact).max() < LIMIT
    assert arviz_stats.loo(tree).n_data_points == 19
    assert list(arviz_stats.compare({"one": tree, "again": tree}).index) == ["one", "again"]
    tree.to_netcdf(tmp_path / "tree.nc")


def test_the_log_likelihood_of_another_model_is_refused():
    table = {"x": np.linspace(1, 4, 12), "y": np.zeros(12)}

    def model(curve=np.log, noise=1, sd=1, x=table["x"]):
        rows = lf.Rows(lambda rng, mean: {"y": rng.normal(mean, noise)}, table | {"x": x}, "y")
        return lf.Model({"a": stats.norm(0, sd)}, rows, derived={"mean": lambda a, x: a * curve(x)})

    run = lf.open_run(quick_run(model(), table).store)
    assert run.to_arviz(log_likelihood=model())["log_likelihood"]["y"].shape == (1, 4, 12)
    for other, differing in (
        (model(curve=np.sqrt), "the derived value 'mean'"),
        (model(noise=2), "the simulator"),
        (model(sd=2), "the prior of 'a'"),
        (model(x=table["x"] + 1), "the column or covariate 'x'"),
    ):
        with pytest.raises(lf.Error, match=f"What differs: {differing}"):
            run.to_arviz(log_likelihood=other)


def test_predictions_by_another_simulator_are_not_judged_and_rounding_is_named(caplog):
    def model(shift):
        rows = lf.Rows(lambda rng, a: {"y": rng.normal(a + shift).round(1)}, tables[0], "y")
        return lf.Model({"a": stats.norm()}, rows)

    tables = [{"y": [0.1, np.nan, 0.5]}, {"y": [0.2, 0.3, np.nan]}]
    run = quick_run(model(0), tables, simulations=20_000)
    assert lf.predict(model(100), run)["y"].min() > 90
    tree = run.to_arviz(log_likelihood=True)
    assert tree["posterior_predictive"]["y"].max() < 10
    assert tree["log_likelihood"]["scored"].values.tolist() == [[True, False, True], [True, True, False]]
    assert "The simulator rounds 'y'" in caplog.text and "lack different rows" in caplog.text
