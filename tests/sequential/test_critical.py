import json

import numpy as np
import pytest
import torch

import fdp_torch as fdp
from fdp_torch.sequential.boundary import QuantileTable
from fdp_torch.sequential.critical import simulated_on, stored_quantiles, with_quantiles

CPU = torch.device("cpu")
SCORES = np.random.default_rng(0).normal([[1], [0]], size=(2, 600))


def evidence(method):
    return fdp.audit(*SCORES, claim=fdp.GaussianDP(1), method=method).evidence


def test_it_is_the_value_that_an_audit_uses():
    found = fdp.critical_value(0.05)
    used = evidence(fdp.Apt())
    assert (found.value, found.standard_error) == (
        used["critical_value"],
        used["critical_value_error"],
    )
    # The value of the first release, on which stored audits depend.
    assert found.value == pytest.approx(1.591292, abs=1e-5)


@pytest.mark.parametrize("kind", [list, np.array, torch.tensor])
def test_several_levels_at_once(kind, device):
    found = fdp.critical_value(kind([0.1, 0.05, 0.01]), look_every=1, device=device)
    assert [each.value for each in found] == pytest.approx([1.486, 1.633, 1.928], abs=0.02)


@pytest.mark.parametrize("level", [0, 1, "0.05", [0.05, -1]])
def test_a_bad_level_is_refused(level):
    with pytest.raises(fdp.InputError, match="significance"):
        fdp.critical_value(level)


@pytest.mark.parametrize("level", [0.9, 0.05, 0.0025, 0.002, 1e-4])
def test_a_table_gives_its_simulation_to_well_within_the_error(level):
    table = QuantileTable.simulated(burn_in=50, look_every=10, paths=50_000, device=CPU)
    found, direct = table.at(level / 2), fdp.critical_value(level)
    assert abs(found.value - direct.value) <= direct.standard_error / 2
    assert found.standard_error == pytest.approx(direct.standard_error, rel=0.5)


@pytest.mark.parametrize("method", [fdp.Apt(), fdp.Combined()])
def test_stored_values_serve_an_audit_anywhere(method):
    stored = {"paths": 10**6, "values": [2.5, 2.5]}
    resumed = with_quantiles(method, stored)
    assert json.loads(json.dumps(stored_quantiles(resumed))) == stored
    assert evidence(resumed)["critical_value"] == 2.5
    assert resumed.to_dict() == method.to_dict()
    assert evidence(with_quantiles(resumed, None)) == evidence(method)
    with pytest.raises(fdp.InputError, match="damaged"):
        with_quantiles(method, {"paths": 10**6})


def test_the_cpu_keeps_its_own_values():
    assert stored_quantiles(simulated_on(fdp.Apt(), CPU)) is None


@pytest.mark.skipif(not torch.cuda.is_available(), reason="it needs CUDA")
def test_a_gpu_gives_a_fifth_of_the_standard_error():
    on_gpu = evidence(simulated_on(fdp.Apt(), torch.device("cuda")))
    on_cpu = fdp.critical_value(0.05)
    assert on_gpu["critical_value_error"] < on_cpu.standard_error / 5
    assert abs(on_gpu["critical_value"] - on_cpu.value) < 4 * on_cpu.standard_error
