import contextlib
import gc
import logging
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from tests import caches, stand_in

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# Test workers and the commands they start share the cores.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
# JAX would otherwise take most of a GPU's memory.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"

CUDA = torch.cuda.is_available()
if not CUDA:
    # Before any test, so that none depends on whether a device case ran earlier.
    stand_in.register()


def pytest_collection_finish():
    """Spare every later garbage collection the walk through the imported frameworks."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def seeded_monitors():
    """A monitor that is given no seed would draw a fresh one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fdp_torch.adapters.base.shared_seed", lambda: 0)
        yield


@pytest.fixture(scope="session", autouse=True)
def remembered_libraries():
    with caches.remembering_libraries():
        yield


@pytest.fixture(scope="module", autouse=True)
def remembered_bounds(request):
    """Elsewhere a test may ask whether the same scores give the same bounds, so none are kept."""
    is_of_commands = request.path.parent.name in ("cli", "sweep_report", "training")
    with caches.remembering_bounds() if is_of_commands else contextlib.nullcontext():
        yield


@pytest.fixture(autouse=True)
def log_level():
    """A command that has run in this process may have quietened the log."""
    logging.getLogger("fdp_torch").setLevel(logging.NOTSET)


@pytest.fixture
def accelerator():
    """CUDA where there is one, and otherwise the stand-in."""
    with (
        contextlib.nullcontext(torch.device("cuda", 0)) if CUDA else stand_in.plugged_in() as found
    ):
        yield found


@pytest.fixture(params=["cpu", "accelerator"])
def device(request):
    return torch.device("cpu") if request.param == "cpu" else request.getfixturevalue("accelerator")


@pytest.fixture
def device_without_float64():
    """The stand-in, refusing float64 as Apple's MPS does."""
    if CUDA:
        pytest.skip("the stand-in cannot share a process with CUDA")
    with stand_in.plugged_in(float64=False) as found:
        yield found


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("FDP_REFERENCE_DATA")
    if not folder:
        pytest.skip("FDP_REFERENCE_DATA is not set")
    return Path(folder)
