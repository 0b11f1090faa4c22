"""A model from a function of a table. Columns such as 007 or 1.10 stay text unless it needs numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import lfgibbs_ray as lf
from lfgibbs_ray.arrays import Arrays
from lfgibbs_ray.cli.common import Options, given
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.functions import UserFunction
from lfgibbs_ray.model.model import Model, graph_of
from lfgibbs_ray.tables.cells import as_label, folded, may_mean_unknown
from lfgibbs_ray.tables.frames import Wanted, typed_frame
from lfgibbs_ray.tables.guessing import Guess, guess, spells_distinct_numbers
from lfgibbs_ray.tables.reader import Columns


@dataclass(frozen=True)
class _Built:
    """The model under one reading of the file."""

    model: Model
    table: pd.DataFrame
    notes: list[str]

    @property
    def outputs(self) -> tuple[str, ...]:
        table = graph_of(self.model).table
        return table.outputs if table else ()

    @property
    def groups(self) -> set[str | None]:
        return {*graph_of(self.model).plates, getattr(self.model.simulator, "series", None)}

    def takes(self, name: str) -> bool:
        table = graph_of(self.model).table
        return table is None or name in table.columns

    @cached_property
    def inputs(self) -> Arrays:
        """What the simulator gets at a fixed draw from the priors, and the observed outputs."""
        graph = graph_of(self.model)
        if graph.table is None:
            return {}
        outputs = graph.table.outputs_in(graph.table.frame, 1.0)
        with np.errstate(all="ignore"):
            values = graph.draw(np.random.default_rng(0), 2)
            values |= {name: np.broadcast_to(y, (2, *y.shape)) for name, y in outputs.items()}
            return graph.scope.row_values(graph.parents, values) | outputs

    @property
    def variety(self) -> int:
        return sum(len(np.unique(values)) for values in self.inputs.values())

    def same_inputs(self, other: "_Built") -> bool:
        return self.inputs.keys() == other.inputs.keys() and all(
            np.array_equal(
                values, other.inputs[name], values.dtype.kind == other.inputs[name].dtype.kind == "f"
            )
            for name, values in self.inputs.items()
        )

    def simulates(self) -> bool:
        try:
            lf.simulate(self.model, 1, address="inline")
        except Error:
            return False
        return True


def _needs_numbers(name: str, guessed: Guess, text: _Built, numbers: _Built, has_codes: bool) -> bool:
    """Where the model can be built on either reading."""
    in_simulator = name in graph_of(text.model).parents
    if name in text.outputs:
        return not has_codes or _simulates_numbers(text, name)
    if graph_of(text.model).table is None:  # nothing shows how it is used
        return name not in text.groups and not guessed.merged and not has_codes
    if guessed.merged and name in text.groups:
        return False
    if in_simulator and (guessed.merged or has_codes):
        return not text.simulates()
    # A comparison with the wrong type, such as month == 6 on "06", is false in every row.
    if text.variety != numbers.variety:
        return numbers.variety > text.variety
    return not has_codes and not text.same_inputs(numbers) and (in_simulator or name not in text.groups)


def _simulates_numbers(built: _Built, name: str) -> bool:
    try:
        simulated = lf.simulate(built.model, 1, address="inline")[name].values
    except Error:
        return True
    return not set(simulated.ravel().tolist()) & set(built.table[name].dropna())


def _note(name: str, guessed: Guess, as_text: bool, has_codes: bool) -> str:
    other = "codes" if has_codes else "dates" if guessed.otherwise == "M" else "numbers"
    if as_text:
        flag = "--date-order" if other == "dates" else f"--numbers {name}"
        return f"The column {name!r} was read as text. To read its {other}, give {flag}."
    merged = ", so {!r} and {!r} are the same".format(*guessed.merged) if guessed.merged else ""
    return f"The column {name!r} was read as {other}{merged}. To keep its labels, give --labels {name}."


def model_from_function(
    function: Callable[..., Any],
    columns: Columns,
    asked: Mapping[str, str],
    flags: Options,
    ids_as_numbers: bool,
) -> tuple[Model, pd.DataFrame, list[str]]:
    """The model, its table, and notes on doubtful columns. `asked` has the kinds that flags settle."""

    def first_guess(key: str) -> Guess:
        if key in asked:
            return Guess(asked[key])
        guessed = guess(columns, key, flags.get("date_order"))
        numbered = ids_as_numbers and guessed.kind == "U" and spells_distinct_numbers(columns.cells[key])
        return Guess("f") if numbered else guessed

    def build(wanted: Mapping[str, Wanted]) -> _Built | Error:
        try:
            table, notes = typed_frame(columns, wanted, **given(flags, "decimal", "date_order"))
            made = UserFunction(function, (), "The function `model`")({}, table)
        except Error as error:
            return error
        if not isinstance(made, Model):
            raise Error(f"The function `model` must return an lf.Model, not {type(made).__name__}.")
        return _Built(made, table, notes)

    guesses = {name: first_guess(key) for key, name in columns.spellings.items()}
    wanted = {name: Wanted(guessed.kind) for name, guessed in guesses.items()}
    others = {name: Wanted(guessed.otherwise) for name, guessed in guesses.items() if guessed.otherwise}
    faults = {name: fault for name in others if (fault := _fault(columns, wanted, name, others[name], flags))}
    if faults:  # The error may lie in another column.
        typed_frame(columns, wanted, **given(flags, "decimal", "date_order"))
    readable = {name: other for name, other in others.items() if name not in faults}
    built = build(wanted)
    if isinstance(built, Error) and readable and isinstance(converted := build(wanted | readable), _Built):
        wanted, built = wanted | readable, converted
    if isinstance(built, Error):
        reasons = "".join(
            f"The column {name!r} was passed as text: {fault}\n\n" for name, fault in faults.items()
        )
        raise Error(f"{reasons}{built}") from built
    for name, fault in faults.items():
        # Among numbers, a word is a slip, unless the model groups by it.
        if name in built.outputs or (name in graph_of(built.model).parents and not built.simulates()):
            raise Error(f"{fault} If the column holds labels, give --labels {name}.")

    notes = [
        f"The column {name!r} was read as text: {fault}"
        for name, fault in faults.items()
        if name not in built.groups
    ]
    for name, other in readable.items():
        is_text, has_codes = wanted[name].kind == "U", folded(name) in columns.codes
        changed = wanted | {name: other if is_text else Wanted("U")}
        if isinstance(rival := build(changed), Error):
            matters = not is_text and (bool(guesses[name].merged) or has_codes)
        else:
            text, numbers = (built, rival) if is_text else (rival, built)
            matters = not text.same_inputs(numbers) or (text.takes(name) and name not in text.groups)
            if _needs_numbers(name, guesses[name], text, numbers, has_codes) == is_text:
                wanted, built = changed, rival
        if matters and not (name in built.groups and wanted[name].kind == "U"):
            notes.append(_note(name, guesses[name], wanted[name].kind == "U", has_codes))

    for name in (name for name in built.outputs if name in built.table and folded(name) not in asked):
        if dashes := [label for label in built.table[name].unique() if str(label) in ("-", "–", "—")]:
            notes.append(
                f"In the output {name!r}, {dashes[0]!r} is a label. If it is missing, empty its cells."
            )
    # Only an output can be missing, so only there is "NA" more likely that than a label.
    gaps = {
        name: Wanted("U", may_be_missing=True)
        for name in built.outputs
        if name in wanted and wanted[name].kind == "U" and folded(name) not in asked
        if any(may_mean_unknown(as_label(cell) or "") for cell in columns.cells[folded(name)].unique())
    }
    if gaps and isinstance(built := build(wanted | gaps), Error):
        raise built
    assert isinstance(built, _Built)
    return built.model, built.table, built.notes + notes


def _fault(
    columns: Columns, wanted: Mapping[str, Wanted], name: str, other: Wanted, flags: Options
) -> Error | None:
    """Why a column cannot be read otherwise. The columns of numbers may settle its decimal mark."""
    beside = {column: how for column, how in wanted.items() if how.kind == other.kind == "f"}
    try:
        typed_frame(columns, beside | {name: other}, **given(flags, "decimal", "date_order"))
    except Error as error:
        return error
    return None
