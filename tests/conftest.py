import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# Test workers and the commands they start share the cores.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

NO_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NO_CUDA)])
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("FDP_REFERENCE_DATA")
    if not folder:
        pytest.skip("FDP_REFERENCE_DATA is not set")
    return Path(folder)
