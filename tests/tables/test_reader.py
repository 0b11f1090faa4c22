"""Each way of saving a table gives the clean file's values, or an error that names the cause."""

import bz2
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from internals.tables import csv_text, from_frame, named, parse_dates, parse_numbers, read_columns

import lfgibbs_ray as lf

CLEAN = "date,prix€\n2016-01-04,1250.5\n2016-01-13,85\n"
DATES, VALUES = np.array(["2016-01-04", "2016-01-13"], "datetime64[D]"), [1250.5, 85]


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def read(tmp_path, content, order=None, decimal=None):
    (path := tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    columns = read_columns(path, named("date", "prix€"), "both columns")
    return (
        parse_dates(columns, "date", order),
        parse_numbers(columns, ["prix€"], decimal)[:, 0].tolist(),
        columns,
    )


def with_dates(first, second):
    return f'date,prix€\n"{first}",1250.5\n"{second}",85\n'


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1251")
        ),
        gzip.compress(CLEAN.encode(), mtime=0),
        bz2.compress(CLEAN.encode(), compresslevel=1),
        zipped(**{"a.csv": CLEAN, "__MACOSX/._a.csv": "x", "README.txt": "x"}),
        pd.DataFrame({"Date": pd.to_datetime(DATES), "prix€": VALUES}).set_index("Date").to_parquet(),
        pd.DataFrame({"date": DATES.tolist(), "prix€": ["$1,250.50", "$85.00"]}).to_parquet(),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        "sep=;\ndate;prix€\n04.01.2016;1.250,50 €\n13.01.2016;85\n",
        "date;prix€\n2016-01-04;1\u00a0250,5\n2016-01-13;EUR 85\n",
        "Prices, by date\n\n DATE , Prix€ "
        ',note,\n2016-01-04,"$1,250.50","two\nlines",\n\n,,,\n2016-01-13,$85.00\n',
        with_dates("1/4/2016", "1/13/2016"),
        with_dates("04/01/16", "13/01/16"),
        with_dates("Jan 4, 2016", "Wednesday, 13 January 2016"),
        with_dates("4-Jan-16", "20160113"),
        with_dates("2016-01-04T23:30:00-08:00", "2016/1/13 0:00"),
    ],
)
def test_a_saved_table_reads_as_the_clean_one(tmp_path, content):
    dates, values, _ = read(tmp_path, content)
    assert np.array_equal(dates, DATES) and values == VALUES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_dates("01/04/2016", "01/05/2016"), "ambiguous: '01/04/2016' in line 2.*--date-order"),
        (with_dates("13/01/2016", "01/14/2016"), "mix two orders"),
        (with_dates("2016-02-30", "2016-01-13"), "'2016-02-30' in line 2 .* is not a date"),
        (with_dates("January 2016", "2016-01-13"), "is not a date"),
        (with_dates(42373, 42382), "day numbers"),
        ("date;prix€\n2016-01-04;1.250\n2016-01-13;85\n", "ambiguous.*--decimal"),
        ("date;prix€\n2016-01-04;1.5\n2016-01-13;8,5\n", "mix decimal marks"),
        (CLEAN + "\n2016-01-14,free\n", "'free' in line 5 .* is not a number"),
        (CLEAN + "2016-01-14,$1,250.00\n", "Line 4 .* has 3 cells"),
        (CLEAN + '2016-01-14,"5\n2016-01-15,6\n', "Line 4 .* opens a quote"),
        ("day,cost\n1,2\n", "no header with both columns.*'day', 'cost'"),
        ("date,prix€,DATE\n", "more than one column named 'date'"),
        ("", "is empty"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        (zipped(**{"a.csv": CLEAN, "b.csv": CLEAN}), "must hold one table"),
        (zipped(**{"[Content_Types].xml": ""}), "not a whole workbook"),
    ],
)
def test_what_cannot_be_read_for_certain_is_named(tmp_path, content, message):
    with pytest.raises(lf.Error, match=message):
        read(tmp_path, content)


def test_flags_settle_what_is_ambiguous(tmp_path):
    dates, values, _ = read(tmp_path, "date;prix€\n01/04/2016;1.250\n", order="mdy", decimal=",")
    assert dates == DATES[:1] and values == [1250]


def test_whatever_is_left_out_is_counted(tmp_path):
    _, values, columns = read(tmp_path, f"A title\n{CLEAN}\n# a remark\n{CLEAN}2016-01-14,N/A\n")
    assert columns.skipped == {
        "lines above the header": 1,
        "blank rows": 1,
        "comment lines": 1,
        "repeated headers": 1,
    }
    assert values[:4] == VALUES * 2 and np.isnan(values[4])


@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=5),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.sampled_from(["{}", "${}", "{} €"]),
)
def test_money_reads_back_in_every_convention(cents, marks, pattern):
    texts = [pattern.format(f"{c / 100:,.2f}".translate(str.maketrans(",.", marks))) for c in cents]
    columns = from_frame(pd.DataFrame({"v": texts}), named("v"), "", "the data")
    assert parse_numbers(columns, ["v"])[:, 0].tolist() == [c / 100 for c in cents]


def test_csv_keeps_a_formula_as_text():
    table = pd.DataFrame({"mean": [-1.5, 2.0]}, pd.Index(["=1+1", "a, b"], name="parameter"))
    assert csv_text(table) == '"parameter","mean"\n"\'=1+1",-1.5\n"a, b",2.0\n'
