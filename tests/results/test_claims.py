import pytest

import fdp_torch as fdp
from fdp_torch.accounting.measured import MeasuredRun
from fdp_torch.results.claims import needs_no_amplification, promises_nothing


@pytest.mark.parametrize(("claimed", "expected"), [(2.0, True), (1.999, True), (1.99, False)])
def test_only_a_claim_as_weak_as_the_unamplified_run_may_inform_the_attacker(claimed, expected):
    run = MeasuredRun(history=((1.0, 0.1, 40),), worst_mu=2.0)
    assert needs_no_amplification(fdp.GaussianDP(claimed), "add_remove", run) == expected


@pytest.mark.parametrize(("epsilon", "is_empty"), [(100, False), (101, True)])
def test_a_huge_epsilon_promises_nothing(epsilon, is_empty):
    assert bool(promises_nothing(fdp.ApproxDP(epsilon, 1e-5), 1e-5)) == is_empty
