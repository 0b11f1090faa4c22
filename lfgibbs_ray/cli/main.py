"""This is the entry point of `lfgibbs`, which gathers its commands."""

import click

from lfgibbs_ray.cli import inspecting, resume, run, studies
from lfgibbs_ray.cli.common import execute
from lfgibbs_ray.version import VERSION


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION)
def lfgibbs() -> None:
    """Likelihood-free approximate Gibbs sampling. Results go to stdout, and progress to stderr."""


for command in (
    studies.demo,
    run.run,
    resume.resume,
    inspecting.status,
    inspecting.summary,
    inspecting.report,
    studies.mixture,
    studies.state_space,
):
    lfgibbs.add_command(command)


def main() -> None:
    execute(lfgibbs)
