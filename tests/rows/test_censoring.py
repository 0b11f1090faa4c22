"""Censored rows, learned and exact, against posteriors on a grid."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from internals.learning import Simulated, fit_density
from scipy import stats
from toys import errors, grid_moments, mentions, quick_run

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
ROWS, SIZES = 1_000_000, {"draws": 400, "warmup": 50, "progress": False}


def trial():
    rng = np.random.default_rng(0)
    days, follow_up = rng.weibull(1.5, 60) * 20, rng.uniform(2, 30, 60)
    side = np.where(days > follow_up, "right", np.where(days < 4, "left", "none"))
    return pd.DataFrame({"days": np.where(side == "left", 4, np.minimum(days, follow_up)), "side": side})


TABLE = trial()
FORMS = {
    "simulated": lambda rng, log_scale: {"days": rng.weibull(1.5, len(log_scale)) * np.exp(log_scale)},
    "exact": lambda rng, log_scale: {"days": stats.weibull_min(1.5, scale=np.exp(log_scale))},
}


def model(row=FORMS["exact"], table=TABLE, outputs=("days",), **options):
    rows = lf.Rows(row, table, outputs, **{"censored": {"days": "side"}} | options)
    return lf.Model({"log_scale": stats.norm(3, 2)}, rows)


def log_likelihood(law, y, side):
    points = law.logpmf(y) if hasattr(law.dist, "pmf") else law.logpdf(y)
    return np.select([side == "right", side == "left"], [law.logsf(y), law.logcdf(y)], points)


def of_rows(log_scale, table):
    law = stats.weibull_min(1.5, scale=np.exp(log_scale)[..., None])
    return log_likelihood(law, table["days"].to_numpy(), table["side"].to_numpy())


def posterior(table):
    grid = np.linspace(1, 5, 2000)
    return grid_moments(of_rows(grid, table).sum(axis=1) + stats.norm.logpdf(grid, 3, 2), grid)


@pytest.fixture(scope="module", params=FORMS)
def fitted(request, inline, tmp_path_factory):
    its_model, store = model(FORMS[request.param]), tmp_path_factory.mktemp("censored")
    return its_model, lf.sample(
        its_model, TABLE, store=store, simulations=ROWS, checks=["predictive"], **SIZES
    )


def test_censored_rows_give_the_exact_posterior_and_no_false_alarm(fitted):
    run, terms = fitted[1], len(TABLE)
    assert errors(run.summary(), *posterior(TABLE), ROWS, terms) < 4 and run.warnings == []
    assert errors(run.summary(), *posterior(TABLE.assign(side="none")), ROWS, terms) > 4


def test_log_likelihoods_of_fitted_and_new_rows_are_their_tails(fitted):
    its_model, run = fitted
    new = pd.DataFrame({"days": [25.0, 25.0, 25.0, 0.0], "side": ["right", "none", "left", "right"]})
    draws = run.posterior["log_scale"].values
    for table in (TABLE, new):
        gaps = lf.log_likelihood(its_model, run, table)["days"].values - of_rows(draws, table)
        assert np.abs(gaps.mean(axis=(0, 1))).max() < 0.1
    for_loo = run.to_arviz(log_likelihood=True)["log_likelihood"]["days"].values
    assert np.allclose(for_loo, lf.log_likelihood(its_model, run)["days"].values)
    with pytest.raises(lf.Error, match="lacks the column 'side'"):
        lf.log_likelihood(its_model, run, new[["days"]])
    assert lf.predict(its_model, run, {"id": [1]})["days"].max() > TABLE["days"].max()


def test_a_resume_notices_other_censoring(fitted):
    its_model, run = fitted
    row, other = its_model.simulator.function, TABLE.assign(side=TABLE["side"].replace("left", "none"))
    for changed, table in ((model(row, other), other), (model(row, censored=None), TABLE)):
        with pytest.raises(lf.Error, match="side|censored"):
            lf.sample(changed, table, store=run.store, simulations=ROWS, **SIZES)


# Each kind has a simulator given x in [0, 1], and the exact P(Y > y) at some values.
KINDS = {
    "counts": (
        lambda rng, x: rng.poisson(8 + 20 * x),
        lambda x, y: stats.poisson.sf(y, 8 + 20 * x),
        [-1, 12, 17.5],
    ),
    "few values": (lambda rng, x: rng.binomial(5, x), lambda x, y: stats.binom.sf(y, 5, x), [0, 2, 3.5, 5]),
    "a share": (
        lambda rng, x: rng.beta(1 + 4 * x, 2),
        lambda x, y: stats.beta.sf(y, 1 + 4 * x, 2),
        [-1, 0.6, 2],
    ),
    "some are cured": (
        lambda rng, x: np.where(rng.random(len(x)) < x / 2, 1000, rng.exponential(size=len(x))),
        lambda x, y: x / 2 + (1 - x / 2) * np.exp(-y),
        [0, 1, 30],
    ),
    "a floor": (
        lambda rng, x: np.maximum(rng.normal(x), 0),
        lambda x, y: np.where(y < 0, 1, stats.norm.sf(y, x)),
        [-1, 0, 1],
    ),
    "beyond its parent": (
        lambda rng, x: x + rng.lognormal(-1, 1, len(x)),
        lambda x, y: stats.lognorm.sf(y - x, 1, scale=np.exp(-1)),
        [0.1, 0.9, 2],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_output_has_its_tails_and_their_slopes(kind):
    (simulate, above, values), rng, rows = KINDS[kind], np.random.default_rng(0), 60_000
    x = rng.random(rows)
    matrix = np.column_stack([x, simulate(rng, x)])
    density = fit_density(Simulated(lambda: [matrix], matrix, rows, 1, ()), np.zeros(1), rng, rough=False)
    parent, y = np.array([[0.3], [0.7]]), np.array([values], float)
    for side, exact in ((1, above(parent, y)), (-1, 1 - above(parent, y))):
        tails = density.censored(0, np.full(y.size, side))
        # About a tenth of the simulations lie near each parent.
        assert np.abs(np.exp(tails.log_density([parent], [y])) - exact).max() < 4 * 0.5 / np.sqrt(rows / 10)
        up, down = (tails.log_density([parent + step], [y]) for step in (0.005, -0.005))
        slopes = tails.parent_slopes([parent], [y], [0])[0]
        assert np.allclose(slopes[exact > 0.01], (up - down)[exact > 0.01] / 0.01, rtol=0.03, atol=0.03)


def test_the_censored_output_is_learned_after_the_others():
    def row(rng, log_scale):
        return {"days": rng.exponential(np.exp(log_scale)), "marker": rng.normal(log_scale)}

    table = TABLE.assign(marker=3.0)
    plan = quick_run(model(row, table, ["days", "marker"]), table, simulations=2000).plan
    assert plan.index("marker as") < plan.index("days as")


def test_an_event_that_never_comes_must_not_be_infinite():
    def row(rng, log_scale):
        return {
            "days": np.where(rng.random(len(log_scale)) < 0.3, np.inf, rng.exponential(np.exp(log_scale)))
        }

    assert mentions(quick_run(model(row), TABLE, simulations=2000), "an event that never comes")


@given(st.lists(st.booleans(), min_size=1, max_size=5))
def test_true_means_censored_on_the_right(marks):
    table = pd.DataFrame({"days": 5.0, "side": marks})
    sides = model(table=table)._graph.table.censoring.sides
    assert sides.tolist() == [int(mark) for mark in marks]


def test_rows_seen_in_full_borrow_limits_that_follow_the_true_ones():
    rng, count = np.random.default_rng(0), 4000
    days, follow_up = rng.exponential(size=count), rng.uniform(0, 2, count)
    table = pd.DataFrame({"days": np.minimum(days, follow_up), "side": days > follow_up})
    censoring = model(table=table)._graph.table.censoring
    low, high = censoring.limits(table["days"].to_numpy(), np.arange(count), rng)
    assert (low == -np.inf).all() and (high >= table["days"]).all()
    assert stats.kstest(high, stats.uniform(0, 2).cdf).pvalue > 1e-4
    assert stats.kstest(high[table["side"]], stats.uniform(0, 2).cdf).pvalue < 1e-4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"table": TABLE.assign(side=[1, 2] * 30)}, "It holds 1, 2. Say which of those means censored"),
        ({"table": TABLE.assign(side="dead")}, "It holds 'dead'"),
        ({"table": TABLE.assign(side=[None, True] * 30)}, "missing or infinite in row 0"),
        ({"table": TABLE.assign(days="long")}, "must hold numbers"),
        ({"censored": "side"}, "a dict of one output"),
        ({"censored": {"weeks": "side"}}, "the outputs are 'days'"),
        ({"censored": {"days": "status"}}, "lacks the column 'status'"),
        ({"previous": {"last": "days"}}, "censored values are unknown"),
    ],
)
def test_a_mistake_is_named(options, cause):
    with pytest.raises(lf.Error, match=cause):
        model(**options)
