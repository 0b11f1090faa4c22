"""What the cells of a file become: labels stay distinct, numbers stay equal, and times keep their hours."""

import csv
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from click.testing import CliRunner
from scipy import stats

import lfgibbs_ray as lf
from lfgibbs_ray.cli.literal_table import literal_model_on_file
from lfgibbs_ray.cli.main import lfgibbs
from lfgibbs_ray.cli.observed_file import read_observed_file
from lfgibbs_ray.cli.row_file import model_on_file

PRIORS = {"level": stats.norm()}


def grouped(table):
    rows = lf.Rows(lambda rng, level: {"y": rng.normal(level)}, table, ["y"])
    return lf.Model(PRIORS, rows, [lf.Plate("x", table["x"].unique(), ["level"])])


def ignoring(table):
    return lf.Model(PRIORS, lf.Rows(lambda rng, level: {"y": rng.normal(level)}, table, ["y"]))


def deriving(mean):
    return lambda table: lf.Model(
        PRIORS, lf.Rows(lambda rng, mean: {"y": rng.normal(mean)}, table, ["y"]), derived={"mean": mean}
    )


def simulating(function):
    return lambda table: lf.Model(PRIORS, lf.Rows(function, table, ["y"]))


def taking(column):
    """An lf.Model whose simulator takes such a column."""
    table = pd.DataFrame({"x": column}).assign(y=0.5)
    return simulating(lambda rng, level, x: {"y": rng.normal(level)})(table)


def with_x(*cells):
    return "x,y\n" + "".join(f'"{cell}",{at + 0.5}\n' for at, cell in enumerate(cells))


@pytest.fixture
def read(tmp_path):
    def read(content, model=ignoring, **flags):
        if isinstance(content, str):
            (tmp_path / "table").write_text(content, encoding="utf-8")
            content = tmp_path / "table"
        return model_on_file(model, content, flags)[1]

    return read


LABELS = [
    ["CTL01", "CTL02", "TRT01", "TRT02"],
    ["CAD1", "CAD2", "AUD1"],
    ["LOT 1", "ARM 1", "ARM-1", "1 ARM"],
    ["R1", "R2", "US1"],
    ["1.1", "1.10", "1.2"],
    ["1", "1.0", "2"],
    ["007", "07", "7"],
    ["001", "002", "010"],
    ["900000000000000001", "900000000000000002", "90000000000000000000000003"],
    ["1E5", "10E4", "2E3"],
    ["1E999", "2E999"],
    ["1", "2", "3+"],
    ["250.1", "401.9", "V45.1"],
    ["1.2.10", "1.02.10", "1.3.11"],
    ["1-2-3", "1-2-4"],
    ["10-11-12", "10-12-11"],
    ["1001-01-01", "1001-01-02"],
    ["MARCH1", "SEPT2", "DEC1"],
    ["none", "-", "mild"],
    ["none", "-"],
    ["NA", "US", "DE"],
    ["a", "A", "#1"],
    ["x", "y", "z"],
]


@pytest.mark.parametrize("labels", LABELS, ids=" ".join)
def test_labels_stay_as_they_are_written(read, labels):
    assert read(with_x(*labels), grouped)["x"].tolist() == labels
    model = grouped(pd.DataFrame({"x": labels, "y": 0.5}))
    assert read(with_x(*labels), model)["x"].tolist() == labels


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1", "2", "10"], [1, 2, 10]),
        (["1.50", "2.25", "1e-3"], [1.5, 2.25, 0.001]),
        (["EUR 85", "EUR 1,250.50"], [85, 1250.5]),
        (["$5", "$7.50"], [5, 7.5]),
        (["1", "NA", "none", "-", ".", ".a", ""], [1] + [np.nan] * 6),
    ],
)
def test_plain_numbers_arrive_as_numbers(read, cells, values):
    np.testing.assert_array_equal(read(with_x(*cells))["x"].to_numpy(), np.array(values), strict=True)


def summer(table):
    table["summer"] = table["x"].isin([6, 7])
    return deriving(lambda level, summer: level * summer)(table)


@pytest.mark.parametrize(
    ("model", "cells", "values"),
    [
        (deriving(lambda level, x: level * x), ["01", "06"], [1, 6]),
        (deriving(lambda level, x: level * x), ["0.5", "0.50", "2"], [0.5, 0.5, 2]),
        (deriving(lambda level, x: level * x), ["1E5", "2E3"], [100_000, 2000]),
        (deriving(lambda level, x: level * (x == 6)), ["01", "06"], [1, 6]),
        (deriving(lambda level, x: level * (x == "06")), ["01", "06"], ["01", "06"]),
        (deriving(lambda level, x: level * (x == "1.10")), ["1.1", "1.10"], ["1.1", "1.10"]),
        (simulating(lambda rng, level, x: {"y": rng.normal(level * x)}), ["01", "06"], [1, 6]),
        (simulating(lambda rng, level, x: {"y": rng.normal(level * x)}), ["1.5", "1.50"], [1.5, 1.5]),
        (
            simulating(lambda rng, level, x: {"y": rng.normal(level + (x == "1.1"))}),
            ["1.1", "1.10"],
            ["1.1", "1.10"],
        ),
        (summer, ["01", "06"], [1, 6]),
        (lambda table: ignoring(table.sort_values("x")), ["10", "2", "2.0"], [10, 2, 2]),
    ],
)
def test_a_doubtful_column_is_numbers_only_if_the_model_needs_them(read, model, cells, values):
    assert read(with_x(*cells), model)["x"].tolist() == values


def test_each_doubtful_column_is_settled_apart(read, capsys):
    def model(table):
        rows = lf.Rows(lambda rng, mean: {"y": rng.normal(mean)}, table, ["y"])
        plate = lf.Plate("x", table["x"].unique(), ["level"])
        return lf.Model(PRIORS, rows, [plate], derived={"mean": lambda level, hour: level * hour})

    table = read("x,hour,y\n01,08,1.5\n1,09,1.50\n", model)
    assert table.to_dict("list") == {"x": ["01", "1"], "hour": [8, 9], "y": [1.5, 1.5]}
    assert "'1.5' and '1.50' are the same" in capsys.readouterr().err


def test_flags_settle_a_column(read):
    assert read(with_x("1.10", "1.2"), grouped, labels=["X"])["x"].tolist() == ["1.10", "1.2"]
    assert read(with_x("01", "02"), grouped, numbers=["x"])["x"].tolist() == [1, 2]
    with pytest.raises(lf.Error, match="names 'z', but the columns"):
        read(with_x("1"), labels=["z"])


@pytest.mark.parametrize(
    ("content", "model", "message"),
    [
        ("y\n1\n2\n3x\n", ignoring, "'3x' in line 4"),
        (with_x(1, 2, "3x"), deriving(lambda level, x: level * x), "'3x' in line 4"),
        (with_x(1, 2, "3x"), simulating(lambda rng, level, x: {"y": level * x}), "'3x' in line 4"),
        (with_x(1.5, 2.5, "2.2.5"), ignoring, "'2.2.5' in line 4"),
        (with_x("CTL01", "TRT01"), taking([1, 2]), "'TRT01' in line 3 .* same kind as 'CTL01'"),
        (with_x("2024-01-13 25:00"), taking(pd.to_datetime(["2024-01-01"])), "not a date with a time"),
        ("x,y\na,1\ny,x\n2,b\n", ignoring, "Line 3 .* header in another order"),
        ("x,y\n1,2,5\n2,3,5\n3,1,5\n", ignoring, "Line 2 .* has 3 cells"),
        ('"x" "y"\n"1" "a" 1\n"2" "b" 2\n"3" 3\n', ignoring, "Line 4 .* has 2 cells"),
        ("x z y\nFiat X 1 2 3\nValiant 4 5 6\n", ignoring, "Line 2 .* has 5 cells"),
        ("RDX3\nX\n\0\0\0\3\0\4", ignoring, "is not text"),
    ],
)
def test_a_slip_is_named(read, content, model, message):
    with pytest.raises(lf.Error, match=message):
        read(content, model)


def test_a_models_numbers_are_exact_and_merged_groups_are_named(read, capsys):
    ids = [900000000000000001, 900000000000000002]
    assert read(with_x(*ids), grouped(pd.DataFrame({"x": ids, "y": 0.5})))["x"].tolist() == ids
    read(with_x("1.1", "1.10"), grouped(pd.DataFrame({"x": [1.1], "y": 0.5})))
    assert "'1.1' and '1.10' are one group" in capsys.readouterr().err


def test_a_models_categories_keep_their_order(read):
    model = taking(pd.Categorical(["low"], ["none", "low", "high"], ordered=True))
    assert (read(with_x("high", "none"), model)["x"] > "low").tolist() == [True, False]


def test_na_among_labels(read, capsys):
    """It is missing where R's quotes show it, and in an output unless that holds countries."""
    written_by_r = read('"","x","y"\n"1","NA",1\n"2",NA,NA\n"3","a, NA, b",3\n')
    assert written_by_r["x"].fillna("gap").tolist() == ["NA", "gap", "a, NA, b"]
    assert read("y\nill\nNA\nnone\n")["y"].isna().tolist() == [False, True, False]
    assert read("y\nill\nNA\n", labels=["y"])["y"].tolist() == ["ill", "NA"]
    assert read("y\nUS\nNA\n")["y"].tolist() == ["US", "NA"]
    assert read("y\nill\n-\n")["y"].tolist() == ["ill", "-"] and "'-' is a label" in capsys.readouterr().err


def test_only_a_whole_header_is_left_out(read):
    table = read("arm,y\ncontrol,1\narm,5\narm,y\n#2,\nARM,7\n")
    assert table["arm"].tolist() == ["control", "arm", "#2", "ARM"]
    assert read("y\nn\ny\nn\n")["y"].tolist() == ["n", "y", "n"]
    assert read('y\n1\ny\n""\n2\n')["y"].fillna(-1).tolist() == [1, -1, 2]


@pytest.mark.parametrize(
    "content",
    [
        '"x" "y"\n"1" "a" 1.5\n"2" "b" NA\n"3" "c" 3\n',
        '"x"\t"y"\n"1"\t"a"\t1.5\n"2"\t"b"\tNA\n"3"\t"c"\t3\n',
        '"x","y"\n"4","a",1.5\n"9","b",NA\n"2","c",3\n',
        '"x" "y"\n"Mazda RX4" "a" 1,5\n"Fiat 128" "b" NA\n"Valiant" "c" 3,0\n',
        '"x" "y"\n"a" 1.5\n"b" NA\n"c" 3\n',
        "x y\n1 a 1.5\n2 b NA\n3 c 3\n",
        "x y\nann a 1.5\nbo b NA\ncy c 3\n",
        "x y\na 1.5\nb NA\nc 3\n",
        "x\ty\n7\ta\t1.5\n2\tb\tNA\n3\tc\t3\n",
        "x,y\n1,a,1.5\n2,b,NA\n3,c,3\n",
        "  x   y\n1 a 1.5 \n2 b  NA\n3 c 3.0\n",
        '"","x","y"\n"1","a",1.5\n"2","b",NA\n"3","c",3\n',
        '"";"x";"y"\n"1";"a";1,5\n"2";"b";NA\n"3";"c";3\n',
        "A title\nx\ty\na\t1.5\nb\tNA\nc\t3\n",
        "x,y\na,1.5,\nb,NA,\nc,3,\n",
        "x,y,note\na,1.5\nb,NA\nc,3\n",
        "Exported,today,\nx,y,note\na,1.5,u\nb,NA,v\nc,3,w\n",
        "#,x,y\n1,a,1.5\n2,b,NA\n3,c,3\n",
        '"x" "y"\n"1" "a" 1.5\n"x" "y"\n"1" "b" NA\n"2" "c" 3\n',
    ],
)
def test_rs_tables_and_uneven_headers(read, content):
    for model in (grouped, grouped(pd.DataFrame({"x": list("abc"), "y": 0.5}))):
        assert read(content, model).fillna(-1)[["x", "y"]].to_dict("list") == {
            "x": list("abc"),
            "y": [1.5, -1, 3],
        }


def test_rs_escaped_quotes_bare_times_and_lone_columns(read):
    assert read('"x" "y"\n"1" "a \\"b\\" c" 1\n"2" "5\\"" 2\n')["x"].tolist() == ['a "b" c', '5"']
    for first, second in (('"1" ', '"2" '), ("", "")):
        table = read(f'"x" "y"\n{first}2024-01-13 08:30:00 1\n{second}2024-01-14 09:00:00 2\n')
        assert table["x"].dt.hour.tolist() == [8, 9] and table["y"].tolist() == [1, 2]
    for content in ('"y"\n"1" 5\n"2" NA\n"3" 7\n', "y\n1 5\n2 NA\n3 7\n", '"y"\n5\nNA\n7\n'):
        assert read(content)["y"].fillna(-1).tolist() == [5, -1, 7]
    assert read("y\n1 250\n3 500\n")["y"].tolist() == [1250, 3500]


@pytest.mark.parametrize(
    ("cell", "meant"),
    [
        ("15jan2024", "2024-01-15"),
        ("15-Jan-2024", "2024-01-15"),
        ("15-JAN-24", "2024-01-15"),
        ("January 15, 2024", "2024-01-15"),
        ("Mon Jan 15 08:30:00 2024", "2024-01-15 08:30"),
        ("15.01.24", "2024-01-15"),
        ("2024m10", "2024-10-01"),
        ("2024q3", "2024-07-01"),
        ("3 Q 2024", "2024-07-01"),
        ("2024w2", "2024-01-08"),
        ("15jan2024 08:30:05", "2024-01-15 08:30:05"),
        ("15JAN2024:08:30:05", "2024-01-15 08:30:05"),
        ("15-Jan-2024 08:30:05.25", "2024-01-15 08:30:05.25"),
        ("1/15/2024 8:30 PM", "2024-01-15 20:30"),
        ("1/15/2024 12:05 AM", "2024-01-15 00:05"),
        ("Jan 15, 2024 3pm", "2024-01-15 15:00"),
        ("15.01.2024 08.30", "2024-01-15 08:30"),
        ("2024-01-15 08", "2024-01-15 08:00"),
        ("2024-01-15 24:00", "2024-01-16"),
        ("2024-01-15 08:30:00 CET", "2024-01-15 08:30"),
        ("2024-01-15T23:30:00-08:00", "2024-01-15 23:30-08:00"),
        ("2024-01-15 08:30+0530", "2024-01-15 08:30+05:30"),
        ("2024-01-15T08:30:00Z", "2024-01-15 08:30+00:00"),
    ],
)
def test_a_time_keeps_its_hour_and_zone(read, cell, meant):
    assert read(with_x(cell))["x"].iloc[0].isoformat() == pd.Timestamp(meant).isoformat()


def test_times_across_a_change_of_the_clocks(read, capsys):
    times = pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Berlin")
    assert read(with_x(*times))["x"].dt.hour.tolist() == [1, 2, 2, 3]
    assert "differ in their offsets" in capsys.readouterr().err
    for written in (times, times.tz_convert("UTC")):
        found = read(with_x(*written), taking(times))["x"]
        assert found.tolist() == list(times) and found.dt.hour.tolist() == [1, 2, 2, 3]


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


def test_summaries_meet_members_whose_labels_differ_only_in_case(tmp_path):
    plate = lf.Plate("gene", ["AA", "Aa", "aa"], ["level", "y"])
    model = lf.Model(PRIORS, lambda rng, level: {"y": rng.normal(level)}, [plate])
    (file := tmp_path / "table.csv").write_text("gene,y\naa,3\nAA,1\nAa,2\n")
    flags = {"on_error": None, "timeout": None, "encoding": None, "decimal": None}
    assert read_observed_file(file, model, flags)["y"].tolist() == [1, 2, 3]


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


@pytest.mark.parametrize(
    "cells",
    [
        ("2016q1", "2016q2"),
        ("2016m1", "2016m2"),
        ("false", "true"),
        ("$5", "$10"),
        ("2020-01-01", "2020-02-01"),
    ],
)
def test_a_column_that_is_compared_with_text_stays_text(read, capsys, cells):
    for model in (
        deriving(lambda level, x: level * (x == cells[1])),
        simulating(lambda rng, level, x: {"y": rng.normal(level * (x == cells[1]))}),
    ):
        assert read(with_x(*cells), model)["x"].tolist() == list(cells)
    assert not capsys.readouterr().err


def test_a_column_that_is_used_by_its_value_is_converted(read, capsys):
    chosen = simulating(lambda rng, level, x: {"y": rng.normal(np.where(x, level, 0))})
    assert read(with_x("true", "false"), chosen)["x"].tolist() == [True, False]
    assert read(with_x("$5", "$10"), deriving(lambda level, x: level * (x == 10)))["x"].tolist() == [5, 10]
    later = deriving(lambda level, x: level * (x == np.datetime64("2016-04-01")))
    assert read(with_x("2016q1", "2016q2"), later)["x"].dt.month.tolist() == [1, 4]
    assert not capsys.readouterr().err


def test_periods_as_text_keep_the_order_of_time(read):
    def model(table):
        rows = lf.Rows(lambda rng, mean: {"y": rng.normal(mean)}, table, ["y"])
        plate = lf.Plate("x", table["x"].unique(), ["level"], previous={"last": "level"}, first=PRIORS)
        derived = {"mean": lambda level, x: level + (x == "2016m9")}
        return lf.Model({"level": lambda last: stats.norm(last)}, rows, [plate], derived=derived)

    cells = ["2016m10", "2017m1", "2016m9"]
    found = read(with_x(*cells), model)
    assert found["x"].tolist() == cells
    months = lf.simulate(model(found), 1, address="inline")["level"]["x"].values
    assert months.tolist() == ["2016m9", "2016m10", "2016m11", "2016m12", "2017m1"]
    joined = read(with_x(*cells), lambda table: grouped(table.assign(x=table["x"] + " A")))
    assert joined["x"].tolist() == read(with_x(*cells), grouped)["x"].tolist() == cells


def test_a_guessed_century_is_named(read, capsys):
    assert read(with_x("13/01/68", "14/01/70"))["x"].dt.year.tolist() == [2068, 1970]
    assert "'13/01/68' is in 2068" in capsys.readouterr().err
    assert read(with_x("20160104"))["x"].tolist() == [20160104]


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
def test_an_early_stores_table_is_read_as_it_was(tmp_path, cells, released):
    (path := tmp_path / "table.csv").write_text(with_x(*cells))
    _, table, warnings = literal_model_on_file(grouped, path, {})
    assert table["x"].tolist() == list(released) and "read the table otherwise" in warnings[0]
