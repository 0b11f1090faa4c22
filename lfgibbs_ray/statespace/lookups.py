"""What the results and the figures both look up."""

import pandas as pd

from lfgibbs_ray.arrays import Array


def weekdays(dates: Array) -> Array:
    """Monday is 0."""
    return pd.DatetimeIndex(dates).day_of_week.to_numpy()


def variable(summary: pd.DataFrame, name: str) -> pd.DataFrame:
    return summary[summary.index.str.startswith(f"{name}[")]
