"""A formula gives the design matrix that one would build by hand, on fitted rows and on new ones."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from toys import errors, gaussian_posterior

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "arm": pd.Categorical(RNG.choice(["low", "high", "none"], 40), ["none", "low", "high", "unused"]),
        "age (years)": RNG.uniform(20, 70, 40),
        "site": RNG.choice([10, 20], 40),
        "note": [None, "late"] * 20,
        "y": RNG.normal(1, 1, 40),
    }
)
TERMS = "arm + scale(`age (years)`) + C(site)"
LABELS = ["Intercept", "arm[T.low]", "arm[T.high]", "scale(`age (years)`)", "C(site)[T.20]"]


def by_hand(rows):
    ages = TABLE["age (years)"]
    scaled = (rows["age (years)"] - ages.mean()) / ages.std()
    return np.column_stack(
        [0 * scaled + 1, rows["arm"] == "low", rows["arm"] == "high", scaled, rows["site"] == 20]
    )


def model(terms=TERMS, table=TABLE, plates=(), row=lambda rng, mean: {"y": mean}, **priors):
    derived = {"mean": lf.Formula(terms, coefficients="beta")}
    return lf.Model(priors or {"beta": stats.norm(0, 2)}, lf.Rows(row, table, ["y"]), plates, derived=derived)


@pytest.fixture(scope="module")
def run(inline, tmp_path_factory):
    exact = model(row=lambda rng, mean: {"y": stats.norm(mean, 1)})
    return lf.sample(
        exact, TABLE, store=tmp_path_factory.mktemp("formula"), draws=300, warmup=50, progress=False
    )


def test_the_coefficients_are_named_and_have_the_exact_posterior(run):
    summary = lf.open_run(run.store).summary()
    assert summary.index.tolist() == [f"beta[{label}]" for label in LABELS]
    assert run.posterior["beta_dim_0"].values.tolist() == LABELS
    for design, right in ((by_hand(TABLE), True), (by_hand(TABLE)[:, [0, 2, 1, 3, 4]] * 2, False)):
        assert (
            errors(summary, *gaussian_posterior(4 * np.eye(5), design, 1, TABLE["y"]), np.inf) < 4
        ) == right


@settings(max_examples=5)
@given(
    st.lists(
        st.tuples(st.sampled_from(["low", "high", "none"]), st.floats(0, 99), st.sampled_from([10, 20])),
        min_size=1,
    )
)
def test_new_rows_keep_the_fitted_levels_centres_and_scales(run, rows):
    new = pd.DataFrame(rows, columns=["arm", "age (years)", "site"])
    predicted = lf.predict(model(), run, new, draws=2)
    np.testing.assert_allclose(predicted["y"], predicted["beta"].values @ by_hand(new).T, atol=1e-9)
    assert predicted["beta_dim_0"].values.tolist() == LABELS and "warnings" not in predicted.attrs


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"arm": "unused"}, "no coefficient for 'unused'"), ({"site": 30}, "no coefficient for .*30")],
)
def test_a_level_that_was_not_fitted_is_refused(run, change, cause):
    with pytest.raises(lf.Error, match=cause):
        lf.predict(model(), run, TABLE.head(2).assign(**change))


def test_a_model_that_was_built_on_other_rows_is_refused(run):
    with pytest.raises(lf.Error, match="not the run's"):
        lf.predict(model(table=TABLE.head(30)), run)


def test_a_prior_for_one_number_holds_for_each_term_and_for_each_member():
    plates = [lf.Plate("site", [10, 20], ["beta"])]
    priors = {"sd": stats.uniform(1, 1), "beta": lambda sd: stats.norm(0, sd)}
    made = lf.simulate(model("arm", plates=plates, **priors), 2000)
    scores = (made["beta"] / made["sd"]).values.reshape(2000, 6)
    assert np.abs(np.cov(scores.T) - np.eye(6)).max() < 4 * np.sqrt(2 / 2000)
    of_rows = made["beta"].sel(site=TABLE["site"].to_numpy()).values
    np.testing.assert_allclose(made["y"], (of_rows * by_hand(TABLE)[:, :3]).sum(axis=-1))


def test_a_column_within_a_transform_is_found_and_one_named_as_a_function_is_not():
    table = TABLE.assign(scale=np.nan, dose=np.arange(40.0))
    made = lf.simulate(model("0 + np.abs(scale(dose))", table), 1)
    np.testing.assert_allclose(made["y"], made["beta"].values * np.abs(stats.zscore(np.arange(40), ddof=1)))


def test_a_labelled_prior_goes_by_its_labels():
    means = pd.Series({"arm[T.high]": 3.0, "Intercept": 1.0, "arm[T.low]": 2.0})
    np.testing.assert_allclose(
        lf.simulate(model("arm", beta=stats.norm(means, 1e-9)), 1)["beta"], [[1, 2, 3]]
    )
    with pytest.raises(lf.Error, match="Give it the same labels"):
        model("arm", beta=stats.norm(means.rename({"Intercept": "level"}), 1))


def test_a_labelled_parent_or_covariate_of_the_coefficients_goes_by_its_labels_too():
    means = pd.Series({"arm[T.high]": 3.0, "Intercept": 1.0, "arm[T.low]": 2.0})
    nested = model("arm", centre=stats.norm(means, 1e-9), beta=lambda centre: stats.norm(centre, 1e-9))
    np.testing.assert_allclose(lf.simulate(nested, 1)["beta"], [[1, 2, 3]])
    with pytest.raises(lf.Error, match="Put it in their order"):
        lf.Model(
            {"beta": lambda m: stats.norm(m)},
            nested.simulator,
            covariates={"m": means},
            derived=nested.derived,
        )


def test_ordered_categories_compare_by_their_order_and_powers_of_terms_are_no_calls():
    made = lf.simulate(
        model("0 + I(1.0 * (arm > 'low'))", TABLE.assign(arm=TABLE["arm"].cat.as_ordered())), 1
    )
    np.testing.assert_allclose(made["y"], made["beta"].values * (TABLE["arm"] == "high").to_numpy())
    assert lf.simulate(model("(arm + C(site))^2"), 1).sizes["beta_dim_0"] == 6


def test_a_spline_with_an_unknown_scale_goes_to_the_workers(tmp_path, ray):
    priors = {"sd": stats.lognorm(0.5), "beta": lambda sd: stats.norm(0, sd)}
    spline = model("0 + bs(`age (years)`, df=5)", row=lambda rng, mean: {"y": stats.norm(mean, 1)}, **priors)
    sizes = {"draws": 10, "warmup": 10, "chains": 2, "progress": False}
    runs = [lf.sample(spline, TABLE, store=tmp_path / at, address=at, **sizes) for at in ("inline", "local")]
    assert "Hamiltonian paths" in runs[0].plan
    np.testing.assert_array_equal(*(each.posterior["beta"] for each in runs))
    with pytest.raises(lf.Error, match="cannot be computed for these rows"):
        lf.predict(spline, runs[0], {"age (years)": [90.0]})


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("y ~ arm", "only the right-hand side"),
        ("arm + (1 | site)", "lf.Plate"),
        ("arm + weight", "`weight`.* only columns"),
        ("y", "not outputs"),
        ("note", "'note' is missing"),
        ("log(site - 10)", "no finite value of log.* where site is 10"),
        ("I(site - site.mean())", "looks across rows"),
        ("I(site > site.mean())", "looks across rows"),
        ("I(site - site.min())", "looks across rows"),
        ("I(site^2)", r"Write \*\*"),
        ("I(site**20)", "overflows"),
        ("0", "has no terms"),
    ],
)
def test_a_bad_formula_is_refused_with_its_cause(terms, cause):
    with pytest.raises(lf.Error, match=cause):
        model(terms)


def test_a_prior_of_another_length_is_refused():
    with pytest.raises(lf.Error, match="its formula has 5 terms"):
        model(beta=stats.norm(np.zeros(4), 1))
