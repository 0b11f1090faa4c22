"""A store states its route, an older store gets the right one, and keys do not depend on wording."""

import json
import zipfile
from pathlib import Path

import pytest
from internals.pipeline import ElementLearner, route_of
from scipy import stats

import lfgibbs_ray as lf
from lfgibbs_ray.notes import StatedRoute

RELEASES = Path(__file__).parents[1] / "promises/releases"
NORMAL = lf.Model({"theta": stats.norm(0, 20)}, lambda rng, theta: {"x": rng.normal(theta)})
SMALL = {"chains": 2, "draws": 20, "warmup": 5, "progress": False}
pytestmark = pytest.mark.usefixtures("inline")


def manifest_in(document):
    return json.loads(document)["attributes"]["lfgibbs_ray"]["manifest"]


def stated(store):
    return manifest_in((store / "zarr.json").read_text())["route"]


def test_a_store_states_its_route_also_after_it_grows(tmp_path):
    lf.sample(NORMAL, {"x": 1.0}, store=tmp_path / "run", simulations=300, **SMALL)
    assert stated(tmp_path / "run") == {"name": "regressions", "rounds": "boxes"}
    lf.sample(NORMAL, {"x": 1.0}, store=tmp_path / "run", simulations=600, **SMALL)
    assert stated(tmp_path / "run") == {"name": "adaptive", "rounds": "regions"}
    lf.importance_abc(
        NORMAL, {"x": 1.0}, store=tmp_path / "abc", simulations=tmp_path / "run", progress=False
    )
    assert stated(tmp_path / "abc") == {"name": "importance-abc", "rounds": "regions"}


@pytest.mark.parametrize(
    ("archive", "name", "rounds"),
    [
        ("11d1e41/rounds", "regressions", "boxes"),
        ("11d1e41/importance_abc", "importance-abc", "boxes"),
        ("11d1e41/custom_sweep", "custom-sweep", "boxes"),
        ("af7b58d/raw_values", "adaptive", "regions"),
        ("af7b58d/rows_nested", "rows", "rows"),
        ("af7b58d/rows_borrowed", "rows", "rows"),
    ],
)
def test_an_older_store_gets_the_route_that_made_it(archive, name, rounds):
    with zipfile.ZipFile(RELEASES / f"{archive}.zip") as files:
        manifest = manifest_in(files.read("run.zarr/zarr.json"))
    assert "route" not in manifest and route_of(manifest) == StatedRoute(name, rounds)


def test_rewording_a_fits_name_changes_no_key_and_no_draw(tmp_path, monkeypatch):
    def sample(store):
        model = lf.Model(
            {"theta": stats.norm(0, 20)},
            lambda rng, theta: {"y": rng.normal(theta[:, None], 1, (len(theta), 8))},
        )
        observed = {"y": [4.1, 2.6, 3.3, 5.0, 3.8, 2.2, 4.4, 3.1]}
        run = lf.sample(model, observed, store=store, simulations=2000, **SMALL)
        return run, sorted(path.name for path in (store / "fits").iterdir())

    def reworded(learner, *arguments, build=ElementLearner.__init__, **options):
        build(learner, *arguments, **options)
        learner.name = learner.name.replace("the elements", "each value")

    before, keys_before = sample(tmp_path / "before")
    monkeypatch.setattr(ElementLearner, "__init__", reworded)
    after, keys_after = sample(tmp_path / "after")
    assert (
        "each value of y" in after.info["calibration"] and "each value of y" not in before.info["calibration"]
    )
    assert keys_after == keys_before and after.posterior.equals(before.posterior)
