"""How has a bird population changed, and where is it heading?

    python examples/hidden_state.py

The log of the population drifts from year to year. Counts are noisy, birds come in flocks, and some years had
no survey. The data are made up.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import lfgibbs_ray as lf


def survey(rng, log_size):
    flocks = rng.poisson(np.exp(np.minimum(log_size, 20)) / 3)  # NumPy refuses a huge rate
    return {"birds": flocks + rng.poisson(2 * flocks)}


rng, years = np.random.default_rng(0), np.arange(1975, 2025)
truth = 5 + rng.normal(0, 0.15, len(years)).cumsum()
counts = pd.DataFrame({"year": years} | survey(rng, truth)).query("not 1995 <= year <= 2000")

model = lf.Model(
    priors={"step": stats.halfnorm(scale=0.5), "log_size": lambda last, step: stats.norm(last, step)},
    simulator=lf.Rows(survey, counts, outputs=["birds"]),
    plates=[
        lf.Plate(
            "year", years, ["log_size"], previous={"last": "log_size"}, first={"log_size": stats.norm(5, 2)}
        )
    ],
)

if __name__ == "__main__":
    run = lf.sample(model, counts, store="hidden_state.zarr")
    print(run.summary().head())
    ahead = lf.predict(model, run, {"year": np.arange(2025, 2035)}, draws=250)
    size = np.exp(ahead["log_size"]).quantile([0.05, 0.5, 0.95], ("chain", "draw"))
    plt.fill_between(size["year"], size[0], size[2], alpha=0.3, label="population, 90 %")
    plt.plot(size["year"], size[1])
    plt.plot(counts["year"], counts["birds"], ".", color="black", label="counts")
    plt.gca().set(xlabel="year", ylabel="birds")
    plt.legend()
    plt.savefig("hidden_state.png")
