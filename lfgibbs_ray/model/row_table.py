"""The table of an `lf.Rows` model: its columns, each row's members, and its observed outputs.

The likelihood is a product over the *scored* rows. A row is scored if it has an output, and every earlier
value that it takes. The other rows are conditioned on.
"""

import copy
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, flat_rows
from lfgibbs_ray.errors import Error, listed, quoted
from lfgibbs_ray.model.censoring import Censoring
from lfgibbs_ray.model.columns import INDEX, Frame, as_numbers, from_numbers, ordered_categories, row_name
from lfgibbs_ray.model.functions import UserFunction
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.model.lags import Lag, earlier, read_lags
from lfgibbs_ray.model.nesting import add_outer, find_members, members_of
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.plate_order import OrderNotes
from lfgibbs_ray.model.process import Process
from lfgibbs_ray.model.row_order import row_steps
from lfgibbs_ray.model.rows import Rows
from lfgibbs_ray.notes import Finding


class RowTable:
    def __init__(
        self,
        rows: Rows | Process,
        plates: Mapping[str, Plate],
        outer: Mapping[str, Arrays],
        parameters: Collection[str],
        others: Collection[str],
        findings: OrderNotes | None,
    ) -> None:
        """`others` are the model's covariates and derived values. Like parameters, they hide a column.

        Changes made in reading the columns are added to `findings`. It is None for a `literal` graph.
        """
        frame = rows._frame
        if clashes := [name for name in rows.outputs if name in (*parameters, *others, *plates, "rng")]:
            raise Error(f"The output {quoted(clashes)} also names something else in the model. Rename one.")
        self.size, self.outputs, self.rows = frame.size, tuple(rows.outputs), frame.rows
        self.hidden = [name for name in frame if name in (*parameters, *others)]
        self.column_names = [
            name for name in frame if name not in (*self.hidden, *self.outputs, "rng", INDEX)
        ]
        self._frame: Frame | None = frame
        self._findings = findings
        self.columns: Arrays = {}
        self.taken: set[str] = set()  # A function takes these columns, directly or through a lag.
        self.categories: dict[str, tuple[str, ...]] = {}  # Only ordered columns and outputs have these.
        direct = {name: self._members(plate) for name, plate in plates.items() if name in frame}
        self.members = add_outer(direct, outer, "The table", self.place)
        known = [*self.column_names, *self.outputs, *parameters]
        self.lags = read_lags(rows.previous, known, [*known, *others])
        self.series_column, self.time_column = rows.series, rows.time if findings else False
        self.series = self.groups(rows.series)
        self.follow(np.arange(self.size))
        self.clock_name: str | None = None  # The rows follow this column of times.
        self.used_lags: dict[str, Lag] = {}
        self.weight_column = rows.weights if isinstance(rows, Rows) else None
        if self.weight_column in self.outputs:
            raise Error(f"weights names the output {self.weight_column!r}. Give it a column of its own.")
        self.weights = read_weights(frame, self.weight_column) if self.weight_column else None
        if self.weight_column:
            self.column(self.weight_column)  # A resume then notices if it changes.
        censored = rows.censored if isinstance(rows, Rows) else None
        self.censoring = None if censored is None else Censoring.declared(censored, self.outputs, frame)
        if self.censoring:
            self.column(self.censoring.column)
            if any(lag.source == self.censoring.output for lag in self.lags.values()):
                raise Error(
                    f"`previous` takes {self.censoring.output!r}, whose censored values are unknown. Make "
                    "the series a hidden state."
                )
        self.labels: dict[str, list[str]] = {}  # Only outputs that hold text have these.
        self.kinds: dict[str, str] = {}  # These are the dtype kinds of the outputs that the table has.
        for name in (name for name in self.outputs if name in frame):
            values, missing = frame[name]
            self.kinds[name] = values.dtype.kind
            if values.dtype.kind == "U":
                self.labels[name] = np.unique(values[~missing]).tolist()

    def __getstate__(self) -> dict[str, Any]:
        """Workers get only the columns that something takes."""
        return vars(self) | {"_frame": None}

    @property
    def frame(self) -> Frame:
        assert self._frame is not None
        return self._frame

    @property
    def total_weight(self) -> float:
        """This is the number of rows, or the sum of their weights if that is more."""
        return self.size if self.weights is None else max(float(self.weights.sum()), self.size)

    @property
    def lagged_outputs(self) -> list[str]:
        return [name for name in self.outputs if any(lag.source == name for lag in self.used_lags.values())]

    @property
    def longest_lag(self) -> int:
        return max((lag.steps for lag in self.used_lags.values()), default=0)

    def outputs_besides(self, exact: Collection[str]) -> tuple[str, ...]:
        """Return the outputs that are simulated and learned, if these have exact densities."""
        return tuple(name for name in self.outputs if name not in exact)

    def _members(self, plate: Plate) -> Array:
        self.column(plate.name)
        labels = member_labels(plate, self.frame)
        return members_of(plate, labels, f"The column {plate.name!r}", self.place)

    def groups(self, column: str | None) -> Array:
        return np.unique(self.column(column), return_inverse=True)[1] if column else np.zeros(self.size, int)

    def follow(self, times: Array, step: float = 0) -> None:
        """Find each row's predecessors by these times. With a `step`, a row after a hole has none."""
        self.step, self.steps = step, row_steps(self.series, times, step)
        self.before = {name: earlier(self.series, lag.steps, self.steps) for name, lag in self.lags.items()}

    def column(self, name: str) -> Array:
        if name not in self.columns:
            self.columns[name] = self.frame.complete(name)
        return self.columns[name]

    def serving(self, function: UserFunction) -> UserFunction:
        """Record the columns that a function takes, and tell it the order of any ordered categories."""
        if clashes := [name for name in function.names if name in self.hidden]:
            raise Error(
                f"{function.role} takes {quoted(clashes)}, which is both a column and a name in the model. "
                "Rename one."
            )
        sources = {name: self.lags[name].source if name in self.lags else name for name in function.names}
        self.used_lags |= {name: self.lags[name] for name in function.names if name in self.lags}
        for source in sources.values():
            if source in (*self.column_names, *self.kinds) and source not in self.taken:
                self._take(source)
        ordered = {
            name: self.categories[source] for name, source in sources.items() if source in self.categories
        }
        return replace(function, categories=ordered)

    def _take(self, name: str) -> None:
        """Read a column for a function, with times on their local clock and categories in their order."""
        self.taken.add(name)
        if name not in self.outputs:
            self.column(name)
        if self._findings is None or self._frame is None or self._frame.as_given(name).ndim > 1:
            return
        kind = self.kinds[name] if name in self.outputs else self.columns[name].dtype.kind
        if kind == "M" and name in self.columns:
            in_utc, self.columns[name] = self.columns[name], self.frame.complete(name, local=True)
            if (in_utc != self.columns[name]).any():
                self._findings.changes.append(f"The times in {name!r} are read on their local clock.")
        if kind == "U" and (categories := tuple(map(str, ordered_categories(self.frame.as_given(name))))):
            self.categories[name] = categories
            if list(categories) != sorted(categories):
                self._findings.changes.append(f"The categories in {name!r} compare by their order.")

    def outputs_in(self, frame: Frame, otherwise: float) -> Arrays:
        """Return a frame's outputs as numbers, with NaN if missing. An absent column becomes `otherwise`."""
        outputs = {}
        for name in self.outputs:
            values, missing = frame[name] if name in frame else (np.full(frame.size, otherwise), False)
            outputs[name] = np.where(missing, np.nan, as_numbers(values))
        return outputs

    def typed_output(self, name: str, numbers: Array) -> Array:
        """Give an output its own type back. A missing value gets a stand-in, which is never scored."""
        if numbers.dtype.kind != "f":  # Simulated outputs have their type already.
            return numbers
        if (missing := np.isnan(numbers)).any():
            numbers = np.where(missing, numbers[~missing][0] if not missing.all() else 0, numbers)
        if (kind := self.kinds.get(name, "f")) in "iuf":  # A missing count turns its column into floats.
            kind = "i" if (np.abs(numbers) < 2**53).all() and (numbers == np.rint(numbers)).all() else "f"
        return from_numbers(numbers, kind, self.labels.get(name, ()))

    def fits(self, observed: Arrays) -> bool:
        """Return True if these outputs, as (data sets, rows), could be this table's."""
        return all(name in observed and observed[name].shape[1:] == (self.size,) for name in self.outputs)

    def add_labels(self, output: str, labels: Collection[str]) -> None:
        """Record more labels of an output. It is stored as hashes, so only known labels can be read back."""
        self.labels = self.labels | {output: sorted({*self.labels.get(output, ()), *labels})}
        self.kinds = self.kinds | {output: "U"}

    def on_rows(self, columns: Arrays, members: Arrays, series: Array, steps: Array) -> "RowTable":
        """Return a copy that has other rows. Any extra `columns` take the place of covariates."""
        table = copy.copy(self)
        table.size, table.columns, table.members, table.series = len(series), columns, members, series
        table.column_names, table._frame = list({*self.column_names, *columns}), None
        table.weights = table.censoring = None  # These rows are only predicted.
        table.follow(steps, 1)
        return table

    def with_memory(self, members: Array) -> list[Array]:
        """Return the members of a plate that each row's density depends on, if its parents have these."""
        return [members]

    def place(self, row: int) -> str:
        return row_name(self.rows.labels, row)

    def read_outputs(self, observed: Any, where: str) -> Arrays:
        """Check an observed table against the model's, and return its outputs as numbers or NaN."""
        frame = Frame(f"The observed table{where}", observed, self.rows)
        if missing := [name for name in self.outputs if name not in frame]:
            raise Error(f"{frame.role} lacks the outputs {quoted(missing)}. It has {quoted(frame)}.")
        remedy = "To use other rows, build the model on that table."
        if frame.size != self.size:
            raise Error(f"{frame.role} has {frame.size:,} rows, but the model's has {self.size:,}. {remedy}")
        for name in (name for name in self.columns if name in frame):
            if (row := _first_difference(frame[name][0], self.frame[name][0])) is not None:
                raise Error(
                    f"{frame.role} differs from the model's in the column {name!r}, at {self.place(row)}. "
                    f"{remedy}"
                )
        outputs = {}
        for name in self.outputs:
            values, missing_rows = frame[name]
            if values.ndim > 1 or values.dtype.kind in "Mm":
                raise Error(
                    f"The output {name!r} must have one number or label in each row. Convert dates and "
                    "durations to numbers."
                )
            outputs[name] = np.where(missing_rows, np.nan, as_numbers(values))
            if values.dtype.kind == "i" and (inexact := outputs[name].astype(np.int64) != values).any():
                raise Error(
                    f"The output {name!r} has more digits in {self.place(int(inexact.argmax()))}{where} than "
                    "floating point can hold. Subtract a constant from it, in the table and in the simulator."
                )
            if (infinite := np.isinf(outputs[name])).any():
                raise Error(
                    f"The output {name!r} is infinite in {self.place(int(infinite.argmax()))}{where}. "
                    "Correct it, or leave it missing."
                )
            if values.dtype.kind == "U":
                self.add_labels(name, np.unique(values[~missing_rows]).tolist())
            self.kinds.setdefault(name, values.dtype.kind)
        if not self.scored({name: value[None] for name, value in outputs.items()})[1].any():
            raise Error(
                f"{frame.role} has no row whose outputs, and any previous values that it takes, are all "
                f"there{', and whose weight is above 0' * (self.weights is not None)}."
            )
        return outputs

    def has_past(self, outputs: Mapping[str, Array]) -> Array:
        """Mark, as (data sets, rows), the rows for which every earlier value that they take is there."""
        present = np.ones(outputs[self.outputs[0]].shape, bool)
        for name, lag in self.used_lags.items():
            present &= self.before[name] >= 0
            if lag.source in self.outputs:
                present &= ~np.isnan(outputs[lag.source][:, self.before[name]])
        return present

    def scored(self, outputs: Mapping[str, Array]) -> tuple[list[Array], Array]:
        """Return the outputs that the likelihood covers, with NaN elsewhere, and the rows that have any."""
        present = self.has_past(outputs) & (self.weights is None or self.weights > 0)
        covered = [np.where(present, outputs[name], np.nan) for name in self.outputs]
        return covered, ~np.all(np.isnan(covered), axis=0)

    def gaps(self, outputs: Mapping[str, Array]) -> list[Finding]:
        """Warn of rows that are conditioned on because they follow a gap in their series."""
        starting = self.steps < self.longest_lag
        seen = ~np.all([np.isnan(outputs[name]) for name in self.outputs], axis=0)
        if not len(rows := np.flatnonzero((seen & ~self.has_past(outputs) & ~starting).any(axis=0))):
            return []
        cause = (
            f"{len(rows):,} rows follow a gap, where a previous output is missing: "
            f"{listed(map(self.place, rows.tolist()), 4)}. The gap is not bridged. Those rows are taken as "
            "given, like the first of a series, so they inform only the rows after them."
        )
        remedy = "To use them too, make the series a hidden state."
        if any((self.before[name][rows] < 0).any() for name in self.used_lags):
            cause += f" The column {self.clock_name!r} skips steps."
            remedy += " If each gap is one step, give lf.Rows time=False."
        return [Finding("series-gaps", cause, remedy, rows=[self.place(row) for row in rows[:4].tolist()])]


def read_weights(frame: Frame, name: str) -> Array:
    weights = frame.complete(name)
    if weights.ndim > 1 or weights.dtype.kind not in "biuf":
        raise Error(f"The weights in {name!r} must be numbers, one for each row.")
    if (weights < 0).any():
        raise Error(f"The weight in {name!r} is negative in {frame.place(int(weights.argmin()))}.")
    return weights.astype(float)


def member_labels(plate: Plate, frame: Frame) -> Array:
    """Return the column of a plate's labels. Zoned times are in UTC, unless more match as local times."""
    labels = frame.complete(plate.name)
    if labels.dtype.kind == "M" and plate.label_type != "zoned date":
        local = frame.complete(plate.name, local=True)
        if (find_members(plate, local) >= 0).sum() > (find_members(plate, labels) >= 0).sum():
            return local
    return labels


def differing(a: Array, b: Array) -> Array:
    """Mark the rows in which two columns differ by more than rounding in a file would explain."""
    if a.dtype.kind in "biuf" and b.dtype.kind in "biuf" and "f" in a.dtype.kind + b.dtype.kind:
        a, b = a.astype(float), b.astype(float)
        # Beside a large offset, six digits would hide all the differences that matter.
        slack = np.minimum(1e-6 * np.abs(b), 1e-3 * np.ptp(b, axis=0) if np.ptp(b) else np.inf)
        different = ~(np.abs(a - b) <= slack)
    elif a.dtype.kind == b.dtype.kind or {a.dtype.kind, b.dtype.kind} <= set("biu"):
        different = a != b
    else:
        different = np.array([label_key(x) != label_key(y) for x, y in zip(a, b, strict=True)])
    return np.asarray(flat_rows(different).any(axis=1))


def _first_difference(a: Array, b: Array) -> int | None:
    if a.shape != b.shape:
        return 0
    return int(different.argmax()) if (different := differing(a, b)).any() else None
