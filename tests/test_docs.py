"""The examples in the README and the docs run, and the package keeps its promises of layout."""

import re
import runpy
import shutil
from pathlib import Path

import pytest
from matplotlib import pyplot

import lfgibbs_ray as lf
from benchmarks.commands import benchmark
from lfgibbs_ray.cli.main import lfgibbs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = "tutorial.md", "outbreak.md", "coming-from.md"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.usefixtures("inline")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_a_pages_python_runs_and_draws_no_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "docs/pumps.csv", tmp_path)
    names = {"__name__": "__main__"}
    runs = []
    for block in blocks(page, "python"):
        exec(block, names)
        # A later block may give a run's name to another run.
        runs += [value for value in names.values() if isinstance(value, lf.Run)]
    pyplot.close("all")
    assert runs and all(run.finished and run.warnings == [] for run in runs)


def test_every_flag_in_the_docs_exists():
    commands = {f"lfgibbs {name}": command for name, command in lfgibbs.commands.items()}
    commands["scripts/replicates.py"] = runpy.run_path(str(ROOT / "scripts/replicates.py"))["replicates"]
    commands |= {f"scripts/benchmark.py {name}": command for name, command in benchmark.commands.items()}
    checked = 0
    for line in (line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()):
        for start, command in (item for item in commands.items() if item[0] in line):
            assert set(re.findall(r"--[\w-]+", line.partition(start)[2])) <= {
                flag for parameter in command.params for flag in parameter.opts
            }, line
            checked += 1
    assert checked > 10


def test_every_link_in_the_docs_leads_to_a_file():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


def test_every_public_name_loads_and_is_documented():
    docs = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for module in (lf, lf.families):
        assert [name for name in module.__all__ if not (getattr(module, name).__doc__ and name in docs)] == []
