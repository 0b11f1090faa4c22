"""A run does not show how it read a table, or how many of its simulations went on the report."""

from lfgibbs_ray.model.lags import earlier
from lfgibbs_ray.model.observed import read_observed
from lfgibbs_ray.pipeline.settings import PREVIEWS
