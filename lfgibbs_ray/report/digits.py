"""A narrow posterior far from zero needs many digits. This module chooses how many a summary shows."""

import math
from collections.abc import Mapping

_FEWEST, _OF_A_CONSTANT, _MOST = 4, 12, 17
_LOCATIONS = ("mean", "low", "high")


def location_format(row: Mapping[str, float]) -> str:
    """Return a format for a row's mean and interval that keeps two or more digits of their spread."""
    size = max((abs(row[name]) for name in _LOCATIONS if math.isfinite(row[name])), default=0)
    spreads = [spread for spread in (row["sd"], row["high"] - row["low"]) if 0 < spread < math.inf]
    if not (size and spreads):
        return f".{_OF_A_CONSTANT}g"
    digits = math.ceil(math.log10(size) - math.log10(min(spreads))) + 2
    return f".{min(max(digits, _FEWEST), _MOST)}g"


def summary_cells(row: Mapping[str, float]) -> dict[str, str]:
    """Return a row of `Run.summary` as text."""
    formats = dict.fromkeys(_LOCATIONS, location_format(row)) | {"sd": ".4g", "r_hat": ".3f", "ess": ".0f"}
    cells = {name: format(row[name], formats[name]) for name in ("mean", "sd", "low", "high", "r_hat", "ess")}
    error = row.get("approx_error", math.nan)
    return cells | ({"approx_error": f"{error:.2f}"} if math.isfinite(error) else {})
