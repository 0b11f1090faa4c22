"""The benchmarks use the package as a user would."""

import ast
import re
from pathlib import Path

import pytest

import lfgibbs_ray as lf

ROOT = Path(__file__).parents[2]
FILES = [
    *sorted((ROOT / "benchmarks").rglob("*.py")),
    ROOT / "scripts/benchmark.py",
    ROOT / "scripts/faults.py",
]
PUBLIC = {"lfgibbs_ray": lf.__all__, "lfgibbs_ray.families": lf.families.__all__}


def _is_public(dotted):
    parts = re.split(r"[.(\[]", dotted)
    return all(part in PUBLIC.get(".".join(parts[:at]), [part]) for at, part in enumerate(parts))


def private_uses(source):
    nodes, imported, used = list(ast.walk(ast.parse(source))), {}, []
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            used += [prefix + alias.name for alias in node.names]
            imported |= {alias.asname or alias.name: prefix + alias.name for alias in node.names}
    for node in nodes:
        if isinstance(node, ast.Attribute):
            first, _, rest = ast.unparse(node).partition(".")
            used.append(f"{imported.get(first, first)}.{rest}")
        elif isinstance(node, ast.Constant) and isinstance(
            node.value, str
        ):  # for import_module or a subprocess
            used += re.findall(r"lfgibbs_ray(?:\.\w+)+", node.value)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "getattr":
            used.append(".".join(ast.unparse(argument).strip("'") for argument in node.args[:2]))
    return [name for name in used if not _is_public(name) or re.search(r"(^|\.)_[^_]\w*$", name)]


@pytest.mark.parametrize("file", FILES, ids=lambda path: str(path.relative_to(ROOT)))
def test_a_benchmark_uses_only_public_names(file):
    assert private_uses(file.read_text(encoding="utf-8")) == []


@pytest.mark.parametrize(
    "source",
    [
        "import lfgibbs_ray.arrays",
        "from lfgibbs_ray import studies",
        "def late():\n    from lfgibbs_ray.errors import Error",
        "from lfgibbs_ray.families import conditionals",
        "import lfgibbs_ray as lf; lf.api.run.Run",
        "from lfgibbs_ray import families as f; f.protocol",
        "case.model._graph.priors",
        "getattr(model, '_graph')",
        "import_module('lfgibbs_ray.cli.common')",
    ],
)
def test_a_private_use_is_found(source):
    assert private_uses(source)
