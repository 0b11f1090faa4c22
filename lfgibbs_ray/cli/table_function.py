"""This module builds a model from a user's function of a table, which states no types for its columns.

A column such as 007 or 1.10 could be labels or numbers. The model is built on both readings, and the column
stays text unless the model needs numbers.
"""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from lfgibbs_ray.cli.built_model import BuiltModel, built_on
from lfgibbs_ray.cli.common import Options, given
from lfgibbs_ray.cli.written_labels import TextTrial, converted_from_text, kept_as_written
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.model import Model, graph_of
from lfgibbs_ray.tables.cells import as_label, folded, may_mean_unknown
from lfgibbs_ray.tables.frames import ColumnType, typed_frame
from lfgibbs_ray.tables.guessing import Guess, guess
from lfgibbs_ray.tables.reader import Columns


def _needs_numbers(name: str, guessed: Guess, text: BuiltModel, numbers: BuiltModel, has_codes: bool) -> bool:
    """Decide whether to read a column as numbers, given that the model can be built on either reading."""
    in_simulator = name in graph_of(text.model).parents
    if name in text.outputs:
        return not has_codes or _simulates_numbers(text, name)
    if graph_of(text.model).table is None:  # Without lf.Rows, nothing shows how the column is used.
        return name not in text.groups and not guessed.merged and not has_codes
    if guessed.merged and name in text.groups:
        return False
    if in_simulator and (guessed.merged or has_codes):
        return not text.simulates()
    # A comparison with the wrong type, such as month == 6 on "06", is false in every row.
    if text.distinct_inputs != numbers.distinct_inputs:
        return numbers.distinct_inputs > text.distinct_inputs
    return not has_codes and not text.same_inputs(numbers) and (in_simulator or name not in text.groups)


def _simulates_numbers(built: BuiltModel, name: str) -> bool:
    labels = set(built.table[name].dropna())
    return built.simulated is None or not labels & set(built.simulated[name].ravel().tolist())


def _note(name: str, guessed: Guess, as_text: bool, has_codes: bool) -> str:
    other = "codes" if has_codes else "dates" if guessed.otherwise == "M" else "numbers"
    if as_text:
        flag = "--date-order" if other == "dates" else f"--numbers {name}"
        return f"The column {name!r} was read as text. To read its {other}, give {flag}."
    merged = ", so {!r} and {!r} are the same".format(*guessed.merged) if guessed.merged else ""
    return f"The column {name!r} was read as {other}{merged}. To keep its labels, give --labels {name}."


def model_from_function(
    function: Callable[..., Any], columns: Columns, asked: Mapping[str, str], flags: Options
) -> tuple[Model, pd.DataFrame, list[str]]:
    """Return the model, its table, and notes on ambiguous columns. `asked` has the types from flags."""

    def frame(wanted: Mapping[str, ColumnType]) -> tuple[pd.DataFrame, list[str]]:
        return typed_frame(columns, wanted, **given(flags, "decimal", "date_order"))

    def build(wanted: Mapping[str, ColumnType]) -> BuiltModel | Error:
        try:
            return built_on(function, *frame(wanted))
        except Error as error:
            return error

    def fault_as(name: str, other: ColumnType) -> Error | None:
        """Say why a column cannot have the other type. The numeric columns may settle its decimal mark."""
        numeric = {column: wanted[column] for column in wanted if wanted[column].kind == other.kind == "f"}
        try:
            frame(numeric | {name: other})
        except Error as error:
            return error
        return None

    # Ambiguous columns start as text. If the model fails on that, they are all converted.
    guesses = {
        name: Guess(asked[key]) if key in asked else guess(columns, key, flags.get("date_order"))
        for key, name in columns.spellings.items()
    }
    wanted = {name: ColumnType(guessed.kind) for name, guessed in guesses.items()}
    other_types = {
        name: ColumnType(guessed.otherwise) for name, guessed in guesses.items() if guessed.otherwise
    }
    faults = {name: fault for name in other_types if (fault := fault_as(name, other_types[name]))}
    if faults:  # The error may lie in another column, and is then raised here.
        frame(wanted)
    readable = {name: other for name, other in other_types.items() if name not in faults}
    built = build(wanted)
    if isinstance(built, Error) and readable and not isinstance(converted := build(wanted | readable), Error):
        wanted, built = wanted | readable, converted

    # Dates, truth values and amounts go back to text if the model uses them as they are written.
    text_notes: list[str] = []
    convertible = [
        name
        for name, guessed in guesses.items()
        if folded(name) not in asked and converted_from_text(columns.cells[folded(name)], guessed.kind)
    ]
    if convertible:
        all_text = dict.fromkeys(convertible, ColumnType("U"))
        trial = TextTrial(function, frame(wanted)[0], frame(all_text)[0])
        as_text, text_notes = kept_as_written(trial, built if isinstance(built, BuiltModel) else None)
        if as_text:
            built = build(wanted := wanted | as_text)
    if isinstance(built, Error):
        reasons = "".join(
            f"The column {name!r} was passed as text: {fault}\n\n" for name, fault in faults.items()
        )
        raise Error(f"{reasons}{built}") from built
    for name, fault in faults.items():
        # A word among numbers is a typing error, unless the model takes the column as labels.
        if name in built.outputs or (name in graph_of(built.model).parents and not built.simulates()):
            raise Error(f"{fault} If the column holds labels, give --labels {name}.")

    notes = [
        f"The column {name!r} was read as text: {fault}"
        for name, fault in faults.items()
        if name not in built.groups
    ]
    # Each ambiguous column is now tried in its other type, with the rest held as they are.
    for name, other in readable.items():
        is_text, has_codes = wanted[name].kind == "U", folded(name) in columns.codes
        changed = wanted | {name: other if is_text else ColumnType("U")}
        if isinstance(rebuilt := build(changed), Error):
            matters = not is_text and (bool(guesses[name].merged) or has_codes)
        else:
            text, numbers = (built, rebuilt) if is_text else (rebuilt, built)
            matters = not text.same_inputs(numbers) or (text.takes(name) and name not in text.groups)
            if _needs_numbers(name, guesses[name], text, numbers, has_codes) == is_text:
                wanted, built = changed, rebuilt
        if matters and not (name in built.groups and wanted[name].kind == "U"):
            notes.append(_note(name, guesses[name], wanted[name].kind == "U", has_codes))

    for name in (name for name in built.outputs if name in built.table and folded(name) not in asked):
        if dashes := [label for label in built.table[name].unique() if str(label) in ("-", "–", "—")]:
            notes.append(
                f"In the output {name!r}, {dashes[0]!r} is a label. If it is missing, empty its cells."
            )
    # Only an output may have missing values, so only there does "NA" stop being a label.
    with_missing = {
        name: ColumnType("U", may_be_missing=True)
        for name in built.outputs
        if name in wanted and wanted[name].kind == "U" and folded(name) not in asked
        if any(may_mean_unknown(as_label(cell) or "") for cell in columns.cells[folded(name)].unique())
    }
    if with_missing and isinstance(built := build(wanted | with_missing), Error):
        raise built
    assert isinstance(built, BuiltModel)
    return built.model, built.table, built.notes + text_notes + notes
