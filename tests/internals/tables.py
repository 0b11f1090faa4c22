"""The tests of reading and writing tables get their internals here."""

from lfgibbs_ray.tables.dates import parse_dates
from lfgibbs_ray.tables.numbers import parse_numbers
from lfgibbs_ray.tables.reader import from_frame, named, read_columns
from lfgibbs_ray.tables.writer import csv_text

# `lf.state_space` reads its dates and values so, but shows only each day's estimates from them.
__all__ = ["from_frame", "named", "parse_dates", "parse_numbers", "read_columns"]
# The commands write only estimates, whose exact text a test cannot choose.
__all__ += ["csv_text"]
