"""A prediction is what the fitted model would simulate: derived values keep the fitted table's statistics.

The simulator's noise is tiny, so each draw's prediction can be compared with its exact value.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from toys import mentions, quick_run

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"week": np.arange(20), "x": RNG.uniform(20, 60, 20), "arm": list("abcd") * 5})
TABLE["y"] = RNG.normal(size=20)
X, NEW = TABLE["x"].to_numpy(), pd.DataFrame({"x": [5.0, 40, 90], "arm": list("dbd")})
PRIORS = {"a": stats.norm(2, 0.1), "b": stats.uniform(0.5, 0.4)}


def exact(rng, mean):
    return {"y": rng.normal(mean, 1e-9)}


def model_of(derived, table=TABLE, priors=PRIORS, plates=(), covariates=None, **rows):
    derived = derived if isinstance(derived, dict) else {"mean": derived}
    rows = lf.Rows(exact, table, ["y"], **rows)
    return lf.Model(priors, rows, plates, derived=derived, covariates=covariates or {})


def fitted(model):
    """With noise that a density can be learned from. Only its draws are used."""
    noisy = lf.Rows(lambda rng, mean: {"y": rng.normal(mean, 50)}, **_options(model.simulator))
    rebuilt = lf.Model(model.priors, noisy, model.plates, derived=model.derived, covariates=model.covariates)
    return quick_run(rebuilt, model.simulator.table)


def _options(rows):
    return {name: getattr(rows, name) for name in ("table", "outputs", "previous", "series", "time")}


@pytest.fixture(scope="module")
def run(inline):
    return fitted(model_of(lambda a, b, x, week, arm: a + b * x + 0 * week + (arm == "a")))


def draws(run, name):
    return run.posterior[name].values[0, :, None]


def assert_predicts(model, run, table, expected, tolerance=1e-6, **options):
    made = lf.predict(model, run, table, **options)
    np.testing.assert_allclose(made["y"].values[0], expected, atol=tolerance, rtol=0)
    assert tolerance > 1e-6 or "changes for the fitted rows" not in made.attrs.get("warnings", "")
    return made


@pytest.mark.parametrize(
    ("transform", "on_new"),
    [
        (lambda x: x - x.mean(), lambda x: x - X.mean()),
        (lambda x: (x - np.mean(x)) / x.std(ddof=1), lambda x: (x - X.mean()) / X.std(ddof=1)),
        (lambda x: (x - x.min()) / np.ptp(x), lambda x: (x - X.min()) / np.ptp(X)),
        (lambda x: x / x.max(), lambda x: x / X.max()),
        (lambda x: x / x.sum(), lambda x: x / X.sum()),
        (lambda x: x - x[0], lambda x: x - X[0]),
        (lambda x: np.log(x) - np.log(x).mean(), lambda x: np.log(x) - np.log(X).mean()),
        (lambda x: np.maximum(x - np.median(x), 0), lambda x: np.maximum(x - np.median(X), 0)),
        (
            lambda x: np.digitize(x, np.quantile(x, [0.3, 0.9])),
            lambda x: np.digitize(x, np.quantile(X, [0.3, 0.9])),
        ),
        (lambda x: x - x[x > 30].mean(), lambda x: x - X[X > 30].mean()),
        (lambda x: x / np.linalg.norm(x), lambda x: x / np.linalg.norm(X)),
    ],
)
def test_a_statistic_of_a_column_is_the_fitted_tables(run, transform, on_new):
    model = model_of(lambda a, b, x: a + b * transform(x))
    expected = draws(run, "a") + draws(run, "b") * on_new(NEW["x"].to_numpy())
    assert_predicts(model, run, NEW, expected)
    assert_predicts(model, run, NEW[1:2], expected[:, 1:2])


@pytest.mark.parametrize(
    ("transform", "on_new"),
    [
        (lambda x, arm: stats.zscore(x), lambda x: (x - X.mean()) / X.std()),
        (lambda x, arm: (x - sum(x) / len(x)) / 10, lambda x: (x - X.mean()) / 10),
        (
            lambda x, arm: (x - pd.Series(x).groupby(arm).transform("mean").to_numpy()) / 10,
            lambda x: (x - TABLE.groupby("arm")["x"].mean()[NEW["arm"]].to_numpy()) / 10,
        ),
    ],
)
def test_so_is_one_that_another_library_takes(run, transform, on_new):
    expected = draws(run, "a") + draws(run, "b") * on_new(NEW["x"].to_numpy())
    assert_predicts(model_of(lambda a, b, x, arm: a + b * transform(x, arm)), run, NEW, expected, 0.01)


def test_statistics_hold_through_other_derived_values_and_of_parameters(run):
    a, b, x = draws(run, "a"), draws(run, "b"), NEW["x"].to_numpy()
    chained = {"centre": lambda x: x.mean(), "mean": lambda a, b, x, centre: a + b * (x - centre)}
    assert_predicts(model_of(chained), run, NEW, a + b * (x - X.mean()))
    summing_to_zero = model_of(lambda a, b, x: a + x**b - (x**b).mean(axis=1, keepdims=True))
    assert_predicts(summing_to_zero, run, NEW, a + x**b - (X**b).mean(axis=1, keepdims=True))


def test_labels_keep_the_codes_that_they_had(run):
    model = model_of(lambda a, b, arm: a + b * np.unique(arm, return_inverse=True)[1])
    assert_predicts(model, run, NEW, draws(run, "a") + draws(run, "b") * [3, 1, 3])
    with pytest.raises(lf.Error, match="'mean' changes for the fitted rows"):
        lf.predict(model, run, {"arm": ["aa"]})


def test_a_threshold_at_the_mean_stays_though_no_fitted_row_would_cross_it(run):
    above = np.array([(X.mean() + X[X.mean() < X].min()) / 2])
    new = pd.DataFrame(
        {"x": np.r_[above, X.mean() + 0.8 * (len(X) + 2) * (X[X.mean() < X].min() - X.mean())]}
    )
    assert above < np.r_[X, new["x"]].mean() < X[X.mean() < X].min()
    assert_predicts(model_of(lambda b, x: b * (x > x.mean())), run, new, draws(run, "b") * [1, 1])


def test_a_solver_runs_on_to_the_last_new_time(run):
    def on_a_grid(a, b, x):
        grid = np.linspace(0, x.max(), 400)
        return np.array(
            [np.interp(x, grid, one * np.sqrt(grid + other)) for one, other in zip(a, b, strict=True)]
        )

    expected = draws(run, "a") * np.sqrt(NEW["x"].to_numpy() + draws(run, "b"))
    assert_predicts(model_of(on_a_grid), run, NEW, expected, 0.01)


def test_a_rank_cannot_be_carried_to_new_rows_and_says_so(run):
    with pytest.raises(lf.Error, match="'mean' changes for the fitted rows"):
        lf.predict(model_of(lambda a, b, x: a + b * stats.rankdata(x)), run, NEW)


def test_a_model_that_was_rebuilt_on_the_new_rows_is_refused_only_if_it_centres(run):
    table = NEW.assign(y=0.0)
    with pytest.raises(lf.Error, match="'x' is not the run's, and 'mean' takes a mean"):
        lf.predict(model_of(lambda a, b, x: a + b * (x - x.mean()), table), run)
    expected = draws(run, "a") + draws(run, "b") * NEW["x"].to_numpy()
    assert_predicts(model_of(lambda a, b, x: a + b * x, table), run, None, expected)


def stock(b, x):
    level, levels = 0, []
    for amount in x:
        levels.append(level := b[:, 0] * level + amount)
    return np.stack(levels, axis=1)


LATER = pd.DataFrame({"week": [20, 21, 22], "x": [90.0, 0, 10]})


@pytest.mark.parametrize(
    "table",
    [
        LATER,
        LATER[::-1],
        LATER.drop(columns="week"),
        pd.concat([TABLE, LATER]),
        pd.concat([TABLE[15:], LATER]),
    ],
)
def test_a_value_that_accumulates_goes_on_from_the_fitted_rows(run, table):
    whole = stock(draws(run, "b"), np.r_[X, LATER["x"]])
    assert_predicts(
        model_of(lambda b, x: stock(b, x)), run, table, whole[:, table.get("week", LATER["week"])]
    )


def test_it_does_so_with_a_statistic_and_in_a_scenario(run):
    model, b = model_of(lambda b, x: stock(b, x / x.max())), draws(run, "b")
    assert_predicts(model, run, LATER, stock(b, np.r_[X, LATER["x"]] / X.max())[:, 20:])
    for factor in (0.5, 2):
        assert_predicts(model, run, TABLE.assign(x=factor * X), stock(b, factor * X / X.max()))
        changed = np.r_[X[:12], factor * X[12:]]
        assert_predicts(model, run, TABLE.assign(x=changed)[12:], stock(b, changed / X.max())[:, 12:])
    windows = model_of(lambda b, x: b * np.array([x[max(t - 2, 0) : t + 1].sum() for t in range(len(x))]))
    assert_predicts(windows, run, TABLE.assign(x=1.0), b * np.minimum(np.arange(1, 21), 3))


def test_a_skipped_row_that_it_needs_is_asked_for(run):
    with pytest.raises(lf.Error, match="skips 20 in 'week'.* with their 'x'"):
        lf.predict(model_of(lambda b, x: stock(b, x)), run, LATER[1:])


def test_a_curve_that_steps_by_row_gets_every_row_and_one_that_starts_anew_is_refused(run):
    b = draws(run, "b")
    stepped = model_of(lambda b, week: stock(b, np.ones(len(week))))
    assert_predicts(stepped, run, {"week": [25]}, stock(b, np.ones(26))[:, -1:])
    from_the_first = model_of(lambda b, week: b * np.r_[0, np.diff(week).cumsum()])
    assert_predicts(from_the_first, run, {"week": [2.5, 30.5]}, b * [2.5, 30.5])
    for model, week in ((stepped, 2.5), (from_the_first, -3)):
        with pytest.raises(lf.Error, match="'mean' changes for the fitted rows"):
            lf.predict(model, run, {"week": [week]})


def test_a_mean_inside_the_simulator_is_warned_of():
    for centre, warned in ((np.mean, True), (lambda x: 0 * x.max(), False)):
        rows = lf.Rows(lambda rng, a, x, centre=centre: {"y": rng.normal(a * (x - centre(x)))}, TABLE, "y")
        assert mentions(quick_run(lf.Model({"a": stats.norm()}, rows), TABLE), "across the rows") == warned


def test_it_goes_on_within_each_group_that_it_keeps_apart():
    def by_subject(b, x, subject):
        starts = np.flatnonzero(np.r_[True, subject[1:] != subject[:-1]])
        return np.hstack([stock(b, part) for part in np.split(x, starts[1:])])

    table = TABLE.assign(subject=np.repeat(["p", "q"], 10), week=np.arange(20) % 10)
    run = fitted(model := model_of(by_subject, table, {"b": PRIORS["b"]}))
    b, new = draws(run, "b"), {"subject": list("pzq"), "week": [10, 0, 10], "x": [1.0, 2, 3]}
    ends = [stock(b, np.r_[past, now])[:, -1] for past, now in ((X[:10], 1), ([], 2), (X[10:], 3))]
    assert_predicts(model, run, new, np.transpose(ends))


def test_values_that_look_back_see_the_whole_series(run):
    a, b, y = draws(run, "a"), draws(run, "b"), TABLE["y"].to_numpy()
    centred = model_of(lambda b, last, x: b * last + (x - x.mean()), previous={"last": "y"})
    free = [y[0] + 0 * a[:, 0]]
    for x in X[1:]:
        free.append(b[:, 0] * free[-1] + x - X.mean())
    assert_predicts(centred, run, None, np.transpose(free))
    smoothed = model_of(lambda b, last: b * np.cumsum(last, axis=1) / 50, previous={"last": "y"})
    first = b * (y[0] + y.sum()) / 50
    assert_predicts(smoothed, run, {"week": [20, 21]}, np.hstack([first, first + b * first / 50]))


DOSES = np.array([1.0, 2, 3, 10])
PLATES = [lf.Plate("arm", list("abcd"), ["level"], {"dose": DOSES})]


@pytest.fixture(scope="module")
def by_arm(inline):
    return fitted(
        model_of(lambda b, level: b + level, priors={"b": PRIORS["b"], "level": stats.norm()}, plates=PLATES)
    )


def test_new_values_of_covariates_are_used_row_by_row(by_arm):
    derived = {
        "effect": lambda level, b, dose: level + b * (dose - dose.mean()),
        "mean": lambda effect, warmth: effect + warmth,
    }
    priors = {"b": PRIORS["b"], "level": stats.norm()}
    model = model_of(derived, TABLE[2:], priors, PLATES, {"warmth": 100.0})
    new = {"arm": ["a", "a", "b", "new"], "dose": [1, 7, 2, 50], "warmth": [100, 100, 200, 300]}
    made = lf.predict(model, by_arm, new)
    level, b = made["level"].sel(arm=new["arm"]).values[0], draws(by_arm, "b")
    np.testing.assert_allclose(
        made["y"][0], level + b * (new["dose"] - DOSES.mean()) + new["warmth"], atol=1e-6
    )
    np.testing.assert_allclose((made["effect"] - made["level"])[0], b * (np.r_[DOSES, 50] - DOSES.mean()))


def test_a_covariate_with_a_value_for_each_row_is_replaced_by_the_new_column(run):
    model = model_of(lambda a, z: a * (z - z.mean()), covariates={"z": X})
    assert_predicts(model, run, {"z": [1.0, 2]}, draws(run, "a") * ([1, 2] - X.mean()))
    with pytest.raises(lf.Error, match="'mean'"):
        lf.predict(model, run, {"other": [1.0, 2]})


def test_a_prior_centres_a_new_members_covariate_as_it_did_the_fitted_ones(by_arm):
    priors = {"b": PRIORS["b"], "level": lambda b, dose: stats.norm(b * (dose - dose.mean()), 1e-3)}
    model = model_of(lambda level: level, priors=priors, plates=PLATES)
    assert_predicts(
        model, by_arm, {"arm": ["new"], "dose": [20]}, draws(by_arm, "b") * (20 - DOSES.mean()), 0.01
    )
    with pytest.raises(lf.Error, match="gives 'dose' another value in row 1 .* prior of 'level'"):
        lf.predict(model, by_arm, {"arm": ["b", "a"], "dose": [2, 20]})


def test_new_columns_are_read_as_the_fitted_ones_were():
    zoned = pd.date_range("2024-01-01", periods=20, freq="5h", tz="Asia/Tokyo")
    table = {name: TABLE[name] for name in TABLE} | {"when": zoned, "dummies": pd.get_dummies(TABLE["arm"])}
    model = model_of(
        lambda a, when, dummies, x: a * pd.DatetimeIndex(when).hour.to_numpy() + dummies @ np.arange(4) + x,
        table,
    )
    run, dummies = fitted(model), pd.DataFrame({"d": [0], "c": [1], "b": [0], "a": [0]})
    for when in (
        zoned[1:2].tz_convert("UTC"),
        ["2024-03-01 05:00"],
        np.array(["2024-03-01T05"], "datetime64[s]"),
    ):
        assert_predicts(
            model, run, {"when": when, "dummies": dummies, "x": ["3"]}, draws(run, "a") * 5 + 2 + 3
        )
    for wrong, message in (({"dummies": dummies[["c"]]}, "'dummies'"), ({"x": ["many"]}, "'x' holds text")):
        with pytest.raises(lf.Error, match=message):
            lf.predict(model, run, {"when": zoned[:1], "dummies": dummies, "x": [3]} | wrong)
