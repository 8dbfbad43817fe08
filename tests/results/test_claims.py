from dataclasses import replace

import pytest

import fdp_torch as fdp
from fdp_torch.accounting.measured import MeasuredRun
from fdp_torch.accounting.samplers import Poisson
from fdp_torch.results.claims import needs_no_amplification, promises_nothing
from tests.catalogue.promises.mechanisms import MU, Mechanism


@pytest.mark.parametrize(("claimed", "expected"), [(2.0, True), (1.999, True), (1.99, False)])
def test_only_a_claim_as_weak_as_the_unamplified_run_may_inform_the_attacker(claimed, expected):
    run = MeasuredRun(history=((1.0, 0.1, 40),), worst_mu=2.0)
    assert needs_no_amplification(fdp.GaussianDP(claimed), "add_remove", run) == expected


@pytest.mark.parametrize("noise", ["banded", "λ-CGD", "tree"])
def test_the_fit_of_correlated_noise_neither_loses_nor_gains_the_informed_attacker(noise):
    mechanism = Mechanism(noise, "fixed order", steps=32)
    monitor = mechanism.monitor(0, look_every=1000)
    mechanism.train(monitor, 0)
    (release,) = monitor.report().evidence.releases
    # The same fit, had the batches been secret.
    run = replace(release.measured.run, sampler=Poisson())
    assert needs_no_amplification(fdp.GaussianDP(MU), "zero_out", run)
    assert not needs_no_amplification(fdp.GaussianDP(0.95 * MU), "zero_out", run)


@pytest.mark.parametrize(("epsilon", "is_empty"), [(100, False), (101, True)])
def test_a_huge_epsilon_promises_nothing(epsilon, is_empty):
    assert bool(promises_nothing(fdp.ApproxDP(epsilon, 1e-5), 1e-5)) == is_empty
