"""Tests go through public names and the protocols, so that moving a module breaks few of them."""

import re
from pathlib import Path

PUBLIC = {"families", "cli.main"}
PROTOCOLS = {
    "notes",
    "pipeline.route",
    "pipeline.executor",
    "updates.protocols",
    "kernels.base",
    "store.backend",
}


def test_only_one_folder_imports_the_packages_internals():
    folder = Path(__file__).parent
    imported = {
        (str(file.relative_to(folder)), module)
        for file in folder.rglob("*.py")
        if file.parent.name != "internals"
        for module in re.findall(
            r"^\s*(?:from|import) lfgibbs_ray\.([\w.]+)", file.read_text("utf-8"), re.MULTILINE
        )
    }
    assert len(imported) > 10
    assert not {(file, module) for file, module in imported if module not in PUBLIC | PROTOCOLS}
