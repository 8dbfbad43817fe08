import pytest

from fdp_torch.training.data import load_data
from fdp_torch.training.faults import FAULTS
from tests.catalogue.planted import EXPECTED, first_catch


@pytest.fixture(scope="module")
def digits():
    return load_data("digits", None)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_each_planted_fault_is_caught_with_its_cause(fault, compiled, digits):
    steps, right = first_catch(fault, 100, digits, compiled=compiled)
    assert right, EXPECTED[fault]
    assert steps <= (2 if fault == "noise_50" else 50)
