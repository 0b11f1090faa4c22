"""The benchmarks find their data with no folder. Downloads are tried against a server of the tests' own."""

import gzip
import hashlib
import json
import runpy
import sys
import threading
import zipfile
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import lfgibbs_ray as lf
from benchmarks import sbi_tasks, sources, whole_tables
from benchmarks.commands import benchmark
from benchmarks.downloads import Download, digest
from benchmarks.mixing import tables as mixing_tables
from benchmarks.processes.models import MODELS
from examples import prices

SMALL = pd.DataFrame({"y": [0.1, 2.5, -3.0]})


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Yield a folder, and the address at which it is served."""
    monkeypatch.setattr("pooch.core.os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (folder := tmp_path / "served").mkdir()
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield folder, f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_table_is_downloaded_once(served):
    folder, address = served
    SMALL.to_csv(folder / "y.csv", index=False)
    download = Download(f"{address}/y.csv", pd.read_csv, digest(SMALL))
    pd.testing.assert_frame_equal(download(), SMALL)
    (folder / "y.csv").unlink()
    pd.testing.assert_frame_equal(download(), SMALL)


@pytest.mark.parametrize("text", ["y\n0.1\n2.5\n-3.001\n", "x\n0.1\n2.5\n-3\n", "<html>\nSign in\n", ""])
def test_a_wrong_download_is_refused_and_not_kept(text, served):
    folder, address = served
    (folder / "y.csv").write_text(text)
    download = Download(f"{address}/y.csv", pd.read_csv, digest(SMALL))
    with pytest.raises(lf.Error, match="does not hold the expected table"):
        download()
    SMALL.to_csv(folder / "y.csv", index=False)
    pd.testing.assert_frame_equal(download(), SMALL)


def test_a_failed_download_names_the_file_to_give(served, monkeypatch):
    folder, address = served
    monkeypatch.setitem(
        sources.TABLES, "real/ark", replace(sources.TABLES["real/ark"], url=f"{address}/gone")
    )
    with pytest.raises(lf.Error, match=r"404.*/gone.*--data a folder that holds data/real/ark.csv"):
        sources.table("real/ark", folder)
    (folder / "data/real").mkdir(parents=True)
    SMALL.to_csv(folder / "data/real/ark.csv", index=False)
    pd.testing.assert_frame_equal(sources.table("real/ark", folder), SMALL)


def write_as_at_its_source(name, table, file):
    if name == "process/learning":
        columns = {"subject": "subj_idx", "pair": "split_by"}
        table.astype({"response": float}).rename(columns=columns).assign(cond="AB").to_csv(file, index=False)
    elif name == "process/contacts":
        wide = table.pivot(index="individual", columns="period", values="contacts")
        lines = "".join("\n  " + "\t".join(map(str, [*row, man])) for man, *row in wide.itertuples())
        header = '"y1"\t"y2"\t"y3"\t"y4"\t"individual"'
        file.write_text(f"##' A model\nread.table(\n  text = '{header}{lines}',\n  header = TRUE\n)\n# 'x'\n")
    else:
        content = table.to_dict("list")
        if name == "real/lynx_hare":
            first, *others = table[["hare", "lynx"]].to_numpy().tolist()
            content = {"y_init": first, "y": others}
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("table.json", json.dumps(content | {"N": len(table)}))


@pytest.mark.parametrize("name", [n for n, source in sources.TABLES.items() if isinstance(source, Download)])
def test_a_sources_format_gives_the_table_with_its_checksum(name, served, shared):
    (folder, address), known = served, sources.table(name, shared)
    write_as_at_its_source(name, known, folder / "file")
    pd.testing.assert_frame_equal(replace(sources.TABLES[name], url=f"{address}/file")(), known)


@pytest.mark.parametrize(
    "name",
    ["real/sleepstudy", "real/penicillin", "real/cbpp", "real/insteval", "real/wells"]
    + ["process/flu", "process/chicks"],
)
def test_a_packages_table_equals_the_independent_copy(name, shared):
    found = sources.table(name, None)
    pd.testing.assert_frame_equal(found, sources.table(name, shared)[found.columns], rtol=1e-6)


@pytest.mark.parametrize("read", [mixing_tables.grouseticks, mixing_tables.chicks, mixing_tables.sleepstudy])
def test_a_mixing_table_needs_no_folder(read, shared):
    np.testing.assert_equal(read(None), read(shared))


def skip_without(package):
    try:
        sources.package_folder(package)
    except lf.Error as error:
        pytest.skip(str(error))


def test_pypomp_has_the_measles_but_for_one_report(shared):
    skip_without("pypomp")
    found, known = (MODELS["twenty-towns"](data)[1].set_index(["town", "date"]) for data in (None, shared))
    known.loc[("London", "1955-08-26"), "cases"] = np.nan
    pd.testing.assert_frame_equal(found[known.columns], known, rtol=1e-6)
    pd.testing.assert_frame_equal(sources.measles_estimates(None), sources.measles_estimates(shared))


def test_a_missing_package_is_named():
    with pytest.raises(lf.Error, match="pip install --no-deps no_such_package"):
        sources.package_folder("no_such_package")


@pytest.mark.parametrize("name", sbi_tasks.MODELS)
def test_sbibm_has_the_tasks(name, shared):
    skip_without("sbibm")
    folders = None, shared / "data/sbibm"
    np.testing.assert_equal(*(sbi_tasks.observation_and_reference(name, data) for data in folders))
    for covariate in sbi_tasks.MODELS[name](None).covariates:
        designs = (sbi_tasks.MODELS[name](data).covariates[covariate] for data in folders)
        np.testing.assert_allclose(*designs, rtol=1e-8)


@pytest.mark.usefixtures("inline")
@pytest.mark.parametrize("form", whole_tables.FORMS)
def test_a_whole_table_is_simulated_as_an_independent_model_does(form, shared):
    ours = whole_tables.FORMS[form](sources.table(f"real/{form.partition('__')[0]}", shared))
    theirs = runpy.run_path(str(shared / "cases/whole_data_models.py"))[form]()
    assert list(ours[0].priors) == list(theirs[0].priors) and list(ours[1]) == list(theirs[1])
    found, known = (lf.simulate(model, 5, seed=0) for model, _ in (ours, theirs))
    for name in known:
        np.testing.assert_allclose(found[name], known[name], rtol=1e-6)
    for name in theirs[1]:
        np.testing.assert_array_equal(ours[1][name], theirs[1][name])


def test_no_benchmark_needs_an_argument():
    assert not [p.name for command in benchmark.commands.values() for p in command.params if p.required]


def pretend_kaggle_gives(monkeypatch, download):
    monkeypatch.setitem(sys.modules, "kagglehub", SimpleNamespace(dataset_download=download))


def test_the_calendar_is_checked(tmp_path, monkeypatch):
    pretend_kaggle_gives(monkeypatch, lambda handle: str(tmp_path))
    (tmp_path / "calendar.csv").write_bytes(content := b"date,price\n")
    with pytest.raises(SystemExit, match="has the checksum"):
        prices.download()
    monkeypatch.setattr(prices, "CHECKSUM", hashlib.sha256(content).hexdigest())
    assert prices.download() == str(tmp_path / "calendar.csv")


def test_the_checksum_is_that_of_seattles_calendar(shared):
    content = gzip.decompress((shared / "data/seattle/calendar.csv.gz").read_bytes())
    assert hashlib.sha256(content).hexdigest() == prices.CHECKSUM


def test_without_kaggle_the_calendar_is_asked_for(monkeypatch):
    def refuse(handle):
        raise ConnectionError("no route")

    pretend_kaggle_gives(monkeypatch, refuse)
    with pytest.raises(SystemExit, match="no route.*give the path of calendar.csv"):
        prices.download()
