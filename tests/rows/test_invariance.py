"""What must not matter: the order of rows, the names of labels, units, the frame library, and splitting.

One model has all that a table can hold: groups, a hidden state with a hole, a lagged output, zoned times,
ordered categories, and a centred column. Each example writes the same data in another way.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from toys import quick_run

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")
RNG, GRADES = np.random.default_rng(0), ["low", "medium", "high"]
LIBRARIES = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow-backed": lambda frame: pyarrow.table(frame.reset_index(drop=True)).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "arrow": lambda frame: pyarrow.table(frame.reset_index(drop=True)),
    "polars": lambda frame: polars.from_pandas(frame).with_columns(
        polars.Series("grade", list(frame["grade"]), polars.Enum(GRADES))
    ),
    "dict": lambda frame: {name: frame[name].array for name in frame},
}
NAMES = [["a", "b", "c", "d"], ["z", "10", "9", "é"], [7, 3, 100, -1], ["1.1", "1.10", "none", "-"]]


def rows(sites, days):
    table = pd.MultiIndex.from_product([sites, days], names=["site", "day"]).to_frame(index=False)
    size = len(table)
    hours = pd.to_timedelta(RNG.integers(1000, size=size), "h")
    return table.assign(
        x=RNG.normal(5, 2, size),
        grade=pd.Categorical.from_codes(RNG.integers(3, size=size), GRADES, ordered=True),
        seen=pd.Timestamp("2024-03-01", tz="America/New_York") + hours,
        y=RNG.normal(size=size),
    )


FITTED, NEW = rows([0, 1, 2], [0, 1, 2, 3, 6, 7]), rows([0, 2], [8, 9, 10]).drop(columns="y")


@dataclass(frozen=True)
class Writing:
    shuffle: int | None = None
    names: int = 0
    unit: float = 1.0
    origin: float = 0.0
    dated: bool = False
    library: str = "pandas"

    def days(self, numbers):
        return pd.Timestamp("2024-02-26") + pd.to_timedelta(numbers, "D") if self.dated else numbers + 100

    def written(self, table):
        table = table if self.shuffle is None else table.sample(frac=1, random_state=self.shuffle)
        sites = [NAMES[self.names][site] for site in table["site"]]
        return table.assign(site=sites, day=self.days(table["day"]), x=self.origin + self.unit * table["x"])

    def model(self, noise, spread=1.0):
        def mean(b, effect, level, x, grade, seen, last):
            hour = pd.DatetimeIndex(seen).hour.to_numpy()
            return effect + level + b * (x - x.mean()) / x.std() + (grade >= "medium") + hour / 24 + last / 2

        table = self.written(FITTED)
        series = {"previous": {"before": "level"}, "first": {"level": stats.norm()}}
        return lf.Model(
            {
                "b": stats.norm(),
                "effect": stats.norm(),
                "level": lambda before: stats.norm(before + 1, spread),
            },
            lf.Rows(
                lambda rng, mean: {"y": rng.normal(mean, noise)},
                LIBRARIES[self.library](table),
                "y",
                previous={"last": "y"},
                series="site",
            ),
            [
                lf.Plate("site", table["site"].unique(), "effect"),
                lf.Plate("day", table["day"].unique(), "level", **series),
            ],
            derived={"mean": mean},
        )


WRITINGS = st.builds(
    Writing,
    st.none() | st.integers(0, 1000),
    st.integers(0, len(NAMES) - 1),
    st.sampled_from([1.0, 1e-6, 2.54]),
    st.sampled_from([0.0, -1.0]),
    st.booleans(),
    st.sampled_from(list(LIBRARIES)),
)
B, EFFECTS, LEVELS = 0.7, np.array([1.0, -2, 3]), RNG.normal(size=8)


def joint_density(writing):
    """At fixed parameters, with the exact density of a row in the place of the learned one."""
    graph = writing.model(1)._graph
    sites = [NAMES[writing.names].index(label) for label in graph.plates["site"].labels]
    values = {"b": np.array([B]), "effect": EFFECTS[None, sites], "level": LEVELS[None]}
    observed = {"y": writing.written(FITTED)["y"].to_numpy()[None]}
    mean = graph.scope.row_values(["mean"], values | observed)["mean"]
    priors = sum(
        prior.given(values, 1).log_density(values[name]).sum() for name, prior in graph.priors.items()
    )
    return priors + stats.norm.logpdf(observed["y"], mean)[graph.table.scored(observed)[1]].sum()


def known_part(table, b, effects):
    standard = (table["x"] - FITTED["x"].mean()) / FITTED["x"].std(ddof=0)
    return effects[table["site"]] + b * standard + (table["grade"] >= "medium") + table["seen"].dt.hour / 24


@given(WRITINGS)
def test_the_joint_density_is_the_same_however_the_table_is_written(writing):
    last = FITTED.groupby("site")["y"].shift().mask(FITTED["day"] == 6)
    mean = known_part(FITTED, B, EFFECTS) + LEVELS[FITTED["day"]] + last / 2
    priors = stats.norm.logpdf([B, *EFFECTS, LEVELS[0], *(np.diff(LEVELS) - 1)]).sum()
    assert joint_density(writing) == pytest.approx(priors + np.nansum(stats.norm.logpdf(FITTED["y"], mean)))


@settings(max_examples=12)
@given(WRITINGS, st.sampled_from(list(LIBRARIES)))
@pytest.mark.slow
def test_so_are_predictions_whether_made_together_or_apart(writing, library):
    run = quick_run(writing.model(50), {"y": writing.written(FITTED)["y"].to_numpy()}, draws=1)
    draw, model, new = run.posterior.isel(chain=0, draw=0), writing.model(1e-9, 1e-9), writing.written(NEW)
    effects = draw["effect"].sel(site=NAMES[writing.names][:3]).values
    expected = known_part(NEW, float(draw["b"]), effects) + draw["level"].values[-1] + NEW["day"] - 7
    for site, ahead in expected.groupby(NEW["site"]):
        last = FITTED.query(f"site == {site}")["y"].iloc[-1]
        for row in ahead.index:
            expected[row] = last = expected[row] + last / 2
    first = NEW["site"][new.index] == 0
    for part in (new, new[first], new[~first], new[NEW["day"][new.index] < 10]):
        made = lf.predict(model, run, LIBRARIES[library](part))
        np.testing.assert_allclose(made["y"].values[0, 0], expected[part.index], atol=1e-5)
