"""A store states its route, an older store gets the right one, and keys do not depend on wording."""

import json
import shutil
import zipfile
from pathlib import Path

import pytest
from internals.pipeline import (
    WORDS_OF_PARTS,
    ElementLearner,
    digest,
    fingerprint_of,
    links_of,
    phrased_fingerprint_of,
    route_of,
)
from promises.programs import PROGRAMS
from promises.stopping import ALL_DRAWS, FIRST_DRAWS, STORE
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


def test_rewording_a_refusal_changes_no_key_and_refuses_no_resume(tmp_path, monkeypatch):
    def sample(model):
        updates = [lf.Regression("theta", ["x"])]
        return lf.sample(model, {"x": 1.0}, store=tmp_path, simulations=300, updates=updates, **SMALL)

    before = sample(NORMAL).posterior.compute()
    monkeypatch.setitem(WORDS_OF_PARTS, "prior", "what you believed of {}")
    assert sample(NORMAL).posterior.equals(before)
    manifest = manifest_in((tmp_path / "zarr.json").read_text())
    assert list(manifest["fingerprint"]) == ["prior/theta", "simulator", "update/theta"]
    with pytest.raises(lf.Error, match="What differs: what you believed of theta"):
        sample(lf.Model({"theta": stats.norm(0, 21)}, NORMAL.simulator))


def test_an_older_stores_phrases_become_identifiers_whatever_the_names():
    phrases = ['the prior of "it\'s"', "the derived value 'a/b'", "the update of a, b", "the kernel"]
    links = {"`within` of the plate 'pupil'": 1, "each row's members": 2}
    older = {"fingerprint": dict.fromkeys(phrases), "model": {"links": links}}
    newer = {"fingerprint": fingerprint_of(older)}
    assert list(fingerprint_of(newer)) == ["prior/it's", "derived/a/b", "update/a, b", "kernel"]
    assert list(phrased_fingerprint_of(newer)) == phrases
    assert links_of(older) == {"within/pupil": 1, "members": 2}


def test_an_older_borrower_resumes_after_its_lender_has_got_identifiers(tmp_path, monkeypatch):
    def manifest(store):
        return manifest_in(Path(store, "zarr.json").read_text())

    shutil.unpack_archive(RELEASES / "af7b58d/rows_borrowed.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    origin = manifest(STORE)["origin"]
    # The lender resumes as on a processor that rounds otherwise.
    monkeypatch.setattr("lfgibbs_ray.pipeline.trial.digest", lambda x: [v * (1 + 1e-14) for v in digest(x)])
    # The program `rows_nested` has the lender's model, and resumes whatever lies at `STORE`.
    Path(STORE).rename("borrower.zarr")
    Path("lender.zarr").rename(STORE)
    PROGRAMS["rows_nested"](FIRST_DRAWS, simulations=2000)
    Path(STORE).rename("lender.zarr")
    Path("borrower.zarr").rename(STORE)
    assert "prior/slope" in manifest("lender.zarr")["fingerprint"]
    PROGRAMS["rows_borrowed"](ALL_DRAWS)
    assert lf.open_run(STORE).info["draws"] == ALL_DRAWS and manifest(STORE)["origin"] == origin
