"""`lf.Rows`, with which a user declares a simulator of one row of a table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.columns import Frame


def output_names(given: Sequence[str]) -> tuple[str, ...]:
    outputs = (given,) if isinstance(given, str) else tuple(given)
    all_text = all(isinstance(name, str) for name in outputs)
    if not outputs or not all_text or len(set(outputs)) < len(outputs):
        raise Error(f"outputs must name each simulated column once, but it has {quoted(outputs)}.")
    return outputs


def frame_with(table: Any, series: str | None, time: str | bool | None, weights: str | None = None) -> Frame:
    frame = Frame("The table", table)
    for option, name in (("series", series), ("time", time), ("weights", weights)):
        if name is not None and not isinstance(name, str | bool):
            raise Error(f"{option} must be the name of a column, not {type(name).__name__}.")
        if name is not None and name is not False and name not in frame:
            raise Error(f"{option} names {name!r}, but the table's columns are {quoted(frame)}.")
    return frame


@dataclass(frozen=True, eq=False)
class Rows:
    """A simulator of one row of a table. Rows must be independent given what `function` takes.

    Args:
        function: Takes `rng`, then parameters, derived values and columns by name, as flat arrays with one
            element for each row to simulate. It returns a dict of the outputs. It may be asked for any
            rows, at any values. For an output whose density you know, return a univariate SciPy
            distribution, as in `{"y": stats.poisson(rate)}`. That output is then exact and not learned,
            unless the distribution's arguments are random; `run.plan` says which.
        table: A pandas or Polars frame, or a dict of columns. A column named after a plate gives each row's
            member. Columns that nothing takes are ignored.
        outputs: The columns that `function` simulates. Where one is missing, it is unobserved.
        previous: Names for the value that an output, a column, a parameter or another such name had one
            row earlier. Rows that lack it are taken as given.
        series: The column within whose groups rows follow each other.
        time: The column that puts a series' rows in order, and shows where some are absent. By default one
            is looked for, and the run warns if there is doubt. With False, rows count in the table's order.
        weights: A column that says how many times each row counts. A row with 0 is only predicted.
        censored: One output and the column that marks where it is censored, as in {"days": "alive"}. True or
            "right" says that the true value is above the recorded one, "left" that it is at most that, and
            False or "none" that it is that. `function` simulates the true value.
    """

    function: Callable[..., Any]
    table: Any = field(repr=False)
    outputs: Sequence[str]
    _: KW_ONLY
    previous: Mapping[str, str] = field(default_factory=dict)
    series: str | None = None
    time: str | bool | None = None
    weights: str | None = None
    censored: Mapping[str, str] | None = None
    _frame: Frame = field(init=False, repr=False)

    def __post_init__(self) -> None:
        vars(self).update(
            outputs=output_names(self.outputs),
            previous=dict(self.previous or {}),
            _frame=frame_with(self.table, self.series, self.time, self.weights),
        )
