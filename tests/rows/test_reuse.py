"""A borrowed density holds only for its own simulator, and near the rows that it was learned from."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from toys import mentions, quick_run

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
RNG = np.random.default_rng(0)


def respond(rng, a, dose, cue, x):
    return {"y": rng.normal(a * dose / (1 + dose) + (cue == "valid") + x / 10, 1)}


def experiment(doses=(0, 10), cues=("valid", "none", "none"), x=None, function=respond):
    table = pd.DataFrame({"dose": np.resize(np.array(doses, float), 60), "cue": np.resize(cues, 60)})
    table["x"] = RNG.uniform(size=60) if x is None else x
    table = table.assign(**respond(RNG, 4, *(table[name].to_numpy() for name in ("dose", "cue", "x"))))
    return lf.Model({"a": stats.norm(4, 0.5)}, lf.Rows(function, table, "y")), table


@pytest.fixture(scope="module")
def lender(inline):
    return quick_run(*experiment(), simulations=60_000, rounds=2)


def borrowed(lender, *arguments):
    return quick_run(*arguments, simulations=lender, draws=40, warmup=10)


@pytest.mark.parametrize(
    ("changes", "parent"),
    [
        ({"doses": (0, 7)}, "dose"),
        ({"doses": (0.3, 10)}, "dose"),
        ({"cues": ["valid"] * 59 + ["double"]}, "cue"),
    ],
)
def test_a_parent_that_no_simulation_is_near_is_named(lender, changes, parent):
    assert mentions(
        borrowed(lender, *experiment(**changes)), f"it takes {parent} far from every simulated row"
    )


def test_new_rows_among_the_simulated_ones_raise_no_warning_even_at_second_hand(lender):
    second = borrowed(lender, *experiment(cues=["valid"], x=np.linspace(0.05, 0.95, 60)))
    third = borrowed(second, *experiment(x=np.linspace(0.05, 0.95, 60)))
    assert not any(mentions(run, "COVER") or mentions(run, "borrowed") for run in (second, third))
    assert mentions(borrowed(second, *experiment(doses=(0, 7))), "it takes dose")


def test_a_hole_and_a_combination_that_were_never_simulated_are_found():
    x = np.r_[RNG.uniform(0, 1, 30), RNG.uniform(9, 10, 30)]
    lender = quick_run(*experiment(cues=("valid", "none"), x=x), simulations=5000)
    assert mentions(
        borrowed(lender, *experiment(cues=("valid", "none"), x=np.full(60, 5.0))), "it takes x far"
    )
    assert mentions(borrowed(lender, *experiment(cues=("none", "valid"), x=x)), "dose with cue far")
    assert not mentions(borrowed(lender, *experiment(cues=("valid", "none"), x=x)), "COVER")


@pytest.mark.parametrize("change", [lambda y: np.minimum(y, 7.3), lambda y: np.where(y < -2, np.nan, y)])
def test_a_simulator_that_differs_in_few_rows_is_refused(lender, change):
    def changed(rng, a, dose, cue, x):
        return {"y": change(respond(rng, a, dose, cue, x)["y"])}

    for donor in (lender, borrowed(lender, *experiment())):
        with pytest.raises(lf.Error, match="What differs: the simulator"):
            borrowed(donor, *experiment(function=changed))


def test_a_borrowing_store_does_not_resume_once_members_have_moved():
    table = {"pupil": np.arange(6), "y": RNG.normal(size=6)}

    def model(schools):
        plates = [lf.Plate("school", 2, "u"), lf.Plate("pupil", 6, "v", within={"school": schools})]
        rows = lf.Rows(lambda rng, u, v: {"y": rng.normal(u + v)}, table, "y")
        return lf.Model(dict.fromkeys("uv", stats.norm()), rows, plates)

    lender = quick_run(model([0, 0, 0, 1, 1, 1]), table)
    store = borrowed(lender, model([0, 0, 0, 1, 1, 1]), table).store
    options = {
        "store": store,
        "simulations": lender,
        "chains": 1,
        "draws": 40,
        "warmup": 10,
        "progress": False,
    }
    assert lf.sample(model([0, 0, 0, 1, 1, 1]), table, **options).finished
    with pytest.raises(lf.Error, match="`within` of the plate 'pupil'"):
        lf.sample(model([0, 0, 1, 1, 1, 0]), table, **options)


def test_the_sparse_tail_of_a_skewed_column_is_no_hole():
    x = stats.lognorm(1).ppf((np.arange(60) + 0.5) / 60)
    lender = quick_run(*experiment(x=x), simulations=5000)
    assert not mentions(borrowed(lender, *experiment(x=np.r_[x[0], (x[1:] + x[:-1]) / 2])), "x far")


def test_a_table_may_have_dropped_an_ordered_category():
    def graded(grades):
        table = {"grade": pd.Categorical(grades * 5, grades, ordered=True), "y": np.zeros(5 * len(grades))}
        rows = lf.Rows(lambda rng, a, grade: {"y": rng.normal(a * (grade >= "high"))}, table, "y")
        return lf.Model({"a": stats.norm()}, rows), table

    lender = quick_run(*graded(["low", "medium", "high"]))
    assert borrowed(lender, *graded(["medium", "high"])).finished
    with pytest.raises(lf.Error, match="What differs: the simulator"):
        borrowed(lender, *graded(["high", "medium", "low"]))
