"""How contagious was an outbreak in a school, of which we know only three numbers?

    python examples/epidemic.py

Infections and recoveries happen by chance, and nobody saw them, so there is no likelihood to write down. The
simulator plays a whole outbreak and returns the same three summaries. The counts are of boys in bed with
influenza, in a boarding school in 1978 (British Medical Journal). docs/outbreak.md uses all 14 of them.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import lfgibbs_ray as lf

IN_BED = np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4])
PUPILS, STEPS_A_DAY = 763, 4


def summaries(in_bed):
    """`in_bed` has the days along its first axis."""
    days_in_bed = in_bed.sum(axis=0)
    middle_day = np.arange(1, len(in_bed) + 1) @ in_bed / np.maximum(days_in_bed, 1)
    return {"days_in_bed": days_in_bed, "most_in_bed": in_bed.max(axis=0), "middle_day": middle_day}


def outbreak(rng, r0, days_ill):
    healthy, ill, by_step = np.full(len(r0), PUPILS - 1), np.ones(len(r0), int), []
    recovery = 1 / (days_ill * STEPS_A_DAY)
    for _ in range(len(IN_BED) * STEPS_A_DAY):
        caught = rng.binomial(healthy, -np.expm1(-r0 * recovery * ill / PUPILS))
        healthy, ill = healthy - caught, ill + caught - rng.binomial(ill, -np.expm1(-recovery))
        by_step.append(ill)
    return summaries(np.array(by_step[STEPS_A_DAY - 1 :: STEPS_A_DAY]))


model = lf.Model({"r0": stats.lognorm(0.6, scale=3), "days_ill": stats.uniform(1, 5)}, outbreak)

if __name__ == "__main__":
    run = lf.sample(model, summaries(IN_BED), store="epidemic.zarr")
    print(run.summary())
    for label, draws in {"prior": lf.simulate(model, 2000), "posterior": run.posterior}.items():
        plt.plot(draws["r0"].values.ravel(), draws["days_ill"].values.ravel(), ".", ms=2, label=label)
    plt.gca().set(xlabel="people infected by each early case", ylabel="days ill", xlim=(0, 8))
    plt.legend(markerscale=6)
    plt.savefig("epidemic.png")
