"""Observed data are accepted in many forms, or their fault is named."""

import numpy as np
import pandas as pd
import pytest
from internals.model import observed_as_matched
from toys import group_model, quick_run

import lfgibbs_ray as lf

MODEL = group_model(["b", "a", "c"])


@pytest.mark.parametrize(
    "observed",
    [
        {"y": [1, 2, 3]},
        {"y": np.array([1, 2, 3], np.float32)},
        {"y": pd.Series([1, 2, 3], dtype="Int64")},
        {"y": pd.Series({"a": 2, "b": 1, "c": 3})},
        pd.DataFrame({"y": [3, 2, 1]}, index=["c", "a", "b"]),
        [{"y": (1, 2, 3)}],
    ],
)
def test_observed_data_come_in_many_forms(observed):
    assert observed_as_matched(MODEL, observed)["y"].tolist() == [[1.0, 2.0, 3.0]]


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ({"y": [1, np.nan, 3]}, r"'y' is NaN or infinite at \[1\]"),
        ({"y": np.ma.array([1, 2, 3], mask=[0, 0, 1])}, "NaN"),
        ({"y": [1, 2]}, r"shape \(2,\), but one simulation of it has shape \(3,\)"),
        ({"y": [1, 2, 3], "z": 1}, "unknown key 'z'"),
        ({"y": ["a", "b", "c"]}, "real numbers"),
        ({"y": pd.Series({"a": 2, "b": 1, "d": 3})}, "'c', 'd'"),
        ([{"y": [1, 2, 3]}, {"y": [1, 2]}], "Data set 1"),
        (np.zeros(3), "must be a dict"),
    ],
)
def test_faulty_observed_data_are_named(observed, message):
    with pytest.raises(lf.Error, match=message):
        quick_run(MODEL, observed)
