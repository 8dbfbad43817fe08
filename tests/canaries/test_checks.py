"""The direct checks' own levels, at a share large enough to measure."""

import collections

import numpy as np
import pytest
import torch
from scipy import stats

from fdp_torch.canaries.budget import STATISTICAL_CHECKS
from fdp_torch.canaries.checks.direct import DirectChecks
from fdp_torch.canaries.checks.reuse import sign_positions
from fdp_torch.canaries.checks.sampling import _gap_factors
from fdp_torch.canaries.evidence import Evidence
from fdp_torch.canaries.findings import Journal
from fdp_torch.canaries.one_step import OneStepAudit

SHAPES = [torch.Size(shape) for shape in [(), (3,), (2, 5), (30, 20), (4, 3, 3, 3), (7, 1)]]
SIZES = np.array([shape.numel() for shape in SHAPES], dtype=float)


@pytest.mark.parametrize("scale", [1.0, 3.0])
def test_each_check_holds_its_share(scale):
    level, runs, alarms = 0.1, 100, collections.Counter()
    for seed in range(runs):
        generator, journal = torch.Generator().manual_seed(seed), Journal()
        random, budget = np.random.default_rng(seed), dict.fromkeys(STATISTICAL_CHECKS, level)
        checks = DirectChecks(SHAPES, torch.device("cpu"), 1, budget, journal)
        for _ in range(12):
            journal.step += 1
            noise, clipped, raw = torch.randn(3, int(SIZES.sum()), generator=generator)
            sample = checks.sample_noise(scale * noise, clipped, raw)
            checks.test_noise(sample, SIZES, 1.0, list("abcdef"))
            checks.sampling.observe([random.binomial(200, 0.1 / scale)], [200], 0.1)
        alarms.update(finding.check for finding in journal.findings)
    assert max(alarms.values(), default=0) <= stats.binom.ppf(0.995, runs, level), alarms


@pytest.mark.parametrize(("shrink", "least", "most"), [(1.0, 0, 18), (0.6, 95, 100)])
def test_the_one_step_audit_under_a_changing_sigma(shrink, least, most):
    rejected = 0
    for seed in range(100):
        generator, audit = torch.Generator().manual_seed(seed), OneStepAudit(0.1)
        verdicts = []
        for sigma in (0.3, 2.0, 0.7, 1.0, 0.5, 1.5):
            took_part = torch.rand(1000, generator=generator) < 0.2
            residual = took_part + shrink * sigma * torch.randn(1000, generator=generator).double()
            verdicts.append(audit.observe(residual, took_part, sigma, generator))
        rejected += any(verdicts)
    assert least <= rejected <= most


@pytest.mark.parametrize(("records", "rate"), [(1, 0.5), (5, 0.9), (30, 0.03), (40, 0.4)])
def test_the_batch_size_factors_have_a_mean_of_at_most_one(records, rate):
    chance = stats.binom.pmf(np.arange(records + 1), records, rate)
    mean = sum(
        chance[first] * chance[second] * np.exp(_gap_factors(first, second, records))
        for first in range(records + 1)
        for second in range(records + 1)
    )
    assert np.all(mean <= 1 + 1e-9)
    assert mean[0] == pytest.approx(1)


def test_evidence_equals_the_naive_average_over_starting_steps():
    factors = np.random.default_rng(0).normal(size=(6, 2, 3))
    evidence = Evidence(0.05, 2, [1, 1, 2])
    for factor in factors:
        evidence.update(factor)
    naive = sum(
        (np.exp(factors[start:].sum(axis=0)) @ [0.25, 0.25, 0.5]).mean()
        / ((start + 1) * (start + 2))
        for start in range(6)
    )
    assert np.exp(evidence.log_wealth) == pytest.approx(naive)


def test_compared_pairs_are_distinct_entries_of_their_own_tensor():
    positions = sign_positions(SHAPES, torch.device("cpu")).numpy()
    for index, end in enumerate(np.cumsum(SIZES)):
        for pairs in (positions[1:3, index], positions[3:5, index]):
            used = pairs[pairs >= 0]
            assert len(set(used)) == len(used)
            assert np.all((end - SIZES[index] <= used) & (used < end))
