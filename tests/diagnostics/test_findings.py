"""Every warning is a finding, with a code that docs/trust.md lists, and with a remedy."""

import ast
import json
import re
from pathlib import Path

import numpy as np
import pytest
from internals.pipeline import FIT_FAULTS
from scipy import stats
from toys import noisy

import lfgibbs_ray as lf
from lfgibbs_ray.notes import Finding

PACKAGE = Path(lf.__file__).parent
SIZES = {"chains": 2, "draws": 20, "warmup": 5, "progress": False}


def stored_findings(store):
    result = json.loads((store / "results/20/zarr.json").read_text())["attributes"]["notes"]
    return [Finding(**stored) for stored in result["findings"]]


def test_the_docs_list_every_code_and_each_has_a_remedy():
    codes = [*FIT_FAULTS]
    for file in PACKAGE.rglob("*.py"):
        if not re.search(r"\bFinding\(", source := file.read_text(encoding="utf-8")):
            continue
        for call in ast.walk(ast.parse(source)):
            if isinstance(call, ast.Call) and ast.unparse(call.func) == "Finding":  # noqa: SIM102
                if isinstance(code := call.args[0], ast.Constant):
                    codes.append(code.value)
                    assert len(call.args) >= 3, f"{code.value} has no remedy"
    assert all(remedy for _, remedy in FIT_FAULTS.values())
    page = (Path(__file__).parents[2] / "docs/trust.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"(?m)^\| `([a-z-]+)` \|", page)) == sorted(set(codes))


@pytest.mark.usefixtures("inline")
def test_each_warning_is_stored_as_a_finding_with_a_code_and_its_parameters(tmp_path):
    model = lf.Model({"theta": stats.norm(0, 20)}, noisy)
    run = lf.sample(model, {"x": 1.0}, store=tmp_path, simulations=300, **SIZES)
    findings = stored_findings(tmp_path)
    assert [finding.text for finding in findings] == run.warnings
    (low_ess,) = (finding for finding in findings if finding.code == "low-ess")
    assert low_ess.parameters == ["theta"] and low_ess.remedy.startswith("Ask for more draws, about ")


@pytest.mark.usefixtures("inline")
def test_flaws_of_the_model_and_of_supplied_simulations_name_their_parameters(tmp_path):
    model = lf.Model({"theta": stats.norm(), "spare": stats.norm()}, noisy)
    theta, spare, noise = np.random.default_rng(0).normal(size=(3, 500))
    simulations = {"theta": 3 * theta, "spare": spare, "x": 3 * theta + noise}
    run = lf.sample(model, {"x": 1.0}, store=tmp_path, simulations=simulations, **SIZES)
    findings = {finding.code: finding for finding in stored_findings(tmp_path)}
    unused, unlike = findings["unused-parameter"], findings["unlike-prior"]
    assert unused.parameters == ["spare"] and unused.remedy.startswith("Check the spelling")
    assert unlike.parameters == ["theta"] and "`proposal`" in unlike.remedy
    assert {unused.text, unlike.text} <= set(run.warnings)


@pytest.mark.usefixtures("inline")
def test_a_check_on_request_publishes_its_finding_and_its_remedy(tmp_path):
    model = lf.Model({"theta": stats.uniform()}, noisy)
    run = lf.sample(model, {"x": 30.0}, store=tmp_path, simulations=300, checks=["predictive"], **SIZES)
    (finding,) = (Finding(**stored) for stored in run.info["checks"]["predictive"]["findings"])
    assert finding.code == "unpredicted-data" and finding.rows == ["'x'"]
    assert run.warnings[-1] == finding.text and finding.text.endswith("Check the simulator and the priors.")


@pytest.mark.usefixtures("inline")
def test_a_summary_outside_the_simulations_is_named_with_its_member(tmp_path):
    def simulate(rng, level):
        return {"y": rng.normal(level[..., None], 1, (*level.shape, 2))}

    model = lf.Model({"level": stats.norm()}, simulate, [lf.Plate("town", ["Hull", "Mold"], ["level", "y"])])
    run = lf.sample(model, {"y": [[0, 0], [0, 50]]}, store=tmp_path, simulations=300, **SIZES)
    assert "'y'[1] of the town 'Mold' is 50, but the simulations span" in run.warnings[0]


@pytest.mark.usefixtures("inline")
def test_a_verdict_says_what_the_posterior_is_conditional_on(tmp_path):
    priors, table = {"theta": stats.norm()}, {"x": [1.0, 0.5]}
    rows = lf.Rows(lambda rng, theta: {"x": stats.norm(theta)}, table, ["x"])
    of_rows = lf.sample(lf.Model(priors, rows), table, store=tmp_path / "rows", progress=False)
    assert of_rows.verdict.endswith("The posterior is given all the observed rows.")
    whole = lf.sample(lf.Model(priors, noisy), {"x": 1.0}, store=tmp_path / "whole", progress=False)
    assert "The posterior is given only the observed x. If those summarise your data" in whole.verdict
