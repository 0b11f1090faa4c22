"""How often does a machine jam, when the only model of it is someone else's program?

    python examples/external_program.py

The program, here in awk, plays ten shifts and prints the parts made in each. It gets its seed from `rng`, so
the run can be repeated, and a time limit, so that one stuck call cannot hold it up. The data are made up.
"""

import subprocess

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import lfgibbs_ray as lf

PROGRAM = """BEGIN {
    srand(seed)
    for (shift = 0; shift < 10; shift++) {
        for (minute = parts = 0; minute < 480; parts++)
            minute += 1 + (rand() < jam ? -repair * log(1 - rand()) : 0)
        print parts
    }
}"""


@lf.one_at_a_time
def shifts(rng, jam, repair):
    settings = [f"jam={jam}", f"repair={repair}", f"seed={rng.integers(2**31)}"]
    command = ["awk", *(word for setting in settings for word in ("-v", setting)), PROGRAM]
    parts = np.array(subprocess.run(command, capture_output=True, check=True).stdout.split(), float)
    return {"mean": parts.mean(), "sd": parts.std()}


model = lf.Model({"jam": stats.beta(2, 30), "repair": stats.lognorm(0.7, scale=10)}, shifts)

if __name__ == "__main__":
    run = lf.sample(
        model, {"mean": 330, "sd": 30}, store="external_program.zarr", simulations=5000, timeout=30
    )
    print(run.summary())
    plt.plot(run.posterior["jam"].values.ravel(), run.posterior["repair"].values.ravel(), ".", ms=2)
    plt.gca().set(xlabel="chance that a part jams", ylabel="minutes to repair")
    plt.savefig("external_program.png")
