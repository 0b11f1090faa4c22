"""How the scripts end."""

import sys

import click

import lfgibbs_ray as lf


def execute(command: click.Command) -> None:
    """With the exit statuses of `lfgibbs`, and no traceback for what a user can cause."""
    try:
        command.main(standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except click.Abort:
        click.echo("Interrupted.", err=True)
        sys.exit(130)
    except (lf.Error, OSError) as error:
        sys.exit(f"Error: {error}")
