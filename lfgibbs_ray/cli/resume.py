"""`lfgibbs resume` repeats the command that made a store.

A store may come from a stranger, so its flags are checked, and its model file runs only with consent.
"""

import os
import sys
from typing import Any

import click

import lfgibbs_ray as lf
from lfgibbs_ray.cli import history, replicates, run, studies
from lfgibbs_ray.cli.common import (
    COUNT,
    NOT_STORED,
    SEVERAL_STORES,
    Options,
    given,
    json_option,
    ray_options,
    say,
)
from lfgibbs_ray.cli.inspecting import describe_code, latest_command, stores_in

_COMMANDS = {
    c.name: c for c in (run.run, studies.demo, studies.mixture, studies.state_space, replicates.replicates)
}


def _stored_flags(context: click.Context, command: click.Command, metadata: Options, store: str) -> Options:
    """Return the stored flags, but only if the command stores each one and would accept its value."""
    known = {str(p.name): p for p in command.params if p.name not in NOT_STORED}
    stored, flags = metadata.get("flags"), {}
    remedy = "Give the original command again, with this store as --store."
    if not isinstance(stored, dict) or not isinstance(metadata.get("folder"), str):
        raise lf.Error(f"{store} does not record a whole command. {remedy}")
    for name in {**known, **stored}:
        if name not in known:
            raise lf.Error(
                f"{store} records the flag {name!r}, which `{command.name}` never stores. {remedy}"
            )
        if stored.get(name) is None and not known[name].required:
            continue
        try:
            flags[name] = known[name].type_cast_value(context, stored[name])
            if flags[name] is None:
                raise ValueError("It is missing.")
        except (click.BadParameter, KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            raise lf.Error(f"The {name} that {store} records cannot be used: {error} {remedy}") from error
    return flags


def _ask_to_run(metadata: Options, store: str) -> None:
    notice = (
        f"There is no record that you made {store} on this machine. Resuming it runs the Python code in "
        f"{describe_code(metadata, store)}, in the folder {metadata['folder']!r}, with all your rights."
    )
    if sys.stdin is not None and sys.stdin.isatty():
        say(notice)
        if click.confirm("Run it?", err=True):
            return
        notice = "Nothing was run."
    raise lf.Error(f"{notice} Read that file, and if you trust it, resume with --trust.")


@click.command()
@click.argument("location", metavar="STORE", required=False)
@click.option("--store", help="The same as the argument.")
@click.option("--draws", type=COUNT, help="Extend the run to this many draws, or sweeps, per chain.")
@click.option("--seed", type=int, help="Must be the run's own.")
@click.option(
    "--trust", is_flag=True, help="Treat a store from elsewhere as your own: run its model file unasked."
)
@ray_options
@json_option
@click.pass_context
def resume(context: click.Context, location: str | None, **flags: Any) -> None:
    """Finish, repair or extend a run that a command started. For `run`, this executes its model file."""
    from lfgibbs_ray.store.backend import Address

    if not (location := location or flags["store"]):
        raise click.UsageError("Name the store to resume.")
    first = lf.open_run(stores_in(location)[0])
    metadata = latest_command(first.info)
    if (command := _COMMANDS.get(str(metadata.get("command")))) is None:
        raise lf.Error(
            f"{first.store} was started from Python, and a store holds no code. Run the same script again: "
            "its call of lf.sample resumes."
        )
    is_study = command.name in SEVERAL_STORES
    changes = given(flags, "seed") | (
        {"sweeps" if is_study else "draws": flags["draws"]} if flags["draws"] else {}
    )
    store = first.store.rpartition("/")[0] if is_study else first.store
    named = Address.of(location).url
    stored = _stored_flags(context, command, metadata, first.store)
    trusted = flags["trust"] or history.is_remembered(metadata, named)
    if not trusted and command is run.run:
        _ask_to_run(metadata, named)
        trusted = True
    if trusted:
        if os.path.isdir(metadata["folder"]):  # Ray's workers import from this folder.
            os.chdir(metadata["folder"])
    elif is_study and store != named:
        raise lf.Error(f"{named} is part of a study, which writes beside it. To allow that, resume {store}.")
    elif figures := stored.pop("figures", None):
        say(f"The store asks for its figures in {figures!r}. Without --trust they go to the default folder.")
    context.invoke(command, **stored | changes | given(flags, "cpus", "address", "json_file"), store=store)
