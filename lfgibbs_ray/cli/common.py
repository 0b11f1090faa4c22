"""The commands share these options, and the code that prints, names a store and reports errors."""

import hashlib
import json
import os
import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, redirect_stdout
from pathlib import Path
from typing import Any

import click

from lfgibbs_ray.cli import history
from lfgibbs_ray.errors import Error
from lfgibbs_ray.store.folder import is_link, refuse_link
from lfgibbs_ray.store.text import printable


class _Destination(click.Path):
    """A path to write to. It may pass through the user's links, but not through a link inside a store."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        path = Path(value).absolute()
        for link in filter(is_link, (path, *path.parents)):
            folder = link.parent.resolve()
            marks = ("zarr.json", "inputs/manifest.json")
            if any(os.path.exists(above / mark) for above in (folder, *folder.parents) for mark in marks):
                refuse_link(link)
        return super().convert(value, param, ctx)


Options = dict[str, Any]
COUNT = click.IntRange(min=1)
FILE = click.Path(exists=True, dir_okay=False, resolve_path=True)
OUTPUT = _Destination(dir_okay=False, writable=True, resolve_path=True)
NOT_STORED = ("store", "cpus", "address", "json_file")
SEVERAL_STORES = ("mixture", "replicates")  # These commands keep a folder with a store for each run.
# These flags change where, how or how far a command runs, so a default store's name ignores them.
_NOT_IN_STORE_NAME = (*NOT_STORED, "figures", "serving", "samplers", "draws", "checks")


def options(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _with_folder(context: click.Context, parameter: click.Parameter, path: str | None) -> str | None:
    """Check the output's folder before the run, so that hours of work do not end in this error."""
    if path and not os.access(Path(path).parent, os.W_OK):
        raise click.BadParameter(f"the folder {Path(path).parent} does not exist or cannot be written to")
    return path


json_option = click.option(
    "--json", "json_file", type=OUTPUT, callback=_with_folder, help="Also write the results to this file."
)
figures_option = click.option(
    "--figures",
    type=_Destination(file_okay=False, resolve_path=True),
    help="Folder for the figures [default: STORE/figures].",
)
ray_options = options(
    click.option("--cpus", type=COUNT, help="The most CPUs to use [default: all]."),
    click.option(
        "--address",
        help="A Ray cluster's host:port, or 'inline' for no Ray [default: a Ray on this machine].",
    ),
)
computing = options(
    click.option(
        "--store",
        help="A folder or s3:// URL [default: named after the settings, in $LFGIBBS_RUNS or ./runs].",
    ),
    click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True),
    ray_options,
    json_option,
)
SIZES = ("simulations", "chains", "draws", "warmup", "thin")
sizes = options(
    click.option("--simulations", type=COUNT, help="Simulations to learn from."),
    click.option("--chains", type=COUNT),
    click.option("--draws", type=COUNT, help="Kept per chain. A larger total extends a run."),
    click.option("--warmup", type=click.IntRange(min=0)),
    click.option("--thin", type=COUNT),
)
file_options = options(
    click.option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="Where dates are ambiguous."),
    click.option("--sheet", metavar="NAME", help="Of a workbook, where several hold a table."),
    click.option("--encoding", help="The table's encoding, where it is not detected."),
    click.option(
        "--decimal", type=click.Choice([".", ","]), help="The table's decimal mark, where it is ambiguous."
    ),
)


def say(text: object) -> None:
    """Print a remark to standard error."""
    click.echo(printable(str(text)), err=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"Warning: {warning}")


def show(text: object, *, nl: bool = True) -> None:
    """Print a result to standard output. Text from a store or a table is made safe for the terminal."""
    click.echo(printable(str(text)), nl=nl)


def aside() -> AbstractContextManager[Any]:
    """Send what a user's code or Ray prints to standard error, so that it stays out of the results."""
    return redirect_stdout(sys.stderr)


def given(flags: Options, *names: str) -> Options:
    return {name: flags[name] for name in names if flags.get(name) is not None}


def run_options(command: str, flags: Options) -> Options:
    """Return the arguments of `lf.sample` that all commands share, with what `lfgibbs resume` will need."""
    store = flags["store"]
    if store is None:
        identity = json.dumps(
            {name: value for name, value in flags.items() if name not in _NOT_IN_STORE_NAME}, sort_keys=True
        )
        digest = hashlib.sha256(identity.encode()).hexdigest()[:8]
        store = f"{os.environ.get('LFGIBBS_RUNS', 'runs').rstrip('/')}/{command}-{digest}"
    store = store if "://" in store else os.path.abspath(os.path.expanduser(store))
    say(f"Store: {store}")
    if "://" not in store:  # Links are refused now, so that hours of work do not end in this error.
        inner = list(Path(store).glob("*.zarr")) if command in SEVERAL_STORES else []
        for path in inner + ([Path(store, "figures")] if flags.get("figures", "") is None else []):
            refuse_link(path)
    repeatable = {name: value for name, value in flags.items() if name not in NOT_STORED}
    metadata = {"command": command, "flags": repeatable, "folder": os.getcwd()}
    history.remember(metadata, store)
    return {
        "store": store,
        "seed": flags["seed"],
        "cpus": flags["cpus"],
        "address": flags["address"],
        "metadata": metadata,
    }


def figures_folder(flags: Options, store: str) -> Path:
    return Path(flags["figures"] or ("figures" if "://" in store else Path(store, "figures")))


def write_json(path: str | None, results: Any) -> None:
    from lfgibbs_ray.store.codec import jsonable

    if path:
        Path(path).write_text(
            json.dumps(jsonable(results), indent=2, ensure_ascii=False) + "\n", encoding="utf-8"
        )


def execute(command: click.Command) -> None:
    """Run a command, with plain messages in place of tracebacks for what a user can cause."""
    try:
        command.main(standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except click.Abort:
        say("Interrupted. What was committed is kept, and the same command resumes.")
        sys.exit(130)
    except (Error, OSError) as error:
        say(f"Error: {error}")
        sys.exit(1)
