"""`lfgibbs run` samples a model that a Python file defines, given data in another file."""

import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

import click

import lfgibbs_ray as lf
from lfgibbs_ray.cli.common import (
    COUNT,
    FILE,
    SIZES,
    Options,
    aside,
    computing,
    file_options,
    given,
    run_options,
    say,
    sizes,
    write_json,
)
from lfgibbs_ray.cli.inspecting import print_summary, summary_json
from lfgibbs_ray.errors import Error

_PASSED_ON = (*SIZES, "rounds", "checks", "serving", "on_error", "timeout")
# These flags are dropped unless they are given, so that default stores keep their names from before them.
_LATER_FLAGS = ("date_order", "sheet", "labels", "numbers")
_IDS_AS_TEXT = "ids_as_text"  # This key in a store's metadata shows that today's reader read its table.


def _load(path: Path) -> ModuleType:
    name = path.stem if path.stem.isidentifier() and path.stem not in sys.modules else "lfgibbs_model"
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None or not path.is_file():
        raise Error(f"{path} must be a Python file that defines `model`.")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.parent))
    try:
        spec.loader.exec_module(module)
    except Error:
        raise
    except Exception as error:
        raise Error(f"{path} failed to run.\n\n{traceback.format_exc()}") from error
    if not (isinstance(model := getattr(module, "model", None), lf.Model) or callable(model)):
        raise Error(f"{path} must define `model`: an lf.Model, or a function that makes one from a table.")
    return module


def _began_with_literal_table(store: str) -> bool:
    """Tell whether the store read its table as the release af7b58d did, and so must resume in that way."""
    try:
        metadata = lf.open_run(store).info["metadata"]
    except Error:
        return False
    return metadata.get("command") == "run" and _IDS_AS_TEXT not in metadata


def _model_and_data(
    module: ModuleType, file: Path | None, flags: Options, literal: bool
) -> tuple[Any, Any, list[str]]:
    """Return the model, its data, and any warnings to keep in the run."""
    from lfgibbs_ray.cli.literal_table import literal_model_on_file
    from lfgibbs_ray.cli.observed_file import read_observed_file
    from lfgibbs_ray.cli.row_file import model_on_file

    model = module.model
    has_rows = callable(model) or isinstance(model.simulator, lf.Rows | lf.Process)
    if file is None:
        if callable(model):
            raise Error("`model` is a function of a table, so name the table's file too.")
        return model, vars(module).get("observed", model.simulator.table if has_rows else None), []
    if callable(model) or (has_rows and not {".json", ".npz"} & set(map(str.lower, file.suffixes))):
        if literal and not flags.keys() & {"sheet", "labels", "numbers"}:  # That release had none of these.
            return literal_model_on_file(model, file, flags)
        return *model_on_file(model, file, flags), []
    return model, read_observed_file(file, model, flags), []


@click.command()
@click.argument("model_file", type=FILE)
@click.argument("observed_file", type=FILE, required=False)
@click.option("--observed", type=FILE, help="The same as the second argument.")
@sizes
@click.option("--rounds", type=COUNT, help="The most rounds of simulations [default: as needed, up to 8].")
@click.option(
    "--check",
    "checks",
    multiple=True,
    type=click.Choice(["calibration", "predictive", "order"]),
    help="May be repeated.",
)
@click.option("--serving", type=click.Choice(["auto", "actors", "copies"]))
@click.option(
    "--on-error", type=click.Choice(["raise", "skip"]), help="Stop at a failed simulation, or count it."
)
@click.option("--timeout", type=float, help="Seconds allowed for one simulation.")
@click.option("--labels", metavar="COLUMN", multiple=True, help="Read it as text. May be repeated.")
@click.option("--numbers", metavar="COLUMN", multiple=True, help="Read it as numbers. May be repeated.")
@file_options
@computing
def run(**flags: Any) -> None:
    """Sample the `model` that MODEL_FILE defines, with its `updates`, `proposal` and `initial` if it has any.

    OBSERVED_FILE is JSON, .npz, or a table with a column for each summary. Without it, the model
    file's own `observed` is used. For lf.Rows it is the table of rows: it replaces the model's, or is
    passed to `model` if that is a function.
    """
    flags = {name: value for name, value in flags.items() if value or name not in _LATER_FLAGS}
    with aside():
        module, file = _load(Path(flags["model_file"])), flags["observed_file"] or flags["observed"]
        shared_options = run_options("run", flags)
        literal = _began_with_literal_table(shared_options["store"])
        model, observed, warnings = _model_and_data(module, file and Path(file), flags, literal)
    if observed is None:
        raise Error("Give a file of observed summaries, or define `observed` in the model file.")
    if file and not literal:
        shared_options["metadata"] |= {_IDS_AS_TEXT: True}
    options = given(vars(module), "updates", "proposal", "initial") | given(flags, *_PASSED_ON)
    with aside():
        result = lf.sample(model, observed, **options, **shared_options)
    try:
        result.add_warnings([warning for warning in warnings if warning not in result.warnings])
    except (Error, OSError):  # The store may be one that cannot be written.
        say(f"Warning: {' '.join(warnings)}")
    summary = result.summary()
    print_summary(summary)
    write_json(flags["json_file"], summary_json(result, summary))
