"""Sizes that no machine could serve are refused before any work is done."""

import numpy as np
import pytest
from scipy import stats
from toys import normal_model, quick_run

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("inline")


def test_too_many_draws_are_refused():
    table = {"y": np.zeros(20)}
    model = lf.Model({"a": stats.norm()}, lf.Rows(lambda rng, a: {"y": rng.normal(a)}, table, "y"))
    wide = normal_model(lambda rng, theta: {"x": rng.normal(theta[:, None], 1, (len(theta), 100_000))})
    for call in (
        lambda: lf.simulate(model, 10**12),
        lambda: lf.predict(model, quick_run(model, table), draws=10**12),
        lambda: lf.simulate(wide, 10**7),
    ):
        with pytest.raises(lf.Error, match="of memory, but there is"):
            call()


@pytest.mark.parametrize("name", ["y", "id"])
def test_too_many_labels_are_refused(name):
    def simulate(rng, a, id):
        return {"y": np.char.add("k", rng.integers(10**9 if name == "y" else 2, size=len(a)).astype(str))}

    table = {"id": [f"id {row * (name == 'id')}" for row in range(3000)], "y": ["k0"] * 3000}
    with pytest.raises(lf.Error, match=f"'{name}' has .* different labels"):
        quick_run(lf.Model({"a": stats.norm()}, lf.Rows(simulate, table, "y")), table, simulations=5000)


def test_too_many_members_or_levels_are_refused():
    with pytest.raises(lf.Error, match="The limit is 1,000,000 members"):
        lf.Plate("id", range(10**10), [])
    plates = [lf.Plate(f"p{at}", 1, [], within={f"p{at - 1}": [0]} if at else {}) for at in range(3000)]
    with pytest.raises(lf.Error, match="nested more than 100 deep"):
        lf.Model({"theta": stats.norm()}, lambda rng, theta: {"x": theta}, plates[::-1])


def test_an_absurd_budget_leaves_a_finished_run_as_it_was():
    table = {"y": np.zeros(20)}
    model = lf.Model({"a": stats.norm()}, lf.Rows(lambda rng, a: {"y": rng.normal(a)}, table, "y"))
    store = quick_run(model, table).store
    with pytest.raises(lf.Error, match="shards, and the limit is"):
        lf.sample(model, table, store=store, simulations=10**15, chains=1, draws=4, warmup=0, progress=False)
    assert lf.open_run(store).finished
