"""`lfgibbs run` on the table of an `lf.Rows` model."""

import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import lfgibbs_ray as lf
from lfgibbs_ray.cli.main import lfgibbs

TABLE = pd.DataFrame(
    {
        "ward": ["Süd", "NA", "Süd", "=1+1"],
        "day": pd.to_datetime(["2024-01-13", "2024-02-01", "2024-03-05", "2024-03-06"]),
        "treated": [True, False, False, True],
        "y": [1.5, None, -2.25, 1000.5],
    }
)
MODEL = """
from scipy import stats
import lfgibbs_ray as lf

def model(table):
    rows = lf.Rows(lambda rng, level: {"y": rng.normal(level)}, table, ["y"])
    return lf.Model({"level": stats.norm()}, rows, [lf.Plate("ward", table["ward"].unique(), ["level"])])
"""


def ward_model():
    rows = lf.Rows(lambda rng, level, day, treated: {"y": rng.normal(level)}, TABLE, ["y"])
    return lf.Model({"level": stats.norm()}, rows, [lf.Plate("ward", TABLE["ward"].unique(), ["level"])])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y", "encoding": "utf-8-sig"},
        {"sep": "\t", "encoding": "utf-16", "na_rep": "N/A", "header": ["Ward", " DAY", "Treated", "Y"]},
    ],
)
def test_a_file_gives_the_models_own_table(read, tmp_path, options):
    TABLE.to_csv(tmp_path / "table.csv", index=False, **options)
    table = read(tmp_path / "table.csv", ward_model())
    pd.testing.assert_frame_equal(table.reset_index(drop=True)[list(TABLE)], TABLE, check_dtype=False)


@pytest.mark.parametrize(
    ("cell", "spoilt", "message"),
    [
        ("True", "maybe", "'maybe' in .*line 2"),
        ("-2.25", "2.2.5", "'2.2.5' in .*line 4"),
        ("NA,", "Nord,", "'Nord' in .*line 3"),
    ],
)
def test_a_faulty_cell_is_named(read, tmp_path, cell, spoilt, message):
    (tmp_path / "table.csv").write_text(TABLE.to_csv(index=False).replace(cell, spoilt), encoding="utf-8")
    with pytest.raises(lf.Error, match=message):
        read(tmp_path / "table.csv", ward_model())


@pytest.mark.usefixtures("inline")
def test_a_table_is_run_resumed_summarised_and_reported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "table.csv").write_text("ward;y\nb;3,5\na;-1,5\nb;2,5\na;\n")
    for command in (
        "run model.py table.csv --store s --simulations 20000 --draws 100 --warmup 40",
        "resume s --draws 150",
        "status s",
        "report s --output report.html",
        "summary s --csv",
    ):
        result = CliRunner().invoke(lfgibbs, command.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
    summary = lf.open_run("s").summary()
    gaps = (summary["mean"][["level[a]", "level[b]"]] - [-0.75, 2]) / summary["sd"] * summary["ess"] ** 0.5
    assert gaps.abs().max() < 4 and "approx_error" in result.output
    assert "learned density" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_row_of_totals_is_refused_and_a_fence_is_left_out(read, tmp_path):
    file, text = tmp_path / "table.csv", "ward,age,y\na,30,1.5\nb,41,2\na,52,-1\nb,28,4\n"
    file.write_text(f"```\n{text}c,60,6.5\n```\n")
    assert read(file)["y"].tolist() == [1.5, 2, -1, 4, 6.5]
    for totals in ("Total,,6.5", "Summe,151,6.5"):
        file.write_text(text + totals)
        with pytest.raises(lf.Error, match="line 6 .* holds the totals"):
            read(file)


def test_a_guessed_code_page_is_named(read, tmp_path, capsys):
    (file := tmp_path / "table.csv").write_text("ward,y\nЮг,1\nСевер,2\n", encoding="cp1251")
    read(file)
    assert "read as cp1252" in capsys.readouterr().err
    assert read(file, encoding="cp1251")["ward"].tolist() == ["Юг", "Север"]
