"""`lf.Process`, with which a user declares a hidden state that can only be simulated.

Each series has a state x that begins at `start`, moves by `step`, and shows through `observe`:

    x₀ ~ start(θ),   x(t + dt) ~ step(x(t), θ),   yᵢ ~ observe(x(tᵢ), θ).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from lfgibbs_ray.errors import positive_number
from lfgibbs_ray.model.columns import Frame
from lfgibbs_ray.model.rows import frame_with, output_names


def _in_days(dt: Any) -> Any:
    return pd.Timedelta(dt) / pd.Timedelta(days=1) if isinstance(dt, timedelta | np.timedelta64) else dt


@dataclass(frozen=True, eq=False)
class Process:
    """A simulator of hidden states, which are seen now and then through noise.

    Each function takes `rng` first if it draws. Then it takes states, parameters, derived values and columns
    by name, as flat arrays with one element for each copy of the process. It can also take `dt`, the step's
    length; the time column's name, for the time at the step's start; and `size`, the number of elements.

    Args:
        start: Returns a dict of the states at `origin`. A state is a real number, an integer or a vector.
        step: Returns a dict of the states that change. If neither it nor `start` takes `rng`, the states are
            replayed exactly.
        observe: Returns a dict of a row's outputs, as the function of `lf.Rows` does.
        table: A pandas or Polars frame, or a dict of columns. A column's value holds over the gap that ends
            at its row. A row with no outputs only changes such values.
        outputs: The columns that `observe` simulates. Where one is missing, it is unobserved.
        time: A column of numbers or dates, in any order. Dates count in days. By default a series' rows are
            one unit apart, in the table's order.
        origin: The time of `start`, or a column that has one for each series. By default each series' first.
        dt: The longest step. Each gap is cut into equal steps. By default a gap is one step.
        series: The column whose groups are independent processes.
        reset: States that return to 0 after each row, such as the cases since the last report.
        previous: Names for the value that an output, a column or a parameter had one row earlier.
    """

    start: Callable[..., Any]
    step: Callable[..., Any]
    observe: Callable[..., Any]
    table: Any = field(repr=False)
    outputs: Sequence[str]
    _: KW_ONLY
    time: str | None = None
    origin: Any = None
    dt: float | timedelta | None = None
    series: str | None = None
    reset: Sequence[str] = ()
    previous: Mapping[str, str] = field(default_factory=dict)
    _frame: Frame = field(init=False, repr=False)

    def __post_init__(self) -> None:
        vars(self).update(
            outputs=output_names(self.outputs),
            time=self.time or None,
            dt=None if self.dt is None else positive_number("dt", _in_days(self.dt)),
            reset=(self.reset,) if isinstance(self.reset, str) else tuple(self.reset or ()),
            previous=dict(self.previous or {}),
            _frame=frame_with(self.table, self.series, self.time),
        )
