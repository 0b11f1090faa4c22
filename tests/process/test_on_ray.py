"""A process gives the same draws and paths on Ray as in one process."""

import pytest
from walks import walk_model, walk_table

import lfgibbs_ray as lf


@pytest.mark.usefixtures("ray")
def test_actors_and_cpus_change_neither_the_draws_nor_the_paths(tmp_path):
    table = walk_table()
    options = {"simulations": 10_000, "rounds": 2, "chains": 2, "draws": 20, "warmup": 10, "progress": False}
    served = lf.sample(walk_model(table), table, store=tmp_path / "ray", serving="actors", **options)
    inline = lf.sample(walk_model(table), table, store=tmp_path / "inline", address="inline", **options)
    assert served.posterior.equals(inline.posterior) and served.states.equals(inline.states)
    assert served.info["seconds"]["round_trips"] > 0
