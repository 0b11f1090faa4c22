"""The results and the figures both need these look-ups."""

import pandas as pd

from lfgibbs_ray.arrays import Array


def weekdays(dates: Array) -> Array:
    """Return each date's day of the week, with Monday as 0."""
    return pd.DatetimeIndex(dates).day_of_week.to_numpy()


def variable(summary: pd.DataFrame, name: str) -> pd.DataFrame:
    return summary[summary.index.str.startswith(f"{name}[")]
