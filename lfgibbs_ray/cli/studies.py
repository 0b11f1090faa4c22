"""These commands run the demo, and the paper's mixture and state space studies."""

from typing import Any

import click

import lfgibbs_ray as lf
from lfgibbs_ray.cli.common import (
    COUNT,
    FILE,
    SIZES,
    Options,
    aside,
    computing,
    figures_folder,
    figures_option,
    file_options,
    given,
    run_options,
    say,
    show,
    sizes,
    write_json,
)
from lfgibbs_ray.report.digits import location_format


@click.command()
@sizes
@computing
def demo(**flags: Any) -> None:
    """Sample a hierarchical model with automatic conditionals, beside its exact posterior."""
    import numpy as np

    from lfgibbs_ray.studies.hierarchical.exact import posterior_of
    from lfgibbs_ray.studies.hierarchical.model import draw_data, hierarchical_model

    observed = draw_data(flags["seed"], 0)[0]
    with aside():
        run = lf.sample(hierarchical_model(), observed, **given(flags, *SIZES), **run_options("demo", flags))
    exact = posterior_of(observed)
    summary = run.summary()
    comparison = summary[["mean", "sd", "r_hat", "ess"]].round({"ess": 0})
    comparison.insert(1, "exact mean", np.hstack(list(exact.mean.values())))
    comparison.insert(3, "exact sd", np.hstack(list(exact.sd.values())))
    error = float(
        np.sqrt(np.square((comparison["mean"] - comparison["exact mean"]) / comparison["exact sd"]).mean())
    )
    formats = [location_format(row) for row in summary.to_dict("records")]
    means = {name: list(map(format, comparison[name], formats)) for name in ("mean", "exact mean")}
    others = {"r_hat": "{:.3f}".format, "ess": "{:.0f}".format}
    show(comparison.assign(**means).to_string(float_format="{:.4g}".format, formatters=others))
    click.echo(f"The means are off by {error:.3f} exact posterior sds (root mean square).")
    write_json(
        flags["json_file"],
        {"error": error, "summary": comparison.reset_index().to_dict("records"), "warnings": run.warnings},
    )


@click.command()
@click.option("--simulations", type=COUNT, default=1_000_000, show_default=True)
@click.option("--sweeps", type=COUNT, default=20_000, show_default=True)
@click.option("--chains", type=COUNT, default=64, show_default=True)
@figures_option
@computing
def mixture(**flags: Any) -> None:
    """Run the paper's Gaussian mixture study. Its naive variant is meant to draw warnings."""
    from lfgibbs_ray.studies.mixture import figures, study

    options = run_options("mixture", flags)
    with aside(), lf.ray_session(cpus=flags["cpus"], address=flags["address"]):
        runs = study.run_study(**options, **given(flags, "simulations", "sweeps", "chains"))
    results = study.results_of(runs)
    click.echo(study.table(results))
    write_json(flags["json_file"], results)
    for path in figures.draw_figures(runs["full"], figures_folder(flags, options["store"])):
        say(f"Figure: {path}")


def _state_space_data(flags: Options) -> tuple[Any, Options, Any]:
    """Return the data, the options for reading it, and the true daily parameters if they are known."""
    from lfgibbs_ray.statespace.synthetic import synthetic_data

    if flags["synthetic"] == bool(flags["file"]):
        raise click.UsageError("Give either FILE or --synthetic.")
    if flags["synthetic"]:
        data, truth = synthetic_data(flags["seed"], flags["days"])
        return data, {"date": "date", "value": "value", "log": False}, truth
    if not (flags["date"] and flags["value"]):
        raise click.UsageError("Name the columns with --date and --value.")
    reading = given(flags, "date", "value", "log", "encoding", "decimal", "date_order", "sheet")
    return flags["file"], reading, None


def _print_fit(results: Options) -> None:
    click.echo(
        f"{results['observations']:,} values on {results['observed_days']:,} of {results['days']:,} days"
    )
    if effect := results["season_effect"]:
        digits = location_format(effect)
        click.echo(
            f"Season effect on the location: {effect['mean']:{digits}} ± {effect['sd']:.2g} (95 %: "
            f"{effect['low']:{digits}} to {effect['high']:{digits}})"
        )
    if results["thursday_to_friday"] is not None:
        click.echo(f"Thursday to Friday: {results['thursday_to_friday']:+.2%}")
    click.echo(f"Largest R-hat {results['max_rhat']:.3f}, smallest ESS {results['min_ess']:.0f}")
    if "coverage" in results:
        click.echo(f"90 % intervals cover {results['coverage']:.1%} of the true daily parameters")


@click.command("state-space")
@click.argument("file", type=FILE, required=False)
@click.option("--date", metavar="COLUMN")
@click.option("--value", metavar="COLUMN")
@click.option("--log", is_flag=True, help="Model the logarithm of the values.")
@click.option("--season", default="04-01:09-30", show_default=True, help="Its first and last day, or 'none'.")
@click.option("--sampler", type=click.Choice(["block", "paper"]), default="block", show_default=True)
@click.option("--describe", is_flag=True, help="Print the daily estimates as CSV, and stop.")
@click.option("--synthetic", is_flag=True, help="Use data simulated from the model, in place of FILE.")
@click.option("--days", type=COUNT, default=365, show_default=True, help="Of synthetic data.")
@file_options
@sizes
@figures_option
@computing
def state_space(**flags: Any) -> None:
    """Fit a dynamic g-and-k model to many observations a day."""
    from lfgibbs_ray.statespace.days import read_days
    from lfgibbs_ray.tables.writer import csv_text

    if flags["sheet"] is None:  # The default store is named after the flags, and must keep its name.
        del flags["sheet"]
    data, reading, truth = _state_space_data(flags)
    if flags["describe"]:
        days = read_days(data, **reading)
        for line in (*days.notes, *(f"Warning: {warning}" for warning in days.warnings)):
            say(line)
        show(csv_text(days.table(), ".9g"), nl=False)
        counts = {"days": len(days.dates), "observations": days.counts.sum(), "left_out": days.notes}
        write_json(flags["json_file"], counts | {"warnings": days.warnings})
        return
    options = run_options("state-space", flags) | given(flags, "sampler", *SIZES)
    season = None if flags["season"].lower() == "none" else flags["season"]
    with aside():
        fit = lf.state_space(data, **reading, season=season, **options)
    results = dict(fit.results)
    if truth is not None:
        from lfgibbs_ray.statespace.synthetic import coverage

        results["coverage"] = coverage(fit.run, truth)
    for note in results["left_out"]:
        say(note)
    _print_fit(results)
    write_json(flags["json_file"], results)
    for path in fit.save_figures(figures_folder(flags, options["store"])):
        say(f"Figure: {path}")
