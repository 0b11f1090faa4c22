"""How fast do patients clear a drug, when the assay cannot see low levels?

    python examples/drug_levels.py

Twelve made-up patients swallow 100 mg, and give seven blood samples each. The assay's noise has a fixed and a
proportional part, and it reports 0 below its limit. The known curve is `derived`; only the assay is learned.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import lfgibbs_ray as lf

DOSE, LIMIT = 100, 0.3


def curve(hours, clearance, absorption, volume):
    loss = clearance / volume
    return (
        DOSE
        / volume
        * absorption
        * (np.exp(-loss * hours) - np.exp(-absorption * hours))
        / (absorption - loss)
    )


def assay(rng, level):
    reading = level * rng.lognormal(0, 0.15, len(level)) + rng.normal(0, 0.05, len(level))
    return {"reading": np.where(reading < LIMIT, 0, reading)}


rng = np.random.default_rng(0)
samples = pd.DataFrame({"patient": np.repeat(np.arange(12), 7), "hours": [0.5, 1, 2, 4, 8, 12, 24] * 12})
true_clearance = rng.lognormal(np.log(3), 0.3, 12)[samples["patient"]]
samples["reading"] = assay(rng, curve(samples["hours"].to_numpy(), true_clearance, 1.2, 20))["reading"]

model = lf.Model(
    priors={
        "typical": stats.lognorm(1, scale=2),  # litres an hour
        "spread": stats.halfnorm(scale=0.5),
        "clearance": lambda typical, spread: stats.lognorm(spread, scale=typical),
        "absorption": stats.lognorm(0.5, scale=1),
        "volume": stats.lognorm(0.5, scale=25),
    },
    simulator=lf.Rows(assay, samples, outputs=["reading"]),
    plates=[lf.Plate("patient", 12, ["clearance"])],
    derived={"level": curve},
)

if __name__ == "__main__":
    run = lf.sample(model, samples, store="drug_levels.zarr")
    print(run.summary())
    hours = np.linspace(0.25, 24, 96)
    new = lf.predict(model, run, {"patient": np.full(len(hours), 99), "hours": hours}, draws=250)
    low, high = new["reading"].quantile([0.05, 0.95], ("chain", "draw"))
    plt.fill_between(hours, low, high, alpha=0.3, label="a new patient, 90 %")
    plt.plot(samples["hours"], samples["reading"], ".", color="black", label="data")
    plt.gca().set(xlabel="hours after the dose", ylabel="mg per litre")
    plt.legend()
    plt.savefig("drug_levels.png")
