"""A model from a function of a table. Columns such as 007 or 1.10 stay text unless it needs numbers."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

import lfgibbs_ray as lf
from lfgibbs_ray.cli.built_model import Built, built_on
from lfgibbs_ray.cli.common import Options, given
from lfgibbs_ray.cli.written_labels import Trial, converted_from_text, kept_as_written
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.model import Model, graph_of
from lfgibbs_ray.tables.cells import as_label, folded, may_mean_unknown
from lfgibbs_ray.tables.frames import Wanted, typed_frame
from lfgibbs_ray.tables.guessing import Guess, guess
from lfgibbs_ray.tables.reader import Columns


def _needs_numbers(name: str, guessed: Guess, text: Built, numbers: Built, has_codes: bool) -> bool:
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


def _simulates_numbers(built: Built, name: str) -> bool:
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
) -> tuple[Model, pd.DataFrame, list[str]]:
    """The model, its table, and notes on doubtful columns. `asked` has the kinds that flags settle."""

    def first_guess(key: str) -> Guess:
        if key in asked:
            return Guess(asked[key])
        return guess(columns, key, flags.get("date_order"))

    def frame(wanted: Mapping[str, Wanted]) -> tuple[pd.DataFrame, list[str]]:
        return typed_frame(columns, wanted, **given(flags, "decimal", "date_order"))

    def build(wanted: Mapping[str, Wanted]) -> Built | Error:
        try:
            return built_on(function, *frame(wanted))
        except Error as error:
            return error

    guesses = {name: first_guess(key) for key, name in columns.spellings.items()}
    wanted = {name: Wanted(guessed.kind) for name, guessed in guesses.items()}
    others = {name: Wanted(guessed.otherwise) for name, guessed in guesses.items() if guessed.otherwise}
    faults = {name: fault for name in others if (fault := _fault(columns, wanted, name, others[name], flags))}
    if faults:  # The error may lie in another column.
        typed_frame(columns, wanted, **given(flags, "decimal", "date_order"))
    readable = {name: other for name, other in others.items() if name not in faults}
    built = build(wanted)
    if isinstance(built, Error) and readable and isinstance(converted := build(wanted | readable), Built):
        wanted, built = wanted | readable, converted
    written: list[str] = []
    convertible = [
        name
        for name, guessed in guesses.items()
        if folded(name) not in asked and converted_from_text(columns.cells[folded(name)], guessed.kind)
    ]
    if convertible:
        trial = Trial(function, frame(wanted)[0], frame({name: Wanted("U") for name in convertible})[0])
        as_text, written = kept_as_written(trial, built if isinstance(built, Built) else None)
        if as_text:
            built = build(wanted := wanted | as_text)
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
    assert isinstance(built, Built)
    return built.model, built.table, built.notes + written + notes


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
