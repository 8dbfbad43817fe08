"""The noisy count of adaptive clipping and the gradient are charged as one step."""

import dataclasses
import types

import numpy as np
import pytest
import torch

from fdp_torch.claims import AccountantClaim
from fdp_torch.monitor.count_noise import CountNoise
from fdp_torch.monitor.record import NoisyCount
from tests.catalogue import adaptive_counts as counts
from tests.catalogue.opacus_setups import Loop, audited

STEPS = 12
# That of the catalogue's loop, whose σ is 1.
TRUE_EPSILON = AccountantClaim([(1.0, 0.125, STEPS)]).epsilon_at(1e-5)


def report_of(plant=None, setup=counts.HOOKS, steps=STEPS, **options):
    return audited(setup, 0, steps, plant, probe=None, canaries=0, **options).report()


@pytest.mark.parametrize("setup", [counts.HOOKS, counts.GHOST], ids=["hooks", "ghost"])
def test_opacus_own_use_passes_with_both_parts(setup):
    report = report_of(setup=setup)
    assert report.verdict == "no_violation"
    assert report.epsilon_as_run == pytest.approx(TRUE_EPSILON, rel=0.01)
    assert "a record moves the noisy count by ½" in report.as_run.assumes
    assert "count of unclipped records" in report.details()
    gradient, count = report.evidence.releases[0].measured.parts
    assert gradient.noise_multiplier == pytest.approx(counts.gradient_sigma(1.0, 3.2), rel=0.01)
    assert count.noise_multiplier == pytest.approx(2 * 3.2, rel=0.1)


def test_a_count_that_the_accountant_leaves_out_is_charged():
    report = report_of(counts.charge_the_gradient_alone)
    assert [finding.check for finding in report.findings] == ["accounting"]
    assert report.epsilon_as_run == pytest.approx(TRUE_EPSILON, rel=0.02)


def test_the_count_of_ghost_clipping_is_charged_too():
    setup = dataclasses.replace(counts.GHOST, sigma=3.0)
    report = report_of(counts.charge_the_ghost_gradient_alone, setup)
    assert report.violated
    true = AccountantClaim([(3.0, 0.125, STEPS)]).epsilon_at(1e-5)
    assert report.epsilon_as_run == pytest.approx(true, rel=0.02)


@pytest.mark.parametrize("share", [0.0, 0.1])
def test_a_count_that_is_short_of_noise_is_measured(share):
    report = report_of(lambda loop: counts.scale_count_noise(loop, share), steps=20)
    assert [finding.check for finding in report.findings] == ["accounting"]


def test_a_count_that_is_charged_is_not_blamed_for_too_many_steps():
    report = report_of(claim=(TRUE_EPSILON / 2, 1e-5))
    assert [finding.check for finding in report.findings] == ["promise"]


def test_a_count_that_is_noised_out_of_sight_is_not_accused():
    report = report_of(counts.noise_the_count_in_the_update)
    assert report.inconclusive
    assert "noise it in add_noise" in report.doubt


@pytest.mark.parametrize(
    ("std", "claim", "verdict", "warnings"),
    [
        (10.0, None, "no_violation", []),
        (3.2, None, "no_violation", ["adaptive_count"]),
        (1.5, None, "inconclusive", []),
        (1.5, (2 * TRUE_EPSILON, 1e-5), "no_violation", []),
    ],
)
def test_a_count_that_is_too_exact_for_the_worst_case_is_no_pass(std, claim, verdict, warnings):
    report = report_of(lambda loop: counts.set_count_std(loop, std), claim=claim)
    assert (report.verdict, [each.kind for each in report.warnings]) == (verdict, warnings)


@pytest.mark.parametrize(("unclipped", "sensitivity"), [(50, 0.5), (100, 1.0)])
def test_opacus_count_has_a_sensitivity_from_a_half_to_one(unclipped, sensitivity):
    def fraction(unclipped, records):
        """The unclipped share that Opacus's next norm gives away, with no noise."""
        optimizer = Loop(counts.HOOKS, 0).optimizer
        optimizer.unclipped_num = torch.tensor(float(unclipped))
        optimizer.sample_size = records
        before = optimizer.max_grad_norm
        optimizer.update_max_grad_norm()
        return 0.5 - float(torch.log(optimizer.max_grad_norm / before)) / 0.2

    # One clipped record joins 100 others, and the noise is divided by their number as well.
    move = fraction(unclipped, 100) - fraction(unclipped, 101)
    assert 101 * move == pytest.approx(sensitivity, rel=0.01)


def refuted(share, seed, level):
    noise = CountNoise()
    for value in np.random.default_rng(seed).normal(0, 2 * share, 50):
        noise.observe(types.SimpleNamespace(count=NoisyCount(2.0, value), noise_multiplier=1.0))
    assert noise.is_measured
    estimate, least = noise.mu_squared(level)
    return least < estimate


def test_the_stated_noise_of_a_count_is_refuted_at_its_level():
    assert sum(refuted(1.0, seed, 0.05) for seed in range(300)) <= 24
    assert sum(refuted(0.5, seed, 1e-4) for seed in range(300)) >= 291
