"""Columns keep their meaning on their way to a user's functions, from any library."""

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from scipy import stats
from toys import errors, gaussian_posterior, quick_run

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")


def seen(function, table, **options):
    """What a function of the column `x` returns in each row, as a derived value and inside the simulator."""
    found = []
    for simulator, derived in (
        (lambda rng, a, value: {"y": value}, {"value": lambda x: 1.0 * function(x)}),
        (lambda rng, a, x: {"y": 1.0 * function(x)}, {}),
    ):
        model = lf.Model({"a": stats.norm()}, lf.Rows(simulator, table, "y"), derived=derived, **options)
        found.append(lf.simulate(model, 2)["y"].values[1].tolist())
    assert found[0] == found[1]
    return found[0]


def in_every_library(column):
    frame = pd.DataFrame({"x": column})
    arrow = pyarrow.table(frame)
    return [
        frame,
        {"x": frame["x"].array},
        arrow,
        {"x": arrow["x"]},
        {"x": arrow["x"].chunk(0)},
        arrow.to_pandas(types_mapper=pd.ArrowDtype),
    ]


AUTUMN = pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize(
    "table",
    [
        *in_every_library(AUTUMN),
        polars.DataFrame(pd.DataFrame({"x": AUTUMN})),
        {"x": polars.Series(pd.Series(AUTUMN))},
        {"x": [pd.Timestamp(time.isoformat()) for time in AUTUMN]},
        {"x": pd.Categorical(AUTUMN)},
    ],
)
def test_zoned_times_keep_their_local_hours(table):
    assert seen(lambda x: (x - x.astype("datetime64[D]")) / np.timedelta64(1, "h"), table) == [1, 2, 2, 3]


GRADES = pd.Categorical(["high", "low", "medium", "low"], ["low", "medium", "high"], ordered=True)


@pytest.mark.parametrize(
    "table",
    [
        *in_every_library(GRADES),
        polars.DataFrame({"x": polars.Series(list(GRADES), dtype=polars.Enum(list(GRADES.categories)))}),
    ],
)
def test_ordered_categories_compare_by_their_order(table):
    assert seen(lambda x: x >= "medium", table) == [1, 0, 1, 0]
    assert seen(lambda x: np.where("medium" > x, 5, x == "high"), table) == [1, 5, 0, 5]  # noqa: SIM300


def test_they_do_so_one_at_a_time_in_lags_and_in_extremes():
    assert seen(lambda x: np.maximum(x, "medium") == x.max(), {"x": GRADES}) == [1, 0, 0, 0]
    worse = lf.one_at_a_time(lambda rng, a, x, last: {"y": 1.0 * (x > last)})
    model = lf.Model(
        {"a": stats.norm()}, lf.Rows(worse, {"x": GRADES, "y": [9.0] * 4}, "y", previous={"last": "x"})
    )
    assert lf.simulate(model, 1)["y"].values.tolist() == [[9, 0, 1, 0]]
    with pytest.raises(lf.Error, match="'mild' cannot be compared"):
        seen(lambda x: x > "mild", {"x": GRADES})


DICTIONARY = pyarrow.array(["a", None, "b"]).dictionary_encode()


@pytest.mark.parametrize(
    "column",
    [
        DICTIONARY,
        pyarrow.chunked_array([DICTIONARY]),
        pd.arrays.ArrowExtensionArray(DICTIONARY),
        polars.Series(DICTIONARY),
    ],
)
def test_a_missing_label_stays_missing(column):
    with pytest.raises(lf.Error, match="'x' is missing or infinite in row 1"):
        seen(lambda x: x == "b", {"x": column})


DESIGN = pd.get_dummies(pd.DataFrame({"dose": [0.5, 2, 3], "arm": list("aba")}))


@pytest.mark.parametrize(
    "design",
    [
        DESIGN,
        DESIGN.to_numpy(),
        DESIGN.convert_dtypes(),
        DESIGN.convert_dtypes(dtype_backend="pyarrow"),
        DESIGN.astype({"arm_a": pd.SparseDtype(bool)}),
        polars.DataFrame(DESIGN),
        pyarrow.table(DESIGN),
        polars.Series(DESIGN.to_numpy(float)),
        pyarrow.array(DESIGN.to_numpy(float).tolist()),
        pd.Series(DESIGN.to_numpy(float).tolist()),
    ],
)
def test_a_design_matrix_may_come_in_any_form(design):
    assert seen(lambda x: x @ [1, 10, 100], {"x": design}) == [10.5, 102, 13]
    rows = lf.Rows(lambda rng, a, total: {"y": total}, {"site": [0, 1, 2]}, "y")
    if not isinstance(design, pd.Series):
        plate = lf.Plate("site", 3, [], {"x": design})
        model = lf.Model({"a": stats.norm()}, rows, [plate], derived={"total": lambda x: x @ [1, 10, 100]})
        assert lf.simulate(model, 1)["y"].values.tolist() == [[10.5, 102, 13]]


def test_a_polars_frame_may_hold_an_array_in_each_row():
    assert seen(lambda x: x @ [1, 10], polars.DataFrame({"x": np.array([[1.0, 2], [3, 4]])})) == [21, 43]


@pytest.mark.parametrize(
    "labels", [["b", "a"], [20, 10], [2**64 + 1, 2**64], list(pd.date_range("2024-01-01", periods=2))]
)
@pytest.mark.parametrize(
    "wrap",
    [
        list,
        pyarrow.array,
        lambda labels: list(pyarrow.array(labels)),
        polars.Series,
        lambda labels: pd.array(labels),
    ],
)
def test_a_plates_labels_may_come_from_any_library(labels, wrap):
    wrap = list if labels[1] == 2**64 else wrap
    plates = [lf.Plate("land", wrap(labels), [], {"size": polars.Series([1, 2])})]
    plates.append(lf.Plate("site", 2, [], within={"land": wrap(labels[::-1])}))
    for table in ({"land": wrap(labels[::-1])}, {"site": [0, 1]}):
        model = lf.Model({"a": stats.norm()}, lf.Rows(lambda rng, a, size: {"y": size}, table, "y"), plates)
        assert lf.simulate(model, 1)["y"].values.tolist() == [[2, 1]]


OFFSET = 1.7e12


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.slow
def test_values_near_a_large_offset_have_their_exact_posterior(tmp_path, rounded):
    def simulate(rng, mean):
        y = rng.normal(mean, 8)
        return {"y": np.rint(y) if rounded else y}

    table = simulate(np.random.default_rng(0), np.full(100, OFFSET + 30))
    model = lf.Model({"mean": stats.norm(OFFSET, 100)}, lf.Rows(simulate, table, "y"))
    run = lf.sample(model, table, store=tmp_path, simulations=60_000, draws=200, warmup=60, progress=False)
    mean, sd = gaussian_posterior(
        np.full((1, 1), 1e4), np.ones((100, 1)), 64 + rounded / 12, table["y"] - OFFSET
    )
    assert errors(run.summary(), mean + OFFSET, sd, 600) < 4 and "point mass" not in run.plan


def test_a_real_point_mass_and_a_changed_model_are_still_seen_there():
    table = {"start": OFFSET + np.arange(30.0), "y": np.full(30, OFFSET)}

    def model(noise, start=table["start"]):
        def simulate(rng, mean, start):
            return {"y": np.maximum(rng.normal(mean, noise), start)}

        return lf.Model({"mean": stats.norm(OFFSET, 20)}, lf.Rows(simulate, table | {"start": start}, "y"))

    run = quick_run(model(8), {"y": table["start"]}, simulations=3000)
    assert "1 point mass" in run.plan
    sizes = {"simulations": 3000, "rounds": 1, "chains": 1, "draws": 4, "warmup": 0, "progress": False}
    with pytest.raises(lf.Error, match="What differs: the simulator"):
        lf.sample(model(9), {"y": table["start"]}, store=run.store, **sizes)
    with pytest.raises(lf.Error, match="differs from the model's in the column 'start'"):
        quick_run(model(8), table | {"start": table["start"] + 5})


def test_text_that_is_chosen_among_ordered_categories_keeps_their_order():
    assert seen(lambda x: np.where(x == "low", "high", x) > "medium", {"x": GRADES}) == [1, 1, 0, 1]


@pytest.mark.parametrize("kind", [np.uint8, np.int8, np.uint32, np.uint64])
def test_small_and_unsigned_integers_do_not_wrap_round(kind):
    ages = np.array([30, 70], kind)
    assert seen(lambda x: (x - 40) ** 2 - 200, {"x": ages}) == [-100, 700]
    assert seen(lambda x: (x[:, 0] - 40) ** 2 - 200, {"x": ages[:, None]}) == [-100, 700]
    assert seen(
        lambda x: (x - 40) ** 2 - 200, {"id": [0, 1]}, plates=[lf.Plate("id", 2, [], {"x": ages})]
    ) == [-100, 700]


def test_huge_integers_serve_as_labels_but_are_refused_as_outputs():
    table = {"id": np.array([2**63 + 1, 2**63 + 2], np.uint64), "y": [0.0, 1.0]}
    rows = lf.Rows(lambda rng, a: {"y": rng.normal(a)}, table, "y")
    model = lf.Model({"a": stats.norm()}, rows, [lf.Plate("id", table["id"], "a")])
    assert quick_run(model, table).posterior["id"].values.tolist() == [str(2**63 + 1), str(2**63 + 2)]
    with pytest.raises(lf.Error, match="'y' has more digits in row 1"):
        quick_run(model, {"y": [2**60, 2**60 + 1]})
