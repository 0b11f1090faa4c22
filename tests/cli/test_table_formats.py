"""Workbooks and Parquet, Stata and SPSS files give the same table as text does."""

import csv
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from cli.table_models import LABELS, deriving, grouped, simulating, taking

import lfgibbs_ray as lf


def write_workbook(path, **sheets):
    with pd.ExcelWriter(path) as workbook:
        for name, table in sheets.items():
            table.to_excel(workbook, sheet_name=name, index=False, startrow=2, startcol=1)
    return path


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "tsv": lambda table, path: table.to_csv(path, sep="\t", na_rep="NA"),
    "txt": lambda table, path: table.to_csv(
        path, sep=" ", na_rep="NA", index_label=False, quoting=csv.QUOTE_NONNUMERIC
    ),
    "skv": lambda table, path: table.to_csv(path, sep=";", decimal=",", index=False),
    "parquet": lambda table, path: table.to_parquet(path),
    "xlsx": lambda table, path: write_workbook(path, data=table),
    "ods": lambda table, path: write_workbook(path, data=table),
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "sav": lambda table, path: pyreadstat.write_sav(table, str(path)),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_random_table_reads_back(read, tmp_path, suffix):
    rng, path = np.random.default_rng(list(WRITERS).index(suffix)), tmp_path / f"table.{suffix}"
    for _ in range(8):
        size = int(rng.integers(8, 30))
        pool = [label for at in rng.choice(len(LABELS), rng.integers(1, 3)) for label in LABELS[at]]
        table = pd.DataFrame(
            {
                "x": rng.permutation(np.resize(pool, size)).tolist(),
                "count": rng.integers(-999, 999, size),
                "time": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 10**6, size), "min"),
                "y": np.where(
                    rng.random(size) < 0.2, np.nan, rng.normal(size=size) * 10.0 ** rng.integers(-8, 8)
                ),
            }
        )
        WRITERS[suffix](table := table[rng.permutation(table.columns)], path)
        # Only a model that knows its labels can tell "none" among numbers from a missing number.
        marks = {"none", "-", "NA"} & set(pool)
        for model in (grouped(table), *([] if marks else [grouped])):
            found = read(path, model)
            assert pd.factorize(found["x"])[0].tolist() == pd.factorize(table["x"])[0].tolist()
            np.testing.assert_allclose(found["y"], table["y"], rtol=1e-15)
            if model is grouped:
                assert found["count"].tolist() == table["count"].tolist()
                assert found["time"].tolist() == table["time"].tolist()


def test_a_sheet_is_never_chosen_among_tables(read, tmp_path):
    first, second = (pd.DataFrame({"x": ["01", "02"], "y": [y, 2.5]}) for y in (1, 7))
    both = write_workbook(tmp_path / "both.xlsx", first=first, second=second)
    with pytest.raises(lf.Error, match="sheets 'first', 'second'.*--sheet"):
        read(both)
    with pytest.raises(lf.Error, match="no sheet 'third'"):
        read(both, sheet="third")
    assert read(both, sheet="second", decimal=",").to_dict("list") == second.to_dict("list")
    remarks, lookup = pd.DataFrame({"About": ["A trial"]}), pd.DataFrame({"x": ["01"], "town": ["Ely"]})
    assert read(write_workbook(tmp_path / "a.xlsx", about=remarks, data=first))["y"].tolist() == [1, 2.5]
    with_lookup = write_workbook(tmp_path / "b.xlsx", lookup=lookup, data=first)
    assert read(with_lookup, grouped(first))["y"].tolist() == [1, 2.5]


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_dates_and_missing_codes(read, tmp_path, capsys, suffix):
    days, path = pd.to_datetime(["2024-01-15", "1959-12-31", None]), tmp_path / f"table.{suffix}"
    table = pd.DataFrame({"x": [2.0, 1, 3], "age": [30.0, 99, 41], "twice": [1.0, 2, 1], "day": days.date})
    labels = {"x": {1: "none", 2: "low", 3: "high"}, "age": {99: "refused"}, "twice": {1: "a", 2: "a"}}
    if suffix == "sav":
        pyreadstat.write_sav(
            table.assign(y=[0.1, -9, 2]), str(path), variable_value_labels=labels, missing_ranges={"y": [-9]}
        )
    else:
        table = table.assign(day=days, y=np.float32([0.1, np.nan, 2]))
        table.to_stata(path, write_index=False, value_labels=labels, convert_dates={"day": "td"})
    found = read(path, grouped)
    assert found["x"].tolist() == ["low", "none", "high"] and (found["x"] > "none").tolist() == [1, 0, 1]
    assert found["age"].tolist() == [30, 99, 41] and "99 is 'refused'" in capsys.readouterr().err
    assert found["twice"].tolist() == [1, 2, 1] and found["y"].fillna(-1).tolist() == [0.1, -1, 2]
    assert found["day"].tolist() == list(days)
    for model in (taking([1, 2]), deriving(lambda level, x: level * x)):
        assert read(path, model)["x"].tolist() == [2, 1, 3]
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(lf.Error, match="not a whole"):
        read(path)


def test_a_labelled_output_is_what_the_simulator_makes(read, tmp_path):
    path = tmp_path / "table.dta"
    pd.DataFrame({"y": [0, 1]}).to_stata(path, write_index=False, value_labels={"y": {0: "well", 1: "ill"}})
    assert read(path, simulating(lambda rng, level: {"y": 1 * (level > 0)}))["y"].tolist() == [0, 1]
    worded = simulating(lambda rng, level: {"y": np.where(level > 0, "ill", "well")})
    assert read(path, worded)["y"].tolist() == ["well", "ill"]


@pytest.mark.parametrize(("suffix", "module"), [("xlsx", "python_calamine"), ("sav", "pyreadstat")])
def test_a_missing_extra_is_named(read, tmp_path, monkeypatch, suffix, module):
    WRITERS[suffix](pd.DataFrame({"y": [1.5]}), path := tmp_path / f"table.{suffix}")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(lf.Error, match=r"pip install .*\[files\]"):
        read(path)
