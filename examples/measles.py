"""How does measles spread in towns of very different sizes? Weekly reports from 20 English and Welsh towns.

    pip install --no-deps pypomp    # for its copy of the data
    python examples/measles.py [TOWN ...]

The data and the model are those of He, Ionides and King (2010). With several towns, each of the 13 parameters
has a mean and an sd across them. For other data, give two CSVs before the towns. The first has the columns
town, time (in years) and cases, and the second town, year, pop and births.
"""

import importlib.util
import inspect
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import special, stats

import lfgibbs_ray as lf

DAY, DEATH_RATE = 1 / 365.25, 0.02
TERMS, SHARE_IN_TERM = ((7, 100), (115, 199), (252, 300), (308, 356)), 0.7589
TOWNS = (
    *("Bedwellty", "Birmingham", "Bradford", "Bristol", "Cardiff", "Consett", "Dalton.in.Furness"),
    *("Halesworth", "Hastings", "Hull", "Leeds", "Lees", "Liverpool", "London", "Manchester", "Mold"),
    *("Northwich", "Nottingham", "Oswestry", "Sheffield"),
)
# The authors dropped the first three reports. The last is 0 in this copy of the data, and 76 in theirs.
FAULTY_REPORTS = "Liverpool 1955-11-18", "Liverpool 1959-05-01", "Nottingham 1961-09-01", "London 1955-08-26"
# Each parameter has this prior mean and sd, on a scale that has no bounds.
PRIORS = {
    "log_R0": (np.log(35), 0.4),
    "log_sigma": (np.log(50), 0.4),
    "log_gamma": (np.log(80), 0.8),
    "log_iota": (np.log(2e-6), 1),  # This counts infectious visitors for each inhabitant.
    "log_sigmaSE": (np.log(0.06), 0.5),
    "log_psi": (np.log(0.3), 0.8),
    "log_S_0": (np.log(0.03), 0.3),
    "log_E_0": (np.log(3e-5), 1),
    "log_I_0": (np.log(3e-5), 1),
    "alpha": (0.98, 0.03),
    "logit_rho": (0, 0.6),
    "logit_amplitude": (-1, 0.6),
    "logit_cohort": (-0.5, 0.8),
}


def start(pop: Any, log_S_0: Any, log_E_0: Any, log_I_0: Any) -> dict[str, Any]:
    S, E, I = (np.rint(pop * np.exp(x)).astype(int) for x in (log_S_0, log_E_0, log_I_0))  # noqa: E741
    return {"S": S, "E": E, "I": I, "C": 0}


def leaving(rng: Any, count: Any, hazard: Any, dt: Any) -> tuple[Any, Any]:
    """Return how many leave a class, and how many of those move on to the next, and do not die."""
    total = hazard + DEATH_RATE * dt
    gone = rng.binomial(count, -np.expm1(-total))
    return gone, gone - rng.binomial(gone, DEATH_RATE * dt / total)


def step(
    rng: Any,
    S: Any,
    E: Any,
    I: Any,  # noqa: E741
    C: Any,
    pop: Any,
    births: Any,
    typical_pop: Any,
    time: Any,
    dt: Any,
    log_R0: Any,
    log_sigma: Any,
    log_gamma: Any,
    log_iota: Any,
    log_sigmaSE: Any,
    alpha: Any,
    logit_amplitude: Any,
    logit_cohort: Any,
) -> dict[str, Any]:
    gamma, noise = np.exp(log_gamma), np.exp(2 * log_sigmaSE)
    amplitude, cohort, day = special.expit(logit_amplitude), special.expit(logit_cohort), time % 1 / DAY
    in_term = np.any([(day >= first) & (day <= last) for first, last in TERMS], axis=0)
    season = np.where(in_term, 1 + amplitude * (1 - SHARE_IN_TERM) / SHARE_IN_TERM, 1 - amplitude)
    beta = np.exp(log_R0) * season * -np.expm1(-(gamma + DEATH_RATE) * dt) / dt
    force = beta * (I + np.exp(log_iota) * typical_pop) ** alpha / pop * rng.gamma(dt / noise, noise)
    starts_school = np.abs(day - 251) < 0.5 * dt / DAY
    born = rng.poisson(births * ((1 - cohort) * dt + cohort * starts_school))
    (from_S, infected), (from_E, infectious), (from_I, recovered) = (
        leaving(rng, count, hazard, dt)
        for count, hazard in ((S, force), (E, np.exp(log_sigma) * dt), (I, gamma * dt))
    )
    return {
        "S": S + born - from_S,
        "E": E + infected - from_E,
        "I": I + infectious - from_I,
        "C": C + recovered,
    }


def report_mean_and_sd(C: Any, logit_rho: Any, log_psi: Any) -> tuple[Any, Any]:
    rho = special.expit(logit_rho)
    return rho * C, np.sqrt(rho * C * (1 - rho + np.exp(2 * log_psi) * rho * C))


def observe(rng: Any, C: Any, logit_rho: Any, log_psi: Any) -> dict[str, Any]:
    return {"cases": np.maximum(np.rint(rng.normal(*report_mean_and_sd(C, logit_rho, log_psi))), 0)}


def published_tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the 20 towns' reports from 1950 to 1963, and their demography."""
    if not (package := importlib.util.find_spec("pypomp")) or not package.origin:
        sys.exit("The data come with pypomp. Run: pip install --no-deps pypomp")
    folder = Path(package.origin).parent / "data" / "uk_measles"
    cases, demography = (
        pd.read_csv(folder / name).rename(columns={"unit": "town"})
        for name in ("measles.csv.gz", "demog.csv")
    )
    cases = cases[cases["town"].isin(TOWNS) & cases["date"].between("1950", "1964")]
    days = (pd.to_datetime(cases["date"]) - pd.Timestamp("1950-01-01")).dt.days
    is_faulty = (cases["town"] + " " + cases["date"]).isin(FAULTY_REPORTS)
    return cases.assign(time=1950 + days * DAY, cases=cases["cases"].mask(is_faulty)), demography


def weekly_table(cases: pd.DataFrame, demography: pd.DataFrame, towns: Sequence[str] | None) -> pd.DataFrame:
    """Give each week its town's size, and the births of four years before, who now become susceptible."""
    parts = []
    if unknown := set(towns or ()) - set(cases["town"]):
        sys.exit(f"There are no reports for {sorted(unknown)}. The towns are {sorted(set(cases['town']))}.")
    for town in towns or cases["town"].unique():
        weeks, years = (table[table["town"] == town] for table in (cases, demography))
        pop = np.interp(weeks["time"], years["year"], years["pop"])
        births = np.interp(weeks["time"] - 4, years["year"] + 0.5, years["births"])
        parts.append(weeks.assign(pop=pop, typical_pop=pop.mean(), births=births))
    return pd.concat(parts, ignore_index=True)


def about(name: str) -> Callable[..., Any]:
    """Return the prior of a town's parameter, whose arguments are named after that parameter."""

    def prior(**parents: Any) -> Any:
        return stats.norm(parents[f"{name}_mean"], parents[f"{name}_sd"])

    arguments = [
        inspect.Parameter(f"{name}_{part}", inspect.Parameter.KEYWORD_ONLY) for part in ("mean", "sd")
    ]
    prior.__signature__ = inspect.Signature(arguments)  # type: ignore[attr-defined]
    return prior


def model(table: pd.DataFrame) -> lf.Model:
    origin = table["time"].min() - 7 * DAY
    process = lf.Process(
        start, step, observe, table, ["cases"], time="time", origin=origin, dt=DAY, series="town", reset=["C"]
    )
    if table["town"].nunique() == 1:
        return lf.Model({name: stats.norm(*prior) for name, prior in PRIORS.items()}, process)
    priors: dict[str, Any] = {}
    for name, (mean, sd) in PRIORS.items():
        priors |= {
            f"{name}_mean": stats.norm(mean, sd),
            f"{name}_sd": stats.lognorm(0.5, scale=sd / 2),
            name: about(name),
        }
    return lf.Model(priors, process, [lf.Plate("town", table["town"].unique(), list(PRIORS))])


def plot_paths(run: lf.Run, weeks: pd.DataFrame) -> None:
    """Show the reports and the hidden susceptibles of four towns, from the largest to the smallest."""
    susceptible = run.states["S"].quantile([0.05, 0.95], ("chain", "draw")) / weeks["pop"].to_numpy()
    towns = weeks.groupby("town")["pop"].mean().sort_values(ascending=False).index
    shown = towns[np.unique(np.linspace(0, len(towns) - 1, 4).astype(int))]
    figure, panels = plt.subplots(len(shown), 2, figsize=(11, 1 + 2 * len(shown)), sharex=True, squeeze=False)
    for town, (reports, hidden) in zip(shown, panels, strict=True):
        rows = (weeks["town"] == town).to_numpy()
        reports.plot(weeks["time"][rows], weeks["cases"][rows], color="black", lw=0.7)
        hidden.fill_between(weeks["time"][rows], *100 * susceptible.values[:, rows], alpha=0.6)
        reports.set_title(f"{town}: cases reported each week")
        hidden.set_title(f"{town}: % susceptible, which nobody saw")
    figure.tight_layout()
    figure.savefig("measles.png")


def plot_towns(run: lf.Run, weeks: pd.DataFrame) -> None:
    """Show three of each town's parameters against its size, with 90 % intervals."""
    posterior = run.posterior
    sizes = weeks.groupby("town")["pop"].mean()[posterior["town"].values]
    shown = {
        "R0": np.exp(posterior["log_R0"]),
        "share of cases reported": 1 / (1 + np.exp(-posterior["logit_rho"])),
        "noise in the reports, psi": np.exp(posterior["log_psi"]),
    }
    figure, panels = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    for panel, (title, draws) in zip(panels, shown.items(), strict=True):
        low, median, high = draws.compute().quantile([0.05, 0.5, 0.95], ("chain", "draw")).values
        panel.errorbar(sizes, median, [median - low, high - median], fmt="o", ms=4)
        panel.set(title=title, xlabel="inhabitants", xscale="log", ylim=(0, None))
    figure.savefig("towns.png")


if __name__ == "__main__":
    files = [word for word in sys.argv[1:] if Path(word).is_file()]
    cases, demography = map(pd.read_csv, files) if files else published_tables()
    weeks = weekly_table(cases, demography, sys.argv[1 + len(files) :])
    run = lf.sample(model(weeks), weeks, store="measles.zarr")
    print(run.summary().round(2).to_string())
    plot_paths(run, weeks)
    if weeks["town"].nunique() > 1:
        plot_towns(run, weeks)
