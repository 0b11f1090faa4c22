"""The table of an `lf.Rows` model: its columns, each row's members, and its observed outputs."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.errors import Error, listed, quoted
from lfgibbs_ray.model.columns import Frame, as_numbers, row_name
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.model.lags import Lag, earlier, read_lags
from lfgibbs_ray.model.nesting import add_outer, members_of
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.rows import Rows


class RowTable:
    def __init__(
        self,
        rows: Rows,
        plates: Mapping[str, Plate],
        outer: Mapping[str, Arrays],
        parameters: Collection[str],
        others: Collection[str],
    ) -> None:
        """`others` are the model's further names. Like parameters, they hide a column of their name."""
        frame = rows._frame
        if clashes := [name for name in rows.outputs if name in (*parameters, *others, *plates, "rng")]:
            raise Error(f"The output {quoted(clashes)} also names something else in the model. Rename one.")
        self.size, self.outputs, self.rows = frame.size, tuple(rows.outputs), frame.rows
        self.hidden = [name for name in frame if name in (*parameters, *others)]
        self.column_names = [name for name in frame if name not in (*self.hidden, *self.outputs, "rng")]
        self._frame: Frame | None = frame
        self.columns: Arrays = {}
        direct = {
            name: members_of(plate, self.column(name), f"The column {name!r}", self.place)
            for name, plate in plates.items()
            if name in frame
        }
        self.members = add_outer(direct, outer, "The table", self.place)
        known = [*self.column_names, *self.outputs, *parameters]
        self.lags = read_lags(rows.previous, known, [*known, *others])
        self.series = (
            np.zeros(self.size, int)
            if rows.series is None
            else np.unique(self.column(rows.series), return_inverse=True)[1]
        )
        self.before = {name: earlier(self.series, lag.steps) for name, lag in self.lags.items()}
        self.used_lags: dict[str, Lag] = {}
        self.labels: dict[str, list[str]] = {}  # of the outputs that hold text
        self.kinds: dict[str, str] = {}  # the dtype kinds of the outputs that the table has
        for name in (name for name in self.outputs if name in frame):
            values, missing = frame[name]
            self.kinds[name] = values.dtype.kind
            if values.dtype.kind == "U":
                self.labels[name] = np.unique(values[~missing]).tolist()

    def __getstate__(self) -> dict[str, Any]:
        """Workers get only the columns that something takes."""
        return vars(self) | {"_frame": None}

    def column(self, name: str) -> Array:
        if name not in self.columns:
            assert self._frame is not None
            self.columns[name] = self._frame.complete(name)
        return self.columns[name]

    def use(self, names: Collection[str], role: str) -> None:
        """Note that a function takes these names."""
        if clashes := [name for name in names if name in self.hidden]:
            raise Error(
                f"{role} takes {quoted(clashes)}, which is both a column and a name in the model. Rename one."
            )
        for name in names:
            if name in self.lags:
                self.used_lags[name] = self.lags[name]
                name = self.lags[name].source
            if name in self.column_names:
                self.column(name)

    def own_outputs(self, otherwise: float) -> Arrays:
        """As numbers, with NaN where they are missing. `otherwise` fills those that the table lacks."""
        assert self._frame is not None
        found = {}
        for name in self.outputs:
            values, missing = (
                self._frame[name] if name in self._frame else (np.full(self.size, otherwise), False)
            )
            found[name] = np.where(missing, np.nan, as_numbers(values))
        return found

    def place(self, row: int) -> str:
        return row_name(self.rows.labels, row)

    def read_outputs(self, observed: Any, where: str) -> Arrays:
        """As numbers, with NaN where they are missing."""
        frame = Frame(f"The observed table{where}", observed, self.rows)
        if missing := [name for name in self.outputs if name not in frame]:
            raise Error(f"{frame.role} lacks the outputs {quoted(missing)}. It has {quoted(frame)}.")
        remedy = "To use other rows, build the model's lf.Rows on that table."
        if frame.size != self.size:
            raise Error(f"{frame.role} has {frame.size:,} rows, but the model's has {self.size:,}. {remedy}")
        for name in (name for name in self.columns if name in frame):
            if (row := _first_difference(frame[name][0], self.columns[name])) is not None:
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
            if (infinite := np.isinf(outputs[name])).any():
                raise Error(
                    f"The output {name!r} is infinite in {self.place(int(infinite.argmax()))}{where}. "
                    "Correct it, or leave it missing."
                )
            if values.dtype.kind == "U":
                self.labels[name] = sorted(
                    {*self.labels.get(name, ()), *np.unique(values[~missing_rows]).tolist()}
                )
            self.kinds.setdefault(name, values.dtype.kind)
        if not self.scored({name: value[None] for name, value in outputs.items()})[1].any():
            raise Error(
                f"{frame.role} has no row whose outputs, and any previous values that it takes, are all "
                "there."
            )
        return outputs

    def has_past(self, outputs: Mapping[str, Array]) -> Array:
        """(data sets, rows): whether every previous value that a row takes is there."""
        present = np.ones(outputs[self.outputs[0]].shape, bool)
        for name, lag in self.used_lags.items():
            present &= self.before[name] >= 0
            if lag.source in self.outputs:
                present &= ~np.isnan(outputs[lag.source][:, self.before[name]])
        return present

    def scored(self, outputs: Mapping[str, Array]) -> tuple[list[Array], Array]:
        """The outputs that the likelihood covers, with NaN elsewhere, and the rows that have any."""
        present = self.has_past(outputs)
        covered = [np.where(present, outputs[name], np.nan) for name in self.outputs]
        return covered, ~np.all(np.isnan(covered), axis=0)

    def gaps(self, outputs: Mapping[str, Array]) -> list[str]:
        """What is conditioned on, beyond the first rows of each series."""
        starting = np.any([self.before[name] < 0 for name in self.used_lags], axis=0)
        seen = ~np.all([np.isnan(outputs[name]) for name in self.outputs], axis=0)
        if not len(rows := np.flatnonzero((seen & ~self.has_past(outputs) & ~starting).any(axis=0))):
            return []
        return [
            f"{len(rows):,} rows follow a gap, where a previous output is missing: "
            f"{listed(map(self.place, rows.tolist()), 4)}. The gap is not bridged. Those rows are taken as "
            "given, like the first of a series, so they inform only the rows after them. To use them too, "
            "make the series a hidden state."
        ]


def _first_difference(a: Array, b: Array) -> int | None:
    if a.shape != b.shape:
        return 0
    if a.dtype.kind in "biuf" and b.dtype.kind in "biuf":
        different = ~np.isclose(a.astype(float), b.astype(float), rtol=1e-6, atol=0).reshape(len(a), -1).all(
            axis=1
        )
    else:
        same_kind = a.dtype.kind == b.dtype.kind
        different = (
            a != b
            if same_kind
            else np.array([label_key(x) != label_key(y) for x, y in zip(a, b, strict=True)])
        )
    return int(different.argmax()) if different.any() else None
