"""A store that the release af7b58d began goes on with that release's reading of its table."""

import pandas as pd
import pytest
from cli.commands import read_by_run
from cli.table_models import grouped, with_x
from click.testing import CliRunner
from toys import NORMAL, normal_model, quick_run

import lfgibbs_ray as lf
from lfgibbs_ray.cli.main import lfgibbs

MODEL = """
from scipy import stats
import lfgibbs_ray as lf

def model(table):
    rows = lf.Rows(lambda rng, level: {"y": rng.normal(level)}, table, ["y"])
    return lf.Model({"level": stats.norm()}, rows, [lf.Plate("x", table["x"].unique(), ["level"])])
"""


@pytest.mark.usefixtures("inline")
def test_a_store_that_has_ids_as_numbers_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "table.csv").write_text(with_x("01", "02", "01"))
    namespace = {}
    exec(MODEL, namespace)
    table = pd.read_csv("table.csv")
    sizes = {"simulations": 2000, "rounds": 1, "chains": 2, "warmup": 10}
    lf.sample(namespace["model"](table), table, store="s", draws=10, metadata={"command": "run"}, **sizes)
    flags = [f"--{name}={value}" for name, value in sizes.items()]
    result = CliRunner().invoke(lfgibbs, ["run", "model.py", "table.csv", "--store=s", "--draws=20", *flags])
    assert result.exit_code == 0, result.exception
    assert dict(lf.open_run("s").posterior["level"].sizes) == {"chain": 2, "draw": 20, "x": 2}
    assert lf.open_run("s").posterior["x"].values.tolist() == [1, 2]
    assert any("read the table otherwise" in warning for warning in lf.open_run("s").warnings)


@pytest.fixture(scope="module")
def early_store():
    """Its metadata lacks the mark of today's reader."""
    return quick_run(normal_model(), {"x": 1}, updates=NORMAL, metadata={"command": "run"}).store


@pytest.mark.parametrize(
    ("cells", "released"),
    [
        (["CTL01", "TRT01", "TRT02"], [1, 1, 2]),
        (["a", "X", "b"], ["a", "b"]),
        (["13/01/2021 08:30", "14/01/2021 09:00"], pd.to_datetime(["2021-01-13", "2021-01-14"])),
        (
            ["2021-03-27T12:00:00+01:00", "2021-03-28T12:00:00+02:00"],
            pd.to_datetime(["2021-03-27 11:00", "2021-03-28 10:00"]),
        ),
    ],
)
def test_an_early_stores_table_is_read_as_it_was(early_store, tmp_path, cells, released):
    (path := tmp_path / "table.csv").write_text(with_x(*cells))
    table, warnings = read_by_run(grouped, path, store=early_store)
    assert table["x"].tolist() == list(released) and "read the table otherwise" in warnings[0]
