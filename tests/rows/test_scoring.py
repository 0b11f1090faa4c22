"""Weights, held-out log likelihoods and redrawn effects, each against an exact answer."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from toys import errors, gaussian_posterior

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
SIZES = {"draws": 300, "warmup": 50, "progress": False}
TABLE = pd.DataFrame(
    {
        "group": list("aabbbcc"),
        "day": pd.date_range("2024-03-01", periods=7),
        "times": [3, 1, 0, 10, 2, 0.5, 1],
        "y": [0.5, 1.5, 9.0, -1.0, np.nan, 2.0, 3.0],
    },
    index=range(10, 17),
)


def exact(rng, level):
    return {"y": stats.norm(level, 1)}


def simulated(rng, level):
    return {"y": rng.normal(level, 1)}


def model(row=exact, table=TABLE, weights="times"):
    priors = {"mu": stats.norm(0, 1), "level": lambda mu: stats.norm(mu, 1)}
    return lf.Model(
        priors, lf.Rows(row, table, ["y"], weights=weights), [lf.Plate("group", list("abc"), ["level"])]
    )


def posterior(weights):
    rows = TABLE.assign(times=weights).dropna().query("times > 0")
    design = np.column_stack([0 * rows["y"], rows["group"].to_numpy()[:, None] == list("abc")])
    return gaussian_posterior(1 + np.diag([0, 1, 1, 1]), design, 1 / rows["times"].to_numpy(), rows["y"])


@pytest.fixture(scope="module")
def runs(inline, tmp_path_factory):
    return {
        row: lf.sample(
            model(row), TABLE, store=tmp_path_factory.mktemp("weights"), simulations=60_000, **SIZES
        )
        for row in (exact, simulated)
    }


@pytest.mark.parametrize(("row", "rows"), [(exact, np.inf), (simulated, 60_000 / TABLE["times"].sum())])
def test_a_row_counts_as_often_as_its_weight_says(runs, row, rows):
    assert errors(runs[row].summary(), *posterior(TABLE["times"]), rows) < 4
    assert errors(runs[row].summary(), *posterior(TABLE["times"].clip(upper=1)), rows) > 4
    assert runs[row].warnings == []


def test_a_resume_notices_other_weights(runs):
    other = TABLE.assign(times=TABLE["times"] * 2)
    for changed, table in ((model(table=other), other), (model(weights=None), TABLE)):
        with pytest.raises(lf.Error, match="the column 'times'"):
            lf.sample(changed, table, store=runs[exact].store, simulations=60_000, **SIZES)


def test_a_resume_notices_weights_from_a_column_that_the_model_took_already(tmp_path):
    def weighted(weights):
        rows = lf.Rows(lambda rng, mu, times: {"y": stats.norm(mu + times)}, TABLE, ["y"], weights=weights)
        return lf.Model({"mu": stats.norm()}, rows)

    lf.sample(weighted(None), TABLE, store=tmp_path / "run", draws=5, warmup=0, progress=False)
    with pytest.raises(lf.Error, match="`weights`"):
        lf.sample(weighted("times"), TABLE, store=tmp_path / "run", draws=5, warmup=0, progress=False)


@pytest.mark.parametrize(
    ("times", "cause"), [(-1, "negative in row 0"), (np.nan, "missing"), ("two", "must be numbers")]
)
def test_bad_weights_are_refused(times, cause):
    with pytest.raises(lf.Error, match=cause):
        model(table=TABLE.assign(times=times))


@pytest.mark.parametrize(("row", "tolerance"), [(exact, 1e-9), (simulated, 0.05)])
def test_the_log_likelihood_is_that_of_each_row_fitted_or_new(runs, row, tolerance):
    new = pd.DataFrame({"group": list("cab"), "y": [2.5, np.nan, -1.2]}, index=list("xyz"))
    for table, weights in ((None, TABLE["times"].replace(0, np.nan)), (new, 1), (new.assign(times=2), 2)):
        found, rows = lf.log_likelihood(model(row), runs[row], table), TABLE if table is None else table
        levels = runs[row].posterior["level"].sel(group=rows["group"].to_numpy()).values
        gaps = found["y"].values / np.asarray(weights) - stats.norm.logpdf(rows["y"], levels)
        assert (np.isnan(gaps) == np.isnan(rows["y"] * weights).to_numpy()).all()
        assert np.nanmean(np.abs(gaps)) < tolerance and "warnings" not in found.attrs
        assert found["row"].values.tolist() == rows.index.tolist() and (found["group"] == rows["group"]).all()
    totals = runs[row].to_arviz(log_likelihood=True)["log_likelihood"]["y"].sum("row")
    np.testing.assert_allclose(lf.log_likelihood(model(row), runs[row], TABLE)["y"].sum("row"), totals)


def test_a_new_group_is_scored_with_its_level_integrated_out(runs):
    found = np.exp(lf.log_likelihood(model(), runs[exact], {"group": ["new"], "y": [2.0]})["y"].values)
    expected = stats.norm.pdf(2.0, runs[exact].posterior["mu"], np.sqrt(2)).mean()
    assert abs(found.mean() - expected) < 4 * found.std() / np.sqrt(found.size)


def test_a_learned_density_warns_of_rows_beyond_its_simulations(tmp_path):
    table = {"dose": np.linspace(0, 1, 20), "y": np.linspace(0, 1, 20)}
    line = lf.Model(
        {"b": stats.norm()}, lf.Rows(lambda rng, b, dose: {"y": rng.normal(b * dose)}, table, ["y"])
    )
    run = lf.sample(
        line, table, store=tmp_path / "run", simulations=5000, draws=20, warmup=10, progress=False
    )
    found = lf.log_likelihood(line, run, {"dose": [0.5, 3.0], "y": [0.5, 3.0]})
    assert found.attrs["warnings"].startswith("In row 1, 'dose' lies beyond all that was simulated")


def test_a_learned_density_warns_of_outputs_that_it_cannot_score(runs):
    outliers = {"group": ["a", "a"], "y": [1.0, 20.0]}
    assert (
        "never produces the outputs in row 1,"
        in lf.log_likelihood(model(simulated), runs[simulated], outliers).attrs["warnings"]
    )
    assert "warnings" not in lf.log_likelihood(model(), runs[exact], outliers).attrs


def test_later_rows_of_a_series_are_scored_given_the_observed_ones_before(tmp_path):
    def row(rng, phi, last, kind):
        return {"y": stats.norm(phi * last + (kind == "feast")), "z": stats.bernoulli(special.expit(phi))}

    table = pd.DataFrame(
        {"t": range(5), "kind": "plain", "y": [1.0, 0.6, 0.5, 0.1, 0.4], "z": [0, 1, 1, 0, 1]}
    )
    series = lf.Model(
        {"phi": stats.norm()}, lf.Rows(row, table, ["y", "z"], previous={"last": "y"}, time="t")
    )
    run = lf.sample(series, table, store=tmp_path / "run", draws=10, warmup=10, progress=False)
    later = pd.DataFrame({"t": [6, 5], "kind": ["plain", "feast"], "y": [2.0, 1.5], "z": [np.nan, 1]})
    found, phi = lf.log_likelihood(series, run, later), run.posterior["phi"].values[..., None]
    np.testing.assert_allclose(found["y"], stats.norm.logpdf(later["y"], phi * [1.5, 0.4] + [0, 1]))
    np.testing.assert_allclose(found["z"], special.log_expit(phi) * [np.nan, 1])
    assert lf.log_likelihood(series, run)["y"][..., 0].isnull().all()
    with pytest.raises(lf.Error, match="nothing to score"):
        lf.log_likelihood(series, run, later[["t", "kind"]])


@pytest.mark.parametrize("table", [None, {"group": ["a", "new", "c"]}])
def test_redrawn_effects_come_from_their_prior_given_the_rest(runs, table):
    def spread(redraw):
        made = lf.predict(model(), runs[exact], table, redraw=redraw)
        scores = (made["level"].sel(group="c") - made["mu"]).values.ravel()
        return stats.kstest(scores, "norm").pvalue, (made["mu"] == runs[exact].posterior["mu"]).all()

    assert spread([])[0] < 1e-4 < min(spread("level")[0], spread(["mu"])[0])
    assert spread(["level"])[1] and not spread(["mu"])[1]
    with pytest.raises(lf.Error, match="redraw names 'group'"):
        spread(["group"])


def test_predictions_carry_the_tables_columns(runs, tmp_path):
    made = lf.predict(model(), runs[exact], draws=2)
    assert (made["day"] == TABLE["day"]).all() and made["row_group"].values.tolist() == list("aabbbcc")
    np.testing.assert_allclose(
        made["y"].groupby("row_group").mean().sel(row_group="a"), made["y"][..., :2].mean("row")
    )
    odd = pd.DataFrame(
        {"group": ["a", "b"], "mg/l": [1.5, None], "draw": ["x", None], "lists": [[1], [2, 3]]}
    )
    made = lf.predict(model(), runs[exact], odd, draws=2)
    assert made["row_draw"].values.tolist() == ["x", ""] and "mg_l" in made.coords
    made.to_netcdf(tmp_path / "made.nc")
