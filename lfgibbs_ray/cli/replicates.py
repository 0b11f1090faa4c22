"""scripts/replicates.py runs this command. It is in the package so that `resume` can repeat it."""

from typing import Any

import click

import lfgibbs_ray as lf
from lfgibbs_ray.cli.common import (
    COUNT,
    aside,
    computing,
    figures_folder,
    figures_option,
    given,
    run_options,
    say,
    write_json,
)


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option("--n", type=COUNT, default=500, show_default=True, help="Replicate data sets.")
@click.option(
    "--samplers",
    default="exact,simple-global,simple-local,flexible-global,abc-pass",
    show_default=True,
    help="Also: flexible-quantile, flexible-neural, auto.",
)
@click.option("--sweeps", type=COUNT, default=10_000, show_default=True, help="Kept per replicate.")
@click.option("--simulations", type=COUNT, default=10_000, show_default=True, help="Per replicate.")
@click.option("--groups", type=click.IntRange(min=2), default=10, show_default=True)
@click.option("--block-size", type=COUNT, help="Replicates per chain actor [default: by the sampler's cost].")
@click.option(
    "--serving",
    type=click.Choice(["auto", "actors", "copies"]),
    help="Whether chains ask conditional actors for their draws, or copy the fits [default: auto, which "
    "serves the XGBoost samplers].",
)
@figures_option
@computing
def replicates(**flags: Any) -> None:
    """The paper's hierarchical study, on many data sets. The same command again resumes it."""
    from lfgibbs_ray.studies.hierarchical import replicates as study
    from lfgibbs_ray.studies.hierarchical.figures import draw_panels

    samplers = study.check_samplers(flags["samplers"].split(","))
    options = run_options("replicates", flags) | given(
        flags, "sweeps", "simulations", "block_size", "serving"
    )
    targets = study.make_targets(flags["n"], flags["groups"], flags["seed"])
    with aside(), lf.ray_session(cpus=flags["cpus"], address=flags["address"]):
        runs = study.run_study(samplers, targets, **options)
    results = {sampler: study.score_run(run, targets) for sampler, run in runs.items()}
    click.echo(study.table(results))
    settings = given(flags, "n", "sweeps", "simulations", "groups", "seed")
    write_json(flags["json_file"], {"samplers": results, "store": options["store"], **settings})
    say(f"Figure: {draw_panels(runs, results, targets.first, figures_folder(flags, options['store']))}")
