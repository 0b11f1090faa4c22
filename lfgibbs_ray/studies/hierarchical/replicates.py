"""The replicate study runs every sampler on many data sets, and scores it against the exact posterior."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import lfgibbs_ray as lf
from lfgibbs_ray.arrays import Array, Arrays, Json
from lfgibbs_ray.errors import one_of
from lfgibbs_ray.store.backend import Address
from lfgibbs_ray.store.run_store import RunStore
from lfgibbs_ray.studies.hierarchical.exact import ExactPosterior, posterior_of
from lfgibbs_ray.studies.hierarchical.model import draw_data, hierarchical_model
from lfgibbs_ray.studies.hierarchical.samplers import PAPER_ACCEPTANCE, SAMPLERS, sampler_options

PARAMETERS = ("tau_x", "mu_u")
MEASURES = ("relative_mse", "coverage", "error", "sd_ratio")
WARMUP = 200


@dataclass(frozen=True)
class Targets:
    """This holds the data sets, and each parameter's truth and exact moments as (replicates, scalars)."""

    observed: list[Arrays]
    truth: Arrays
    mean: Arrays
    sd: Arrays
    first: ExactPosterior


def make_targets(replicates: int, groups: int, seed: int) -> Targets:
    observed, levels = zip(*(draw_data(seed, index, groups) for index in range(replicates)), strict=True)
    moments = [(exact.mean, exact.sd) for exact in map(posterior_of, observed)]
    mean, sd = (
        {name: np.reshape([m[part][name] for m in moments], (replicates, -1)) for name in PARAMETERS}
        for part in (0, 1)
    )
    return Targets(
        list(observed),
        {"tau_x": np.ones((replicates, 1)), "mu_u": np.array(levels)},
        mean,
        sd,
        posterior_of(observed[0]),
    )


def _standard_error(values: Array) -> float | None:
    return float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else None


def score(name: str, estimate: Arrays, targets: Targets) -> Json:
    """Return each measure with its Monte Carlo standard error, from the spread between replicates."""
    truth, mean, sd = targets.truth[name], targets.mean[name], targets.sd[name]
    sampler_mse, exact_mse = (np.square(value - truth).mean(axis=1) for value in (estimate["mean"], mean))
    covered = ((estimate["low"] <= truth) & (truth <= estimate["high"])).mean(axis=1)
    squared = np.square((estimate["mean"] - mean) / sd).mean(axis=1)
    ratios = (estimate["sd"] / sd).mean(axis=1)
    relative, error = sampler_mse.mean() / exact_mse.mean(), np.sqrt(squared.mean())
    # The relative MSE and the error are a ratio and a root of means, so their terms are linearised.
    terms = ((sampler_mse - relative * exact_mse) / exact_mse.mean(), covered, squared / (2 * error), ratios)
    values = (relative, covered.mean(), error, ratios.mean())
    return {
        **{measure: float(value) for measure, value in zip(MEASURES, values, strict=True)},
        **{f"{measure}_se": _standard_error(term) for measure, term in zip(MEASURES, terms, strict=True)},
    }


def score_run(run: lf.Run, targets: Targets) -> Json:
    summary, scores = run.summary(), {}
    names = summary.index.get_level_values("parameter").str.partition("[").get_level_values(0)
    for name in PARAMETERS:
        rows = summary[names == name]
        scores[name] = score(
            name,
            {column: rows[column].to_numpy().reshape(len(targets.observed), -1) for column in rows},
            targets,
        )
    info = run.info
    return scores | {"seconds": info["seconds"], "acceptance": info["acceptance"], "warnings": run.warnings}


def check_samplers(names: Sequence[str]) -> list[str]:
    samplers = list(dict.fromkeys(name.strip() for name in names))
    for sampler in samplers:
        one_of("Each sampler", sampler, SAMPLERS)
    return samplers


def _is_compact(store: str) -> bool:
    """Return whether to store compactly. A new store does, and an existing one stays as it was made."""
    manifest = RunStore(Address.of(store)).manifest()
    return manifest is None or bool(manifest["settings"].get("compact"))


def run_study(
    samplers: Sequence[str],
    targets: Targets,
    store: str,
    *,
    sweeps: int,
    simulations: int,
    block_size: int | None = None,
    **options: Any,
) -> dict[str, lf.Run]:
    """Run each sampler in a separate store. They share a seed, and so each replicate's simulations."""
    groups = targets.truth["mu_u"].shape[1]
    runs = {}
    for sampler in samplers:
        if options.get("progress", True):
            print(f"Sampler {sampler}", file=sys.stderr)
        settings: Json = sampler_options(sampler, simulations) | {
            "chains": 1,
            "draws": sweeps,
            "warmup": WARMUP,
            "block_size": block_size,
            "compact": _is_compact(sampler_store := f"{store}/{sampler}.zarr"),
        }
        runs[sampler] = lf.sample(
            hierarchical_model(groups), targets.observed, store=sampler_store, **settings, **options
        )
    return runs


def table(results: Json) -> str:
    def cell(scores: Json, measure: str) -> str:
        error = scores[f"{measure}_se"]
        return f"{scores[measure]:.3f}" + ("" if error is None else f" ± {error:.3f}")

    lines = [
        f"{'sampler':<18}{'parameter':<11}" + "".join(f"{measure:<16}" for measure in MEASURES) + "seconds"
    ]
    for sampler, result in results.items():
        for name in PARAMETERS:
            seconds = f"{result['seconds']['wall']:.0f}" if name == PARAMETERS[0] else ""
            lines.append(
                f"{sampler:<18}{name:<11}"
                + "".join(f"{cell(result[name], m):<16}" for m in MEASURES)
                + seconds
            )
    for name, rate in results.get("abc-pass", {}).get("acceptance", {}).items():
        lines.append(
            f"ABC-PaSS accepted {rate:.1%} of its proposals for {name} (the paper: "
            f"{PAPER_ACCEPTANCE[name]:.0%})."
        )
    if "auto" in results:
        lines.append("auto uses one table of simulations and one set of fits for all replicates.")
    return "\n".join(line.rstrip() for line in lines)
