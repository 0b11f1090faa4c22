import os
import re
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from internals.learning import compiling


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


ROW_DENSITY = """
from internals.learning import Simulated, fit_density
matrix = np.column_stack([x, rng.poisson(np.exp(y))])
density = fit_density(Simulated(lambda: [matrix], matrix, len(x), 1, []), np.zeros(1), rng, rough=False)
results = density.arrays().values()
"""
REGRESSIONS = """
from internals.learning import assemble
results = []
for family, local in ((lf.families.NeuralMixture(steps=200), None), (None, lf.Kernel(nearest=300))):
    family = assemble(family, "parametric", local, 1, 0)
    fit = family.fit(x, y[:, None], np.ones(len(x)), rng)
    results += [family.predict(fit, x[:200]).pit(y[:200, None], rng, np.array(-np.inf), np.array(np.inf))]
"""


@pytest.mark.parametrize("work", [ROW_DENSITY, REGRESSIONS], ids=["rows", "regressions"])
@pytest.mark.slow
def test_kernels_give_the_same_bits_newly_compiled_as_from_their_cache(tmp_path, work):
    program = (
        "import numpy as np, lfgibbs_ray as lf\nfrom lfgibbs_ray.arrays import checksum\n"
        "rng = np.random.default_rng(0)\nx = rng.normal(size=(6000, 2))\n"
        f"y = x[:, 0] / 2 + 2 * (rng.logistic(x[:, 1]) > 0)\n{work}print(checksum(results))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}

    def result_and_files():
        result = subprocess.check_output([sys.executable, "-c", program], env=environment)
        return result, sorted(tmp_path.rglob("*.nbc"))

    assert result_and_files() == result_and_files() and list(tmp_path.rglob("*.nbc"))


def test_a_change_to_one_kernel_renews_the_cache_of_all(tmp_path, monkeypatch):
    def cache_name(kernel, other):
        (package := tmp_path / f"{kernel}-{other}").mkdir()
        (package / "callee.py").write_text(f"from compiling import compiled\nSIZE = {kernel}")
        (package / "other.py").write_text(f"SIZE = {other}")
        monkeypatch.setattr(compiling, "_PACKAGE", package)
        return compiling.compiled(lambda x: x)._cache._impl.filename_base

    assert cache_name(1, 1) == cache_name(1, 2) != cache_name(2, 1)


def test_no_kernel_is_compiled_in_another_way():
    package = Path(compiling.__file__).parents[1]
    assert [file.name for file in package.rglob("*.py") if "njit" in file.read_text()] == ["compiling.py"]
    assert not [file.name for file in package.rglob("*.py") if re.search(r"\bcache=True", file.read_text())]


@pytest.mark.slow
def test_racing_writers_never_swap_their_code(tmp_path, monkeypatch):
    """Both find the cache empty. Then the index comes from one of them, and the code from the other."""
    from numba.core.caching import IndexDataCacheFile as Files
    from numba.core.codegen import JITCPUCodegen

    (source := tmp_path / "kernel.py").write_text("def mark(x):\n    return x + MARK\n")
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def run(processor, version, x, mark):
        """Numba freezes the global into the code, so the result tells whose code ran."""
        exec(compile(source.read_text(), source, "exec"), names := {"__name__": __name__, "MARK": mark})
        with monkeypatch.context() as patch:
            patch.setattr(JITCPUCodegen, "magic_tuple", lambda codegen: processor)
            patch.setattr(numba, "__version__", version)
            return compiling.compiled(names["mark"])(x)

    writer = (("x86_64", "haswell", "+avx2"), "1", 0.5)
    rivals = [
        (("x86_64", "znver4", "+avx2"), "1", 0.5),
        (("x86_64", "haswell", "-avx2"), "1", 0.5),
        (writer[0], "2", 0.5),
        (writer[0], "1", 0),
    ]
    for rival in rivals:
        for file in tmp_path.rglob("*.nb?"):
            file.unlink()
        held_back = []
        with monkeypatch.context() as patch:
            patch.setattr(Files, "_save_index", lambda *call, calls=held_back: calls.append(call))
            run(*writer, mark=10)
        run(*rival, mark=20)
        Files._save_index(*held_back[0])
        assert run(*writer, mark=30) == 10.5
        assert run(*rival, mark=30) == 20 + rival[2]
