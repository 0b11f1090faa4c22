"""The reference posteriors, each from a long run of NUTS in the form that suits its model."""

from dataclasses import asdict, dataclass
from pathlib import Path

import pandas as pd

from benchmarks.aliases import Json
from benchmarks.cases import once
from benchmarks.mixing.programs import run_nuts

_SEED = 1_000_003  # No timed run has this seed, so none shares its noise with the reference.


@dataclass(frozen=True)
class LongRun:
    """`draws` is for each of four chains. A high target for `acceptance` shortens the steps in a funnel."""

    form: str
    draws: int
    acceptance: float


LONG_RUNS = {
    "grouseticks": LongRun("non-centred", 4000, 0.9),
    "chicks": LongRun("by-errors", 4000, 0.8),
    "sleepstudy": LongRun("centred", 2500, 0.9),
    "horseshoe": LongRun("non-centred", 1500, 0.95),
    "gaussian_process": LongRun("non-centred", 4000, 0.97),
    "car": LongRun("non-centred", 2500, 0.9),
    "item_response": LongRun("non-centred", 1500, 0.85),
    "schools": LongRun("non-centred", 10_000, 0.95),
    "ridge": LongRun("non-centred", 1500, 0.8),
    "student": LongRun("non-centred", 2500, 0.9),
    "theophylline": LongRun("centred", 2500, 0.9),
    "orange": LongRun("non-centred", 2500, 0.95),
}


def reference(name: str, data: Path | None, results: Path) -> pd.DataFrame:
    """Return the mean, sd and ESS of every scalar. The file also says how well the long run went."""

    def compute() -> Json:
        settings = asdict(LONG_RUNS[name])
        summary, costs = run_nuts(name, data, seed=_SEED, start="median", **settings)
        worst = {"smallest_ess": summary["ess"].min(), "largest_r_hat": summary["r_hat"].max()}
        scalars = summary[["mean", "sd", "ess"]].reset_index(names="parameter").to_dict("list")
        return settings | worst | costs | scalars

    found = once(results / f"{name}-reference.json", compute)
    return pd.DataFrame({key: found[key] for key in ("mean", "sd", "ess")}, found["parameter"])
