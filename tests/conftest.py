import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from incbab_kernels.warm import warm

SHARED = Path(__file__).parent.parent.parent / "shared"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels():
    # Tests run side by side, and threads that spin on a busy core crawl.
    os.environ["OMP_WAIT_POLICY"] = "passive"  # for the processes that they start
    torch.set_num_threads(1)
    warm()


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("the shared benchmarks are absent")
    return SHARED


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")
