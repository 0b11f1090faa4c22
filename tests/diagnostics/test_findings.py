"""Every warning is a finding, with a code that docs/trust.md lists, and with a remedy."""

import ast
import json
import re
from pathlib import Path
from typing import get_args

import pytest
from internals.pipeline import FIT_FAULTS, TextCode
from scipy import stats
from toys import noisy

import lfgibbs_ray as lf
from lfgibbs_ray.notes import Finding

PACKAGE = Path(lf.__file__).parent


def test_the_docs_list_every_code_and_only_diagnostics_makes_findings():
    codes = [*FIT_FAULTS, *get_args(TextCode)]
    for file in PACKAGE.rglob("*.py"):
        if not re.search(r"\bFinding\(", source := file.read_text(encoding="utf-8")):
            continue
        assert file.parent.name == "diagnostics"
        for call in ast.walk(ast.parse(source)):
            if isinstance(call, ast.Call) and ast.unparse(call.func) == "Finding":  # noqa: SIM102
                if isinstance(code := call.args[0], ast.Constant):
                    codes.append(code.value)
                    assert len(call.args) >= 3, f"{code.value} has no remedy"
    assert all(remedy for _, remedy in FIT_FAULTS.values())
    page = (Path(__file__).parents[2] / "docs/trust.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"(?m)^\| `([a-z-]+)` \|", page)) == sorted(codes)


@pytest.mark.usefixtures("inline")
def test_each_warning_is_stored_as_a_finding_with_a_code_and_its_parameters(tmp_path):
    model = lf.Model({"theta": stats.norm(0, 20)}, noisy)
    sizes = {"simulations": 300, "chains": 2, "draws": 20, "warmup": 5, "progress": False}
    run = lf.sample(model, {"x": 1.0}, store=tmp_path, **sizes)
    result = json.loads((tmp_path / "results/20/zarr.json").read_text())["attributes"]["notes"]
    findings = [Finding(**stored) for stored in result["findings"]]
    assert [finding.text for finding in findings] == run.warnings
    (low_ess,) = (finding for finding in findings if finding.code == "low-ess")
    assert low_ess.parameters == ["theta"] and low_ess.remedy.startswith("Ask for more draws, about ")
