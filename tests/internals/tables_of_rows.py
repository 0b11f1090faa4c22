"""A run does not show how it read a table."""

from lfgibbs_ray.model.lags import earlier
from lfgibbs_ray.model.observed import read_observed
