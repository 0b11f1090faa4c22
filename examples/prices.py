"""How do a city's nightly prices move over a year, and over a week?

    python examples/prices.py [CALENDAR]

The data are Seattle's for 2016, or any Inside Airbnb calendar that you give. Log prices are g-and-k, which
has no density.
"""

import hashlib
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import lfgibbs_ray as lf

CHECKSUM = "4da5e74ad30525295bb9e67a0108960f1ab0ddc372606abda8cd6380e9e242b3"  # SHA-256 of Seattle's file


def g_and_k(rng, location, scale, g, k):
    z = rng.standard_normal(len(location))
    return {"y": location + scale * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z * z) ** k * z}


def download() -> str:
    """Fetch Seattle's calendar for 2016, which Kaggle serves without a login."""
    advice = (
        "You can also give the path of calendar.csv, from https://www.kaggle.com/datasets/airbnb/seattle."
    )
    try:
        import kagglehub

        file = Path(kagglehub.dataset_download("airbnb/seattle/versions/2"), "calendar.csv")
        checksum = hashlib.sha256(file.read_bytes()).hexdigest()
    except ImportError:
        sys.exit(f'The download needs kagglehub. Run: pip install ".[examples]". {advice}')
    except OSError as error:
        sys.exit(f"The download failed: {error}. {advice}")
    if checksum != CHECKSUM:
        sys.exit(f"{file} has the checksum {checksum}, and should have {CHECKSUM}. {advice}")
    return str(file)


if __name__ == "__main__":
    file = sys.argv[1] if len(sys.argv) > 1 else download()
    calendar = pd.read_csv(file, usecols=["date", "price"], parse_dates=["date"]).dropna()
    rows = calendar.groupby("date").sample(100, random_state=0)
    rows["y"] = np.log(rows["price"].replace("[$,]", "", regex=True).astype(float))
    rows["weekday"] = rows["date"].dt.day_of_week
    priors = {"scale": stats.lognorm(1), "g": stats.norm(), "k": stats.uniform(-0.2, 1)}
    priors |= {"week": stats.norm(np.zeros(6), 0.5), "step": stats.halfnorm(scale=0.1)}
    priors |= {"trend": lambda last, step: stats.norm(last, step)}
    first = {"trend": stats.norm(5, 2)}
    days = lf.Plate("date", rows["date"].unique(), ["trend"], previous={"last": "trend"}, first=first)
    derived = {"location": lambda trend, week, weekday: trend + np.c_[week[:, 0], -week.sum(-1)][:, weekday]}
    model = lf.Model(priors, lf.Rows(g_and_k, rows, ["y"]), [days], derived=derived)
    run = lf.sample(model, rows, store="prices.zarr")
    print(run.summary().head(10))
    np.exp(run.posterior["trend"]).quantile([0.05, 0.5, 0.95], ("chain", "draw")).plot.line(x="date")
    plt.savefig("prices.png")
