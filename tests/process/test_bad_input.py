"""A mistake in a process gets an error or a warning that names it, before any work."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
TABLE = pd.DataFrame({"site": list("aaabbb"), "day": [1.0, 2, 3] * 2, "y": [0.1, 0.5, 0.2, -1, 0, 0.3]})
PARTS = {
    "start": lambda: {"x": 0.0},
    "step": lambda rng, x, theta: {"x": rng.normal(x + theta)},
    "observe": lambda rng, x: {"y": rng.normal(x)},
    "table": TABLE,
    "outputs": ["y"],
    "time": "day",
    "series": "site",
    "origin": 0,
}


def model_with(**changes):
    return lf.Model({"theta": stats.norm()}, lf.Process(**PARTS | changes))


MISTAKES = {
    "same time": ({"series": None}, "Two rows of one series have the same time: row 0 and row 3"),
    "missing time": (
        {"table": TABLE.assign(day=[1, np.nan, 3] * 2)},
        "'day' is missing or infinite in row 1",
    ),
    "text for a time": ({"table": TABLE.assign(day=list("xyzxyz"))}, "'day' must hold numbers or dates"),
    "late origin": ({"origin": 1.5}, "The origin comes after row 0"),
    "origin of another kind": ({"origin": "2020-01-01"}, "origin must hold numbers"),
    "unknown origin": ({"origin": "born"}, "origin names no column"),
    "changing origin": ({"origin": "day"}, "must be the same throughout a series"),
    "tiny dt": ({"dt": 1e-9}, "one series takes 3,000,000,000 steps"),
    "small dt": ({"dt": 1e-5}, "Each row takes 100,000 steps"),
    "two columns of series": ({"series": ["site", "day"]}, "series must be the name of a column, not list"),
    "huge times": ({"table": TABLE.assign(day=[2**60 + 1, 2**60 + 2, 0] * 2)}, "Subtract a constant"),
    "negative dt": ({"dt": -1}, "dt must be a positive number"),
    "unknown reset": ({"reset": ["cases"]}, "reset names 'cases', but the states are 'x'"),
    "state named as a parameter": ({"start": lambda: {"x": 0, "theta": 0}}, "The state 'theta' also names"),
    "text for a state": ({"start": lambda: {"x": "ill"}}, "must give the state 'x' as numbers"),
    "no dict": ({"step": lambda x, theta: x + theta}, "`step` must return a dict"),
    "unknown state": ({"step": lambda x, theta: {"X": theta}}, "returned 'X', but the states are 'x'"),
    "unknown argument": ({"step": lambda x, thta: {"x": x}}, "`step` asks for 'thta'"),
    "late rng": ({"step": lambda x, rng: {"x": x}}, "must take `rng` as its first argument"),
    "new shape": ({"step": lambda rng, x, theta: {"x": x + theta[:, None]}}, "The state 'x' changes shape"),
    "NaN": (
        {"step": lambda rng, x, theta: {"x": np.sqrt(rng.normal(x + theta))}},
        r"made the state 'x' NaN on the way to row \d \(site ., day 1\), given x=0.0, theta=",
    ),
    "NaN in a replay": ({"step": lambda theta: {"x": np.log(theta)}}, "made the state 'x' NaN"),
    "exception": (
        {"step": lambda rng, x, theta: {"x": rng.poisson(theta)}},
        r"A step failed on the way to row \d .*theta=-",
    ),
    "one noise for all": (
        {"step": lambda rng, x, theta: {"x": x + theta + rng.normal()}},
        "`step` has a fault. The rows of a batch share noise in 'x'",
    ),
    "one start for all": ({"start": lambda rng: {"x": rng.normal()}}, "`start` has a fault.*`size`"),
    "one error for all": (
        {"observe": lambda rng, x: {"y": x + 0.01 * rng.normal()}},
        "`observe` has a fault",
    ),
    "noise without rng": (
        {"step": lambda x, theta: {"x": np.random.normal(x + theta)}},
        "`step` is random, but takes no `rng`",
    ),
    "a generator of its own": (
        {"step": lambda x, theta: {"x": np.random.default_rng().normal(x + theta)}},
        "`step` is random, but takes no `rng`",
    ),
    "no state observed": ({"observe": lambda rng, theta: {"y": theta}}, "`observe` takes none of the states"),
    "a column named size": (
        {"table": TABLE.assign(size=3), "start": lambda size: {"x": size}},
        "takes 'size', which lf.Process provides",
    ),
    "no row before": (
        {"previous": {"last": "y"}, "step": lambda theta, last: {"x": theta * last}},
        "`step` takes 'last', which does not exist yet on the way to row 0",
    ),
    "a first row is missing": (
        {
            "table": TABLE.assign(y=[np.nan, 1, 1] * 2),
            "previous": {"last": "y"},
            "observe": lambda rng, x, last: {"y": rng.normal(x + last)},
        },
        r"'y' is missing in row 0 \(site a, day 1\)",
    ),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_named_and_leaves_no_store(name, tmp_path):
    changes, message = MISTAKES[name]
    with pytest.raises(lf.Error, match=message):
        lf.sample(model_with(**changes), changes.get("table", TABLE), store=tmp_path / "run", progress=False)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": [TABLE, TABLE]}, "lf.Process takes one table"),
        ({"timeout": 1}, "no timeout"),
        ({"simulations": {"theta": [0.0]}}, "simulations is a number of rows"),
        ({"simulations": 500}, "simulations must be a whole number of at least 10000"),
    ],
)
def test_what_a_process_cannot_do_is_refused(options, message, tmp_path):
    with pytest.raises(lf.Error, match=message):
        lf.sample(model_with(), **{"observed": TABLE, "store": tmp_path} | options)


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        (
            {"step": lambda rng, x, theta: {"x": rng.normal(x + theta.sum() / 100)}},
            "lets one copy of the process depend",
        ),
        ({"series": None, "time": None, "origin": -1}, "'day' looks like a time"),
    ],
)
def test_a_doubtful_process_warns(changes, warning, tmp_path):
    replayed = {"step": lambda x, theta: {"x": x + theta}, "observe": lambda x: {"y": stats.norm(x)}}
    options = {"simulations": 10_000, "rounds": 1, "chains": 2, "draws": 10, "warmup": 5, "progress": False}
    run = lf.sample(model_with(**replayed | changes), TABLE, store=tmp_path, **options)
    assert [text for text in run.warnings if warning in text]
