"""The commands `status`, `summary` and `report` only read a run, so they work while it is going on."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

import lfgibbs_ray as lf
from lfgibbs_ray.cli import history
from lfgibbs_ray.cli.common import OUTPUT, Options, json_option, say, show, warn, write_json
from lfgibbs_ray.report.digits import summary_cells
from lfgibbs_ray.store.folder import write_file

if TYPE_CHECKING:
    import pandas

_ROWS_SHOWN = 200  # A longer summary would flood the terminal.


def stores_in(location: str) -> list[str]:
    """Return the store itself or, for a study's folder, the store of each of its runs."""
    from lfgibbs_ray.store.backend import Address, Backend

    address = Address.of(location)
    names = Backend(address).children("")
    inner = [f"{address}/{name}" for name in names if name.endswith(".zarr") and not name.startswith("._")]
    return inner if inner and "zarr.json" not in names else [address.url]


def latest_command(info: Options) -> Options:
    """Return the metadata of the command that a resume repeats. An unfinished extension comes first."""
    return (info["successor"] or info)["metadata"]


def describe_code(metadata: Options, store: str) -> str | None:
    """Name the model file that a resume would run, if there is one."""
    if (file := history.model_file(metadata)) is None:
        return None
    return repr(file) + (" (inside the store)" if history.lies_in(file, store) else "")


def summary_json(run: "lf.Run", summary: "pandas.DataFrame") -> Options:
    return {
        "store": run.store,
        "warnings": run.warnings,
        "verdict": run.verdict,
        "summary": summary.reset_index().to_dict("records"),
        **run.info,
    }


def print_summary(summary: "pandas.DataFrame", *, all_rows: bool = False) -> None:
    import pandas

    shown = summary.head(len(summary) if all_rows else _ROWS_SHOWN)
    show(pandas.DataFrame(map(summary_cells, shown.to_dict("records")), shown.index).to_string())
    if not all_rows and len(summary) > _ROWS_SHOWN:
        say(f"{len(summary) - _ROWS_SHOWN:,} more rows: see `lfgibbs summary STORE --all`.")


@click.command()
@click.argument("store")
@json_option
def status(store: str, json_file: str | None) -> None:
    """Show how far a run is. Works while it is running."""
    from lfgibbs_ray.pipeline.progress import progress_text

    results = []
    for run in map(lf.open_run, stores_in(store)):
        info = run.info
        state = "running" if info["running"] else "finished" if run.finished else "stopped"
        how = (
            "with `lfgibbs resume`" if latest_command(info).get("command") else "by running its script again"
        )
        show(f"{run.store}: {state}" + (f" (resume it {how})" if state == "stopped" else ""))
        if state != "finished" and (progress := info["progress"]):
            show(f"  {progress_text(progress if info['running'] else progress | {'seconds_left': None})}")
        show(
            f"  {info['draws']:,} of {info['settings']['draws']:,} draws in each of "
            f"{info['settings']['chains']} chains"
        )
        if info["successor"]:
            asked = info["successor"]["settings"]
            show(
                f"  This result stands until one of {asked['simulations']:,} simulations and "
                f"{asked['draws']:,} draws is complete"
                + ("" if info["running"] else " (go on with `lfgibbs resume`)")
            )
        if code := describe_code(latest_command(info), run.store):
            show(f"  Model file, which `lfgibbs resume` runs: {code}")
        for warning in run.warnings if run.finished else ():
            show(f"  Warning: {warning}")
        results.append({"store": run.store, "state": state, "warnings": run.warnings, **info})
    write_json(json_file, results[0] if len(results) == 1 else results)


@click.command()
@click.argument("store")
@click.option(
    "--interval", type=click.FloatRange(0, 1, min_open=True, max_open=True), default=0.9, show_default=True
)
@click.option("--all", "all_rows", is_flag=True, help=f"Print every row, not the first {_ROWS_SHOWN}.")
@click.option("--csv", "as_csv", is_flag=True, help="Print every row as CSV.")
@json_option
def summary(store: str, interval: float, all_rows: bool, as_csv: bool, json_file: str | None) -> None:
    """Print each parameter's mean, sd, interval, R-hat, ESS and estimated error."""
    from lfgibbs_ray.tables.writer import csv_text

    run = lf.open_run(store)
    statistics = run.summary(interval)
    if as_csv:
        show(csv_text(statistics), nl=False)
    else:
        print_summary(statistics, all_rows=all_rows)
    warn(run.warnings)
    if not run.warnings:
        say(f"Verdict: {run.verdict}")
    write_json(json_file, summary_json(run, statistics))


@click.command()
@click.argument("store")
@click.option(
    "--output",
    "-o",
    type=OUTPUT,
    help="The page to write [default: report.html in the store, or here for s3://].",
)
def report(store: str, output: str | None) -> None:
    """Write one self-contained HTML page: the verdict, pictures, a summary and the checks."""
    from lfgibbs_ray.report.page import render_report

    run = lf.open_run(store)
    path = Path(output or ("report.html" if "://" in run.store else Path(run.store, "report.html")))
    page = render_report(run).encode(errors="backslashreplace")
    if output:
        path.write_bytes(page)
    else:
        write_file(path, page)
    show(path)
