"""A constraint that the simulator expresses by returning NaN."""

from dataclasses import replace

import numpy as np
import pytest
from bench import Bench
from internals.updates import failing, graph_of, learned_failure_region, poor_fits
from scipy import special, stats
from toys import errors, grid_moments

import lfgibbs_ray as lf
from lfgibbs_ray.notes import FailureRegion

SPELLED = [lf.Regression("a", ["x", "y", "b"]), lf.Regression("b", ["x", "y", "a"])]
A, B = np.meshgrid(*[np.linspace(-4, 4, 800)] * 2)


def model(success):
    def simulate(rng, a, b):
        return {
            "x": np.where(rng.random(len(a)) < success(a, b), rng.normal(a, 0.5), np.nan),
            "y": rng.normal(b, 0.5),
        }

    return lf.Model({"a": stats.norm(), "b": stats.norm()}, simulate)


def learned(graph, rows=3000):
    rng = np.random.default_rng(0)
    values = graph.draw(rng, rows)
    return learned_failure_region(graph, values, graph.simulator(values, rng))


@pytest.mark.parametrize(
    "allowed",
    [
        lambda a, b: a > b,
        lambda a, b: a + 0.37 * b < 0.5,
        lambda a, b: abs(a - b) < 1,
        lambda a, b: a**2 + b**2 < 2,
        lambda a, b: a * b < 0.3,
        lambda a, b: abs(a) > 0.3,
    ],
)
@pytest.mark.parametrize("otherwise", [1, 0.7])
def test_the_region_is_learned_also_among_random_failures(allowed, otherwise):
    graph = graph_of(model(lambda a, b: otherwise * allowed(a, b)))
    region, fresh = learned(graph), graph.draw(np.random.default_rng(1), 20_000)
    wrong = failing(graph, fresh, region.borders) == allowed(**fresh)
    assert wrong.mean() < 0.02 and region.unexplained < 0.01


@pytest.mark.parametrize("success", [lambda a, b: 0.5, lambda a, b: special.expit(2 * (a - b))])
def test_failures_that_are_only_likelier_exclude_no_successes(success):
    graph = graph_of(model(success))
    region, fresh = learned(graph), graph.draw(np.random.default_rng(1), 20_000)
    assert (failing(graph, fresh, region.borders) * success(**fresh)).mean() < 0.005


@pytest.mark.parametrize("updates", [SPELLED, ()], ids=["spelled", "automatic"])
def test_no_draw_breaks_the_constraint(updates):
    bench = Bench(model(np.greater), {"x": 0.3, "y": 0.0}, updates, simulations=3000).run()
    assert (bench.draws["a"] > bench.draws["b"]).all()
    density = np.where(A > B, -(A**2 + B**2) / 2 - 2 * ((A - 0.3) ** 2 + B**2), -np.inf)
    assert errors(bench.summary, *grid_moments(density, A, B), 1500) < 4
    bench.fits = {name: replace(notes, failures=FailureRegion()) for name, notes in bench.fits.items()}
    assert (bench.run().draws["a"] < bench.draws["b"]).mean() > 0.01


def test_members_keep_a_constraint_with_a_parameter_outside_their_plate():
    def simulate(rng, floor, level):
        valid = (level > floor[:, None]).all(axis=1, keepdims=True)
        return {"y": np.where(valid, rng.normal(level, 0.5), np.nan), "z": rng.normal(floor, 0.5)}

    priors = {"floor": stats.norm(-1.5, 0.7), "level": stats.norm()}
    plated = lf.Model(priors, simulate, [lf.Plate("group", 12, ["level", "y"])])
    updates = [lf.Regression("floor", ["z", "level"]), lf.Regression("level", ["floor", "y"])]
    draws = Bench(plated, {"y": np.linspace(-1.2, 1, 12), "z": -1.2}, updates).run(20).draws
    assert (draws["level"] > draws["floor"][..., None]).all() and draws["floor"].std(axis=1).min() > 0


def test_a_region_that_cannot_be_learned_is_a_warning():
    checked = model(lambda a, b: np.sin(3 * a) * np.sin(3 * b) > 0)
    fits = list(Bench(checked, {"x": 0.3, "y": 0.3}, SPELLED).fits.values())
    assert any("border could not be learned" in finding.text for finding in poor_fits(fits))


@pytest.mark.usefixtures("inline")
def test_the_adjustment_of_importance_abc_keeps_the_constraint(tmp_path):
    options = {"simulations": 3000, "kernel": lf.Kernel(nearest=0.3), "adjust": True, "progress": False}
    sample = lf.importance_abc(model(np.greater), {"x": 0.0, "y": 0.5}, store=tmp_path, **options)
    assert (sample["a"] > sample["b"]).all()
