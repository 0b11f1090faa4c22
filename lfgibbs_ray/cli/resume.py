"""`lfgibbs resume`: the command that made a store, once more."""

import os
from typing import Any

import click

import lfgibbs_ray as lf
from lfgibbs_ray.cli import replicates, run, studies
from lfgibbs_ray.cli.common import COUNT, given, json_option, ray_options
from lfgibbs_ray.cli.inspecting import stores_in

_COMMANDS = {
    c.name: c for c in (run.run, studies.demo, studies.mixture, studies.state_space, replicates.replicates)
}
_SEVERAL_STORES = ("mixture", "replicates")


@click.command()
@click.argument("location", metavar="STORE", required=False)
@click.option("--store", help="The same as the argument.")
@click.option("--draws", type=COUNT, help="Extend the run to this many draws, or sweeps, per chain.")
@click.option("--seed", type=int, help="Must be the run's own.")
@ray_options
@json_option
@click.pass_context
def resume(context: click.Context, location: str | None, **flags: Any) -> None:
    """Finish, repair or extend a run that a command started. For `run`, this executes its model file."""
    if not (location := location or flags["store"]):
        raise click.UsageError("Name the store to resume.")
    first = lf.open_run(stores_in(location)[0])
    metadata = first.info["metadata"]
    if (command := _COMMANDS.get(metadata.get("command"))) is None:
        raise lf.Error(
            f"{first.store} was started from Python, and a store holds no code. Run the same script again: "
            "its call of lf.sample resumes."
        )
    several = command.name in _SEVERAL_STORES
    changes = given(flags, "seed") | (
        {"sweeps" if several else "draws": flags["draws"]} if flags["draws"] else {}
    )
    store = first.store.rpartition("/")[0] if several else first.store
    if os.path.isdir(metadata["folder"]):
        os.chdir(metadata["folder"])
    context.invoke(
        command, **metadata["flags"] | changes | given(flags, "cpus", "address", "json_file"), store=store
    )
