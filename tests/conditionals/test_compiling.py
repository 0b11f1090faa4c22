from pathlib import Path

import numba
import pytest

from lfgibbs_ray.conditionals import compiling


@pytest.mark.parametrize("writable", [True, False])
def test_a_kernel_runs_with_or_without_a_folder_for_its_cache(tmp_path, monkeypatch, writable):
    (source := tmp_path / "kernel.py").write_text("def invert(x):\n    return 1 / x\n")
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(source / "home"))  # under a file, where not even root can write
    if not writable:
        (tmp_path / "__pycache__").touch()
    exec(compile(source.read_text(), source, "exec"), names := {"__name__": __name__})
    assert compiling.compiled(names["invert"])(2.0) == 0.5
    assert compiling.compiled(error_model="numpy", cache=False)(names["invert"])(0.0) == float("inf")
    assert bool(list(tmp_path.rglob("*.nbi"))) == writable


def test_no_kernel_is_compiled_in_another_way():
    package = Path(compiling.__file__).parents[1]
    assert [file.name for file in package.rglob("*.py") if "njit" in file.read_text()] == ["compiling.py"]
