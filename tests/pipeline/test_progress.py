"""What a run says while it works."""

import re

import pytest
from internals.executors import report_every_sweep
from scipy import stats
from toys import group_model

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")


def test_a_log_gets_one_line_for_each_round_with_the_counts_that_were_asked_for(tmp_path, capsys):
    table = {"y": [0.5, 1.0, 2.0]}
    model = lf.Model({"mean": stats.norm()}, lf.Rows(lambda rng, mean: {"y": rng.normal(mean)}, table, ["y"]))
    run = lf.sample(
        model, table, store=tmp_path, simulations=3000, rounds=2, chains=4, draws=50, warmup=30, thin=2
    )
    # A slow machine adds a line on a stage that is under way.
    first, last = (line for line in capsys.readouterr().err.splitlines() if re.match(r"(last )?round", line))
    assert first.startswith("round 1: simulating") and f"({run.info['rounds'][0]:,} simulations)" in first
    assert last.startswith("last round: simulating") and last.endswith("(200 draws)")


def test_the_status_counts_draws_after_the_warm_up_and_knows_the_time_left(tmp_path, monkeypatch):
    seen = []

    def watching(rng, y):
        if len(y) == 2:  # These are the chains, and not the trial.
            seen.append(lf.open_run(tmp_path).info["progress"])
        return rng.normal(y)

    report_every_sweep(monkeypatch)
    sizes = {"chains": 2, "draws": 3, "warmup": 2, "thin": 2, "block_size": 2, "progress": False}
    lf.sample(group_model(), {"y": [0, 0, 0]}, store=tmp_path, updates=[lf.Exact("level", watching)], **sizes)
    seen = seen[-8:]
    assert [status["done"] for status in seen] == [0, 0, 0, 0, 2, 2, 4, 4]
    assert {status["total"] for status in seen} == {6} and seen[1]["warming_up"] and not seen[4]["warming_up"]
    assert seen[0]["seconds_left"] is None and seen[-1]["seconds_left"] > 0
