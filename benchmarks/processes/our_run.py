"""One call of `lf.sample` with its defaults, as a program of its own, so that its process can be timed."""

import json
from pathlib import Path
from typing import Any

import click

import lfgibbs_ray as lf
from benchmarks.processes.models import MODELS


@click.command()
@click.argument("name", type=click.Choice(list(MODELS)))
@click.option("--data", type=Path)
@click.option("--store", required=True)
@click.option("--seed", default=0)
@click.option("--cpus", type=int)
@click.option("--address")
@click.option("--json", "json_file", required=True, type=Path)
def main(name: str, data: Path | None, json_file: Path, **options: Any) -> None:
    run = lf.sample(*MODELS[name](data), progress=False, **options)
    results = {"warnings": run.warnings, "plan": run.plan} | {n: run.info[n] for n in ("seconds", "rounds")}
    json_file.write_text(json.dumps(results), encoding="utf-8")


if __name__ == "__main__":
    main()
