"""The header and the rows are found in whatever layout a program wrote."""

import pandas as pd
import pytest
from cli.table_models import grouped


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
