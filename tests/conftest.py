from pathlib import Path

import pytest
from hypothesis import settings

import lfgibbs_ray as lf

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def ray():
    """One embedded Ray for every test that runs in this process."""
    with lf.ray_session(cpus=2):
        yield


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the real data sets are not in ../shared")
    return folder
