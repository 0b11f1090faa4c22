"""How contagious was an outbreak in a school, of which we know only three numbers?

    python examples/epidemic.py

Infections and recoveries happen by chance, and nobody saw them, so there is no likelihood to write down. The
simulator plays a whole outbreak and returns the same three summaries. Their values here are made up.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import lfgibbs_ray as lf

PUPILS, FIRST_CASES, DAYS = 800, 5, 120


def outbreak(rng, r0, days_ill):
    healthy, ill = np.full(len(r0), PUPILS - FIRST_CASES), [np.full(len(r0), FIRST_CASES)]
    for _ in range(DAYS):
        caught = rng.binomial(healthy, -np.expm1(-r0 / days_ill * ill[-1] / PUPILS))
        ill.append(ill[-1] + caught - rng.binomial(ill[-1], 1 / days_ill))
        healthy = healthy - caught
    return {"cases": PUPILS - healthy, "most_ill": np.max(ill, axis=0), "peak_day": np.argmax(ill, axis=0)}


model = lf.Model({"r0": stats.lognorm(0.6, scale=2), "days_ill": stats.uniform(1.5, 10)}, outbreak)

if __name__ == "__main__":
    run = lf.sample(model, {"cases": 690, "most_ill": 170, "peak_day": 19}, store="epidemic.zarr")
    print(run.summary())
    for label, draws in {"prior": lf.simulate(model, 2000), "posterior": run.posterior}.items():
        plt.plot(draws["r0"].values.ravel(), draws["days_ill"].values.ravel(), ".", ms=2, label=label)
    plt.gca().set(xlabel="people infected by each early case", ylabel="days ill", xlim=(0, 6))
    plt.legend(markerscale=6)
    plt.savefig("epidemic.png")
