"""The commands run, resume and report, and keep their results apart from their remarks."""

import csv
import io
import json
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from toys import group_model

import lfgibbs_ray as lf
from lfgibbs_ray.cli.main import lfgibbs

LABELS = ["<script>alert(1)</script>", "=1+1", "a/b 東京 $x^$"]
MODEL = f"""
from scipy import stats
import lfgibbs_ray as lf

def simulate(rng, **values):
    print("a simulator that talks")
    return {{s: rng.normal(values[name]) for s, name in zip("yzv", ["=μ <b>", "only", "vector"])}}

model = lf.Model(
    {{"=μ <b>": stats.norm(), "only": stats.poisson(2), "vector": stats.norm([0] * 5), "top": stats.norm()}},
    simulate,
    [lf.Plate("my group", {LABELS!r}, ["=μ <b>", "y"]), lf.Plate("one", 1, ["only", "z"])],
)
updates = [lf.Regression("=μ <b>", ["y"]), lf.Regression("only", ["z"])]
updates.append(lf.Regression(["vector", "top"], ["v"]))
"""


def invoke(*arguments):
    result = CliRunner().invoke(lfgibbs, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture(scope="module")
def folder(inline, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    (folder / "awkward.py").write_text(MODEL, encoding="utf-8")
    table = f"My Group;Y;z;v\n{LABELS[1]};-2,5;2;1\n{LABELS[0]};2,5;;1\n{LABELS[2]};0;;1\n;;;1\n;;;1\n"
    (folder / "observed.csv").write_text(table, encoding="utf-16")
    sizes = ["--simulations", 2000, "--draws", 100, "--warmup", 5, "--chains", 5]
    result = invoke(
        "run", folder / "awkward.py", folder / "observed.csv", "--store", folder / "store", *sizes
    )
    assert "talks" not in result.stdout and "sampling" in result.stderr and "sampling" not in result.stdout
    return folder


def test_names_and_labels_stay_text_in_the_store_and_in_csv(folder):
    assert list(lf.open_run(folder / "store").posterior["=μ <b>"]["my group"].values) == LABELS
    rows = list(csv.DictReader(io.StringIO(invoke("summary", folder / "store", "--csv").stdout)))
    names = [
        *(f"'=μ <b>[{label}]" for label in LABELS),
        "only[0]",
        *(f"vector[{i}]" for i in range(5)),
        "top",
    ]
    assert [row["parameter"] for row in rows] == names
    np.testing.assert_allclose(
        [float(row["mean"]) for row in rows[:3]], [1.25, -1.25, 0], atol=4 * np.sqrt(0.5 / 400)
    )


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_keeps_text_as_text(folder):
    invoke("report", folder / "store", "--output", folder / "report.html")
    page = Page((folder / "report.html").read_text(encoding="utf-8"))
    assert not {"script", "b"} & page.tags and all(f"=μ <b>[{label}]" in page.text for label in LABELS)
    pictures = {"priors": 6, "pairs": 6, "plates": 2, "graph": 1, "traces": 10, "calibration": 3}
    assert len(page.links) == sum(pictures.values())
    assert all(link.startswith("data:image/svg+xml") for link in page.links)
    order = [page.text.index(heading) for heading in ("Verdict", "Summary", "Traces", "Calibration", "Plan")]
    assert order == sorted(order)


def test_resume_repeats_the_command_and_extends_the_run(folder):
    before = lf.open_run(folder / "store").posterior.compute()
    invoke("resume", folder / "store", "--draws", 120, "--json", folder / "out.json")
    assert lf.open_run(folder / "store").posterior.isel(draw=slice(100)).equals(before)
    assert json.loads((folder / "out.json").read_text())["draws"] == 120
    assert (
        "finished" in (status := invoke("status", folder / "store").stdout) and "120 of 120 draws" in status
    )


@pytest.mark.usefixtures("inline")
def test_status_works_during_a_run(tmp_path):
    def watching(rng, mu, y):
        if len(y) == 1 and not (tmp_path / "seen").exists():  # a chain, and not the trial
            (tmp_path / "seen").write_text(invoke("status", tmp_path / "store").stdout)
        return rng.normal(y)

    lf.sample(
        group_model(),
        {"y": [0, 0, 0]},
        store=tmp_path / "store",
        updates=[lf.Exact("level", watching)],
        chains=1,
        draws=5,
        warmup=0,
    )
    assert (
        "running" in (tmp_path / "seen").read_text() and "sampling: 0 of 5" in (tmp_path / "seen").read_text()
    )
    with pytest.raises(lf.Error, match="started from Python"):
        invoke("resume", tmp_path / "store")


@pytest.mark.usefixtures("inline")
def test_state_space_describes_and_fits_a_file(tmp_path):
    dates = pd.date_range("2016-01-04", periods=21).repeat(300)
    table = pd.DataFrame({"date": dates, "value": np.random.default_rng(0).lognormal(0, 0.3, len(dates))})
    table.to_csv(file := tmp_path / "rows.csv.gz", index=False)
    reading = ["state-space", file, "--date", "date", "--value", "value"]
    lines = invoke(*reading, "--describe").stdout.splitlines()
    assert lines[0] == '"date","n","A","B","g","k"' and len(lines) == 22
    invoke(
        *reading,
        "--simulations",
        2000,
        "--draws",
        20,
        "--warmup",
        5,
        "--store",
        tmp_path / "store",
        "--json",
        tmp_path / "out.json",
    )
    results = json.loads((tmp_path / "out.json").read_text())
    assert {"days", "observations", "thursday_to_friday", "max_rhat", "min_ess"} <= set(results)
    assert results["season_effect"] is None and any(
        "outside the season" in warning for warning in results["warnings"]
    )
    assert len(list((tmp_path / "store/figures").iterdir())) == 2


def test_help_loads_nothing_heavy_and_an_error_is_one_line():
    code = "import sys, lfgibbs_ray.cli.main; assert not {'numpy', 'ray', 'zarr'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    result = subprocess.run(
        [sys.executable, "-m", "lfgibbs_ray", "status", "/nowhere"], capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (
        1,
        "Error: There is no store at /nowhere. Check the path.\n",
    )


DYING = """
import os
from scipy import stats
import lfgibbs_ray as lf

def simulate(rng, theta):
    if len(theta) == 100 and not os.path.exists(MARK):
        open(MARK, "w").close()
        os._exit(1)
    return {"x": rng.normal(theta)}

model, observed = lf.Model({"theta": stats.norm()}, simulate), {"x": 1.0}
updates = [lf.Regression("theta", ["x"])]
"""


@pytest.mark.usefixtures("ray")
def test_news_of_a_dead_worker_stays_out_of_the_results(tmp_path):
    (tmp_path / "dying.py").write_text(f"MARK = {str(tmp_path / 'died')!r}\n{DYING}")
    result = invoke(
        "run",
        tmp_path / "dying.py",
        "--store",
        tmp_path / "store",
        "--simulations",
        4000,
        "--address",
        "auto",
    )
    assert (tmp_path / "died").exists()
    assert [line.split()[0] for line in result.stdout.splitlines()] == ["mean", "parameter", "theta"]
