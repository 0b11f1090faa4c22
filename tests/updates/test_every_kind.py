"""One harness for every kind of update: right, it gives the exact posterior, and spoilt, it does not.

A new kind adds a line to KINDS. The model is level ~ N(mu, 1) and y ~ N(level, 1), in three groups.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
from toys import Y, errors, group_model, group_posterior

import lfgibbs_ray as lf
from lfgibbs_ray.updates.protocols import Declaration

pytestmark = pytest.mark.usefixtures("inline")
LIMIT = 4  # standard errors
ROWS = 10_000


@dataclass
class Kind:
    right: object
    spoilt: object
    rows: float = np.inf  # that a fit learns from
    sizes: dict = field(default_factory=dict)


def exact(weight):
    return lf.Exact("level", lambda rng, mu, y: rng.normal(mu + weight * (y - mu), np.sqrt(0.5)))


def abc_pass(tolerance):
    return lf.AbcPass("level", ["y"], tolerance=tolerance, proposal=1.0)


KINDS = {
    lf.Exact: Kind(exact(0.5), exact(0.7)),
    lf.Regression: Kind(lf.Regression("level", ["mu", "y"]), lf.Regression("level", ["y"]), ROWS),
    lf.AbcPass: Kind(abc_pass(0.2), abc_pass(3.0), sizes={"warmup": 300, "draws": 300}),
}


def check(update, kind, folder):
    """The error in standard errors, once a run in two parts has given the draws of one in a single part."""
    sizes = {"chains": 100, "block_size": 100, "draws": 80, "warmup": 30, "simulations": ROWS} | kind.sizes

    def sample(name, **changes):
        options = sizes | changes | {"progress": False}
        return lf.sample(group_model(), Y, updates=[update], store=folder / name, **options)

    sample("resumed", draws=10)
    run = sample("whole")
    assert sample("resumed").posterior.equals(run.posterior) and "level: " in run.plan
    return errors(run.summary(), *group_posterior(Y["y"]), kind.rows)


@pytest.mark.parametrize("declaration", KINDS)
def test_a_right_update_gives_the_exact_posterior(declaration, tmp_path):
    assert check(KINDS[declaration].right, KINDS[declaration], tmp_path) < LIMIT


@pytest.mark.parametrize("declaration", KINDS)
def test_a_spoilt_update_does_not(declaration, tmp_path):
    assert check(KINDS[declaration].spoilt, KINDS[declaration], tmp_path) > LIMIT


def test_every_public_kind_is_in_the_harness():
    public = [getattr(lf, name) for name in lf.__all__]
    assert {own for own in public if isinstance(own, type) and issubclass(own, Declaration)} == set(KINDS)


def test_the_worked_example_of_the_docs_passes_the_harness(tmp_path):
    page = (Path(__file__).parents[2] / "docs/architecture.md").read_text(encoding="utf-8")
    exec(re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], names := {"__name__": __name__})
    kind = Kind(None, None, sizes={"warmup": 60, "draws": 150})
    for name, sd in {"right": 1, "spoilt": 2}.items():
        update = names["Metropolis"]("level", lambda level, y, sd=sd: -0.5 * ((y - level) / sd) ** 2)
        assert (check(update, kind, tmp_path / name) < LIMIT) == (name == "right")
