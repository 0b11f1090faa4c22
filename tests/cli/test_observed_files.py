"""`lfgibbs run` reads a data set's summaries from a file."""

import pytest
from cli.table_models import PRIORS
from toys import group_model

import lfgibbs_ray as lf


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.json", '\ufeff{"y": [1, 2, 3]}'),
        ("a.csv", "y\n1\n2\n3\n"),
        ("a.csv", "y_2,y_1,y_10\n2,1,3\n"),
        ("a.tsv", "group\ty\nc\t3\nb\t2\na\t1\n"),
    ],
)
def test_observed_summaries_are_read_from_a_file(read, tmp_path, name, text):
    (tmp_path / name).write_text(text, encoding="utf-8")
    assert list(read(tmp_path / name, group_model(["a", "b", "c"]))["y"]) == [1, 2, 3]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.json", '{"y": 1, "y": 2}', "more than once"),
        ("a.json", "{", "not valid JSON"),
        ("a.npz", "text", "not an .npz"),
        ("a.csv", "y\n1\nNA\n3\n", "no value in line 3"),
        ("a.csv", "y\n1\n2\n", "has 2 values of 'y'"),
        ("a.csv", "group,y\na,1\nb,2\nd,3\n", "'c', 'd'"),
    ],
)
def test_a_faulty_observed_file_is_named(read, tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(lf.Error, match=message):
        read(tmp_path / name, group_model(["a", "b", "c"]))


def test_summaries_meet_members_whose_labels_differ_only_in_case(read):
    plate = lf.Plate("gene", ["AA", "Aa", "aa"], ["level", "y"])
    model = lf.Model(PRIORS, lambda rng, level: {"y": rng.normal(level)}, [plate])
    assert read("gene,y\naa,3\nAA,1\nAa,2\n", model)["y"].tolist() == [1, 2, 3]
