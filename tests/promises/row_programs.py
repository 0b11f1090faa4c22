"""Users' programs with `lf.Rows`. As in `programs.py`, add programs and change none."""

from pathlib import Path

import numpy as np
import pandas as pd
from promises.stopping import FIRST_DRAWS, STORE, never, while_sampling
from scipy import special, stats

import lfgibbs_ray as lf

_SIZES = {"simulations": 4000, "shard_size": 400, "block_size": 4, "warmup": 30, "seed": 3, "progress": False}
_DOSES, _GRADES = ["low", "middle", "high"], ["poor", "fair", "good"]
VISITS = pd.DataFrame(
    {
        "pupil": ["ann", "bo", "cy", "ann", "di", "bo", "cy", "ann", "di", "cy", "bo", "ann"],
        "arm": ["drug", "none", "none", "drug", "drug", "none"] * 2,
        "dose": pd.Categorical(["low", "high", "middle", "high"] * 3, _DOSES, ordered=True),
        "day": pd.date_range("2024-03-25", periods=12),
        # The clocks go forward within these times.
        "seen": pd.date_range("2024-03-30 20:00", periods=12, freq="h", tz="Europe/Berlin"),
        "size": [20, 35, 8, 40, 12, 25, 30, 5, 18, 22, 38, 10],
        "y": [1.4, 0.2, -0.6, 2.3, 1.1, np.nan, 0.9, 2.8, 0.4, 1.2, -0.3, 2.0],
        "cases": [12, 24, 5, 27, 9, 15, 21, 3, 11, 15, 24, 7],
        "grade": pd.Categorical(
            ["good", "fair", "poor", "good", None, "fair", "good", "good", "fair", "poor", "good", "good"],
            _GRADES,
            ordered=True,
        ),
    }
)
SCHOOLS = {"ann": "north", "bo": "south", "cy": "south", "di": "north"}
SERIES = pd.DataFrame(
    {
        "who": list("ababababaaaaab"),
        "y": [2.1, -1.5, 1.2, -1.9, 1.6, -0.4, 0.3, 0.5, -0.8, -1.7, -0.9, 0.4, 1.3, 0.1],
    }
)
WEEKS = pd.date_range("2024-01-01", periods=8, freq="7D")
READINGS = pd.DataFrame(
    {"week": WEEKS[[0, 1, 1, 2, 3, 5, 6, 7]], "y": [0.3, 1.1, 1.9, 2.4, 1.6, -0.2, 0.4, -1.0]}
)


def _normal(rng, mean):
    return {"y": rng.normal(mean)}


def exposure(arm, dose, day, seen):
    """A number that needs each kind of column to arrive as it did in the release."""
    days = (day - np.datetime64("2024-03-25")) / np.timedelta64(1, "D")
    hours = (seen - np.datetime64("2024-03-31T00:00")) / np.timedelta64(1, "h")
    return (arm == "drug") + 0.5 * (dose == "high") - 0.5 * (dose == "low") + days / 20 + hours / 10


def _schools(table=VISITS, hook=never):
    def mean(ability, slope, arm, dose, day, seen):
        hook()
        return ability + slope * exposure(arm, dose, day, seen)

    priors = {
        "slope": stats.norm(0, 2),
        "top": stats.norm(0, 2),
        "quality": lambda top: stats.norm(top, 1),
        "ability": lambda quality: stats.norm(quality, 1),
    }
    plates = [
        lf.Plate("school", ["north", "south"], ["quality"]),
        lf.Plate("pupil", list(SCHOOLS), ["ability"], within={"school": list(SCHOOLS.values())}),
    ]
    derived = {"mean": mean, "gap": lambda quality, top: quality - top}
    return lf.Model(priors, lf.Rows(_normal, table, ["y"]), plates, derived=derived)


def rows_nested(draws, **changes):
    """Nested plates, and derived values that read text, dates, zoned times and ordered categories."""
    return lf.sample(_schools(), VISITS, store=STORE, draws=draws, **_SIZES | changes)


def rows_stopped_in_pilot(draws):
    model = _schools(hook=while_sampling(draws, "pilot-0", 0.08))
    return lf.sample(model, VISITS, store=STORE, draws=draws, **_SIZES)


def rows_stopped_sampling(draws):
    """Its checkpoint holds what half a warm-up has tuned."""
    model = _schools(hook=while_sampling(draws, "posterior", 0.12))
    return lf.sample(model, VISITS, store=STORE, draws=draws, **_SIZES)


def rows_borrowed(draws):
    if not Path(lender := "lender.zarr").exists():
        lf.sample(_schools(), VISITS, store=lender, draws=FIRST_DRAWS, **_SIZES | {"simulations": 2000})
    table = VISITS[2:]
    return lf.sample(_schools(table), table, store=STORE, draws=draws, **_SIZES | {"simulations": lender})


def rows_of_every_kind(draws):
    """The density itself takes each kind of column, and gives real numbers, counts and ordered categories."""

    def simulate(rng, effect, arm, dose, day, seen, size):
        return {
            "y": rng.normal(effect + exposure(arm, dose, day, seen)),
            "cases": rng.binomial(size, special.expit(effect)),
            "grade": np.array(_GRADES)[np.digitize(rng.logistic(effect), [-1, 0.5])],
        }

    model = lf.Model({"effect": stats.norm(0, 1)}, lf.Rows(simulate, VISITS, ["y", "cases", "grade"]))
    return lf.sample(model, VISITS, store=STORE, draws=draws, **_SIZES)


def rows_lagged(draws):
    rows = lf.Rows(_normal, SERIES, ["y"], previous={"last": "y"}, series="who")
    model = lf.Model({"rho": stats.norm(0, 1)}, rows, derived={"mean": lambda rho, last: rho * last})
    return lf.sample(model, SERIES, store=STORE, draws=draws, **_SIZES)


def hidden_states(draws):
    """The weeks are evenly spaced and in order. One has two rows, and one has none."""
    plate = lf.Plate("week", WEEKS, ["mean"], previous={"last": "mean"}, first={"mean": stats.norm(0, 2)})
    model = lf.Model({"mean": lambda last: stats.norm(last, 1)}, lf.Rows(_normal, READINGS, ["y"]), [plate])
    return lf.sample(model, READINGS, store=STORE, draws=draws, **_SIZES)


FINISHED = (rows_nested, rows_borrowed, rows_of_every_kind, rows_lagged, hidden_states)
UNFINISHED = (rows_stopped_in_pilot, rows_stopped_sampling)
