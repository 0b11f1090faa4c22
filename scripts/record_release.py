"""Record a release for tests/promises: python scripts/record_release.py COMMIT"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import click

ROOT = Path(__file__).resolve().parents[1]


def _git(*arguments: str) -> str:
    done = subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True, text=True)
    if done.returncode:
        raise click.ClickException(f"Name a commit of this clone. Git says: {done.stderr.strip()}")
    return done.stdout.strip()


@click.command()
@click.argument("commit")
def record_release(commit: str) -> None:
    """Keep the interface of COMMIT, and stores that it writes, in tests/promises/releases."""
    name = _git("rev-parse", "--verify", "--short=7", f"{commit}^{{commit}}")
    target = ROOT / "tests/promises/releases" / name
    if target.exists():
        raise click.ClickException(f"{name} is recorded. To record it anew, delete {target} first.")
    with tempfile.TemporaryDirectory() as folder:
        archive, source, made = (Path(folder).resolve() / part for part in ("source.zip", "source", "made"))
        _git("archive", f"--output={archive}", name)
        shutil.unpack_archive(archive, source)
        made.mkdir()
        environment = os.environ | {"PYTHONPATH": f"{source}{os.pathsep}{ROOT / 'tests'}"}
        line = [sys.executable, "-m", "promises.record", str(source), str(made)]
        if subprocess.run(line, cwd=source, env=environment).returncode:
            raise click.ClickException(f"{name} failed as shown above, and nothing was recorded.")
        shutil.copytree(made, target)
    click.echo(f"Recorded {target.relative_to(ROOT)}")


if __name__ == "__main__":
    record_release()
