"""The commands behind scripts/benchmark.py. Each prints JSON, and works in a store that it then deletes."""

import json
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import click

import lfgibbs_ray as lf
from benchmarks import (
    compositional,
    everyday,
    likelihood,
    model_comparison,
    one_subject,
    peers,
    rows,
    sbi_tasks,
    scaling,
    series,
    speed,
    trust,
)
from benchmarks.mixing import comparison as mixing
from benchmarks.mixing import growth
from benchmarks.processes import comparison as processes

_COUNT = click.IntRange(min=1)
_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


@click.group()
def benchmark() -> None:
    """The measurements in docs/benchmarks.md. Run one at a time, on an idle machine."""


def _add(name: str, function: Callable[..., Any], *options: Callable[[Any], Any]) -> None:
    def command(json_file: str | None, store: str | None, **flags: Any) -> None:
        if store and Path(store).exists():
            raise lf.Error(f"{store} exists, and resuming it would time nothing. Name a new folder.")
        if json_file and not os.access(Path(json_file).parent, os.W_OK):  # known before hours of work
            raise click.BadParameter("its folder does not exist or cannot be written to", param_hint="--json")
        with redirect_stdout(sys.stderr), tempfile.TemporaryDirectory() as folder:
            results = function(store=store or f"{folder}/store", **flags)
        # Strict JSON has null for what is not finite.
        plain = json.loads(
            json.dumps(results, default=lambda array: array.tolist()), parse_constant=lambda _: None
        )
        click.echo(text := json.dumps(plain, indent=1, ensure_ascii=False))
        if json_file:
            Path(json_file).write_text(text + "\n", encoding="utf-8")

    shared = (
        click.option("--store", help="Keep the store here."),
        click.option("--seed", default=0),
        click.option("--cpus", type=_COUNT, help="The most CPUs to use [default: all]."),
        click.option(
            "--address", help="A Ray cluster's host:port, or 'inline' [default: a Ray on this machine]."
        ),
        click.option(
            "--json",
            "json_file",
            type=click.Path(dir_okay=False, writable=True),
            help="Also write the results to this file.",
        ),
    )
    for option in (*shared, *options):
        command = option(command)
    benchmark.command(name, help=function.__doc__)(command)


def _count(flag: str, default: int) -> Callable[[Any], Any]:
    return click.option(flag, type=_COUNT, default=default, show_default=True)


_add(
    "replicates",
    speed.against_plain_loop,
    _count("--n", 500),
    _count("--plain", 2),
    _count("--sweeps", 10_000),
)
_add("automatic", speed.automatic_accuracy, _count("--groups", 1000), _count("--n", 30))
_add(
    "everyday",
    likelihood.everyday_accuracy,
    click.argument("names", nargs=-1, type=click.Choice(list(everyday.CASES))),
    _count("--n", 4),
)
_add(
    "seattle",
    speed.state_space_samplers,
    click.argument("file", required=False, type=click.Path(exists=True, dir_okay=False, resolve_path=True)),
)
_add("synthetic", speed.synthetic_years, _count("--years", 4))
_add("odd-years", speed.odd_years)
_add("table", speed.table_sizes)
_add(
    "peers",
    peers.against_peers,
    _count("--groups", 100),
    _count("--n", 30),
    _count("--abc-n", 2),
    _count("--simulations", 10_000),
)
_add(
    "tasks",
    sbi_tasks.run_tasks,
    click.argument("names", nargs=-1, type=click.Choice(list(sbi_tasks.MODELS))),
    click.option(
        "--data", type=_FOLDER, help="Read each task's files from TASK/ in here, and not from sbibm."
    ),
    _count("--simulations", 100_000),
    click.option("--rounds", type=_COUNT, help="[default: as many as it takes]"),
    click.option(
        "--results",
        type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
        help="Each finished task is kept here, and skipped next time.",
    ),
)
_DATA = click.option(
    "--data",
    type=_FOLDER,
    help="Take what this folder has in data/real, data/process, reference/real and reference/process. "
    "Other tables come from their sources, and other references are computed.",
)
_RESULTS = click.option(
    "--results",
    type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
    default="runs/benchmarks",
    show_default=True,
    help="Each finished case is kept here, and skipped next time.",
)
_add(
    "rows",
    rows.row_tables,
    click.argument("names", nargs=-1, type=click.Choice(list(rows.MODELS))),
    _DATA,
    _RESULTS,
    _count("--seeds", 3),
)
_add(
    "mixing",
    mixing.against_nuts,
    click.argument("names", nargs=-1, type=click.Choice(list(mixing.MODELS))),
    click.option("--form", "forms", multiple=True, type=click.Choice(mixing.FORMS), help="[default: all]"),
    _DATA,
    _RESULTS,
    _count("--seeds", 3),
)
_add("sweeps", growth.sweep_costs)
_add(
    "processes",
    processes.hidden_processes,
    click.argument("names", nargs=-1, type=click.Choice(list(processes.MODELS))),
    _DATA,
    _RESULTS,
    _count("--seeds", 3),
)
_add("pypomp", processes.pypomp_times, _DATA, _RESULTS, _count("--patience", 480))
_add("comparison", model_comparison.model_comparison, _DATA)
_add("one-subject", one_subject.one_subject, _RESULTS, _count("--seeds", 3))
_add(
    "trust",
    trust.trust_suite,
    click.argument("names", nargs=-1, type=click.Choice(list(trust.PAIRS))),
    click.option("--simulations", type=_COUNT, help="In place of each pair's own budget."),
    _DATA,
    _RESULTS,
    _count("--seeds", 3),
)
_add(
    "series",
    series.series_accuracy,
    click.argument("names", nargs=-1, type=click.Choice(list(series.CASES))),
    _RESULTS,
    _count("--seeds", 1),
)
_add(
    "compositional",
    compositional.against_bayesflow,
    _RESULTS,
    _count("--rows", 1_000_000),
    _count("--epochs", 20),
)
_add("scaling", scaling.busy_cluster)
_add("first-answer", speed.first_answer, _count("--repeats", 3))
