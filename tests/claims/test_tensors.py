"""Claims stated in torch's numbers and functions."""

import json
import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

import fdp_torch as fdp
from fdp_torch.claims.promise import as_claim

STATEMENTS = {
    "gaussian": lambda number: fdp.GaussianDP(number(1.3)),
    "laplace": lambda number: fdp.LaplaceDP(number(0.7)),
    "through": lambda number: fdp.GaussianDP.through(epsilon=number(2.0), delta=number(1e-3)),
    "pair": lambda number: (number(2.0), number(1e-3)),
    "whole pair": lambda number: number([2.0, 1e-3]),
    "row": lambda number: (number(1.1), number(0.3), number(4)),
    "rows": lambda number: number([[1.1, 0.3, 4], [2.0, 0.1, 3]]),
    "table": lambda number: fdp.TableClaim(number([0, 0.25, 1]), number([1, 0.25, 0])),
}


@pytest.mark.parametrize("state", STATEMENTS.values(), ids=STATEMENTS)
def test_tensors_state_the_same_claim_as_numbers(state, device):
    def tensor(value):
        made = torch.tensor(value, device=device)
        return made.requires_grad_(made.is_floating_point())

    plain = as_claim(state(lambda value: value), 1e-3)
    found = as_claim(state(tensor), 1e-3)
    assert json.dumps(found.to_dict()) == json.dumps(plain.to_dict())
    assert found.epsilon_at(tensor(1e-3)) == plain.epsilon_at(1e-3) < math.inf
    assert found(tensor([0.125, 0.5])).tolist() == plain([0.125, 0.5]).tolist()


def test_a_curve_in_torch_is_that_in_numpy():
    normal = torch.distributions.Normal(0.0, 1.0)
    mu = torch.nn.Parameter(torch.tensor(1.25))
    claim = fdp.FunctionClaim(lambda alpha: normal.cdf(-torch.special.ndtri(alpha) - mu))
    alpha = np.array([0, 0.01, 0.4, 1])
    assert claim(alpha) == pytest.approx(norm.cdf(norm.isf(alpha) - 1.25))
    assert claim.central_mu == pytest.approx(1.25, abs=0.01)
    assert fdp.FunctionClaim(lambda alpha: (0.9 - alpha).clamp(min=0))(0.5) == pytest.approx(0.4)


def test_a_faulty_function_in_torch_is_refused_for_its_own_fault():
    with pytest.raises(fdp.InputError, match=r"no attribute 'clmap' \(given a tensor\)"):
        fdp.FunctionClaim(lambda alpha: torch.relu(1 - alpha).clmap(0))


@pytest.mark.parametrize("value", [[1.0, 2.0], math.nan, True, -1.0])
def test_a_tensor_that_is_no_such_number_is_refused(value):
    with pytest.raises(fdp.InputError, match="mu must be a finite number"):
        fdp.GaussianDP(torch.tensor(value))
