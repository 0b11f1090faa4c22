"""These models use a table's column `x` in different ways."""

import pandas as pd
from scipy import stats

import lfgibbs_ray as lf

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
