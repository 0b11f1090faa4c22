import os
from pathlib import Path

import pytest
import scipy.linalg  # noqa: F401  (loads the BLAS libraries that are limited below)
from hypothesis import settings
from threadpoolctl import threadpool_limits

import lfgibbs_ray as lf

threadpool_limits(1)  # as in a worker; spinning threads would starve Ray's
os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112  (or the other test process would starve them)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def _embedded_ray():
    with lf.ray_session(cpus=2, address="local"):
        yield


@pytest.fixture(scope="module")
def inline():
    """Tests of statistics need no Ray, so their runs work in this process."""
    with lf.ray_session(address="inline"):
        yield


@pytest.fixture(scope="module")
def ray(_embedded_ray):
    """All tests of Ray's behaviour share one embedded Ray. A module uses this or `inline`."""


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the real data sets are not in ../shared")
    return folder


@pytest.fixture(scope="session", autouse=True)
def _own_settings_folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CONFIG_HOME", str(tmp_path_factory.mktemp("settings")))
        yield
