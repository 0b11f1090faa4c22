"""`lfgibbs run`: a model in a Python file, and observed summaries in another."""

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
    aside,
    computing,
    file_options,
    given,
    run_options,
    sizes,
    write_json,
)
from lfgibbs_ray.cli.inspecting import print_summary, summary_json
from lfgibbs_ray.errors import Error

_PASSED_ON = (
    "simulations",
    "chains",
    "draws",
    "warmup",
    "thin",
    "rounds",
    "checks",
    "serving",
    "on_error",
    "timeout",
)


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
    if not isinstance(getattr(module, "model", None), lf.Model):
        raise Error(f"{path} must define `model`, an lf.Model.")
    return module


@click.command()
@click.argument("model_file", type=FILE)
@click.argument("observed_file", type=FILE, required=False)
@click.option("--observed", type=FILE, help="The same as the second argument.")
@sizes
@click.option("--rounds", type=COUNT, help="Spend later simulations near the posterior.")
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
@file_options
@computing
def run(**flags: Any) -> None:
    """Sample the `model` that MODEL_FILE defines, with its `updates`, `proposal` and `initial` if it has any.

    OBSERVED_FILE is JSON, .npz, or a table with a column for each summary. Without it, the model
    file's own `observed` is used.
    """
    from lfgibbs_ray.cli.observed_file import read_observed_file

    with aside():
        module, file = _load(Path(flags["model_file"])), flags["observed_file"] or flags["observed"]
        observed = (
            read_observed_file(Path(file), module.model, flags) if file else vars(module).get("observed")
        )
    if observed is None:
        raise Error("Give a file of observed summaries, or define `observed` in the model file.")
    options = given(vars(module), "updates", "proposal", "initial") | given(flags, *_PASSED_ON)
    with aside():
        result = lf.sample(module.model, observed, **options, **run_options("run", flags))
    table = result.summary()
    print_summary(table)
    write_json(flags["json_file"], summary_json(result, table))
