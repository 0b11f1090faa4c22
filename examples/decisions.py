"""How fast do people gather evidence when they choose between two options?

    python examples/decisions.py

A hierarchical drift diffusion model, for the 3,988 choices of 14 subjects in Cavanagh and others (2011).
Evidence walks at random until it meets one of two boundaries. We only simulate that. The data are downloaded
from the package HDDM. In their place, give a CSV with subj_idx, stim, response (0 or 1) and rt (seconds).
"""

import sys
from typing import Any

import matplotlib.pyplot as plt
import numba
import numpy as np
import pandas as pd
from numpy import ndarray
from numpy.random import Generator
from scipy import stats

import lfgibbs_ray as lf

STEP, LAPSES = 0.002, 0.05


@numba.njit
def walk(rng: Generator, drift: ndarray, boundary: ndarray, start: ndarray) -> tuple[ndarray, ndarray]:
    response, time = np.empty(len(drift)), np.empty(len(drift))
    edge = 0.5826 * np.sqrt(STEP)  # a walk in steps overshoots, so each boundary moves in by this much
    for trial in range(len(drift)):
        evidence, steps = start[trial] * boundary[trial], 0
        while edge < evidence < boundary[trial] - edge:
            evidence += drift[trial] * STEP + np.sqrt(STEP) * rng.standard_normal()
            steps += 1
        response[trial], time[trial] = evidence > edge, steps * STEP
    return response, time


def decide(rng: Generator, speed: ndarray, log_boundary: ndarray, log_delay: ndarray) -> dict[str, ndarray]:
    count = len(speed)
    response, time = walk(rng, speed, np.exp(log_boundary), np.full(count, 0.5))
    lapse = rng.random(count) < LAPSES  # a coin toss, at any time up to 5 s
    return {
        "response": np.where(lapse, rng.integers(2, size=count), response),
        "rt": np.where(lapse, rng.uniform(0, 5, count), time + np.exp(log_delay)),
    }


def model(table: pd.DataFrame) -> lf.Model:
    stimuli, spread = np.unique(table["stim"]).astype(str), stats.lognorm(0.5, scale=0.3)
    return lf.Model(
        priors={
            "drift_mean": stats.norm(np.zeros(len(stimuli)), 1),
            "log_boundary_mean": stats.norm(0.5, 0.4),
            "log_delay_mean": stats.norm(-1, 0.5),
            "drift_sd": spread,
            "log_boundary_sd": spread,
            "log_delay_sd": spread,
            "drift": lambda drift_mean, drift_sd: stats.norm(drift_mean, drift_sd[..., None]),
            "log_boundary": lambda log_boundary_mean, log_boundary_sd: stats.norm(
                log_boundary_mean, log_boundary_sd
            ),
            "log_delay": lambda log_delay_mean, log_delay_sd: stats.norm(log_delay_mean, log_delay_sd),
        },
        simulator=lf.Rows(decide, table, outputs=["response", "rt"]),
        plates=[lf.Plate("subj_idx", np.unique(table["subj_idx"]), ["drift", "log_boundary", "log_delay"])],
        # Each subject has a drift for each stimulus, and a trial takes its own.
        derived={"speed": lambda drift, stim: drift[:, np.arange(len(stim)), np.searchsorted(stimuli, stim)]},
    )


def download() -> str:
    import pooch

    commit, file = "e3f603a7ffe55412c3152987f9fe73942818c430", "hddm/examples/cavanagh_theta_nn.csv"
    checksum = "sha256:52193c5a6f7a1712369dfa5d6df10007fa49d8b8d501a0cbc4a3c58046314706"
    return pooch.retrieve(f"https://raw.githubusercontent.com/hddm-devs/hddm/{commit}/{file}", checksum)


def plot(trials: pd.DataFrame, predicted: Any) -> None:
    """Times of the lower response are drawn as negative."""
    figure, panels = plt.subplots(1, trials["stim"].nunique(), figsize=(9, 2.8), sharey=True, squeeze=False)
    seen, made = (data["rt"] * (2 * data["response"] - 1) for data in (trials, predicted))
    for panel, (stimulus, rows) in zip(panels[0], trials.groupby("stim").indices.items(), strict=True):
        bins = np.linspace(-4, 4, 41)
        panel.hist(made.values[..., rows].ravel(), bins, density=True, alpha=0.5, label="predicted")
        panel.hist(seen.iloc[rows], bins, density=True, histtype="step", color="black", label="data")
        panel.set(title=stimulus, xlabel="seconds")
    panel.legend()
    figure.savefig("decisions.png", bbox_inches="tight")


if __name__ == "__main__":
    trials = pd.read_csv(sys.argv[1] if len(sys.argv) > 1 else download())
    run = lf.sample(diffusion := model(trials), trials, store="decisions.zarr")
    print(run.summary().head(8))
    plot(trials, lf.predict(diffusion, run, draws=5))
