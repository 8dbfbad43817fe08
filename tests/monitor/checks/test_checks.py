"""The direct checks' own levels, at a share large enough to measure."""

import collections
import dataclasses

import numpy as np
import pytest
import torch
from scipy import stats

from fdp_torch.instrument.probing.probe import SandboxedRecords
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Run
from fdp_torch.monitor.checks.sampling import _gap_factors
from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.direct_checks import DirectChecks
from fdp_torch.monitor.journal import Journal
from fdp_torch.monitor.one_step import OneStepAudit
from fdp_torch.monitor.record import Draws, Sizes, StepRecord
from fdp_torch.monitor.wealth import Wealth
from fdp_torch.results.kinds import KINDS, STATISTICAL_CHECKS

SHAPES = [(), (3,), (2, 5), (30, 20), (4, 3, 3, 3), (7, 1)]
NO_CANARIES = np.zeros(0, dtype=np.int64)


def correct_step(step, random, coordinates, scale):
    """Two processes' batches, with every third passed over for no reason that the data gives."""
    noise, clipped, unclipped = random.normal(size=(3, coordinates.edges[-1]))
    own, other, dropped = (np.flatnonzero(random.random(200) < 0.1 / scale) for _ in range(3))
    skipped = (dropped,) * (step % 3 == 0)
    return StepRecord(
        step=step,
        noise_multiplier=1.0,
        max_grad_norm=1.0,
        sample_rate=0.1,
        accounted_rate=0.1,
        coordinates=coordinates,
        names=tuple("abcdef"),
        present=np.ones(6, dtype=bool),
        took_part=np.zeros(0, dtype=bool),
        precision=2.0**-23,
        clipped=clipped,
        noised=clipped + scale * noise,
        unclipped=unclipped,
        sizes=Sizes(records=(len(own), len(other)), trials=(200, 200), rate=0.1),
        draws=Draws(records=200, batches=(*skipped, own), used=(own,), skipped=skipped),
    )


@pytest.mark.parametrize(("scale", "processes"), [(1.0, 1), (3.0, 2)])
def test_each_check_holds_its_share(scale, processes):
    level, runs, alarms = 0.1, 100, collections.Counter()
    budget, coordinates = (
        dict.fromkeys(STATISTICAL_CHECKS, level),
        Coordinates(SHAPES, NO_CANARIES, 0),
    )
    for seed in range(runs):
        random, journal = np.random.default_rng(seed), Journal()
        run = Run(tensors=6, processes=processes, budget=budget, delta=1e-5, seed=seed)
        checks = DirectChecks(run)
        for journal.step in range(1, 16):
            record = correct_step(journal.step, random, coordinates, scale)
            sizes = Sizes(
                records=record.sizes.records[:processes], trials=(200,) * processes, rate=0.1
            )
            abilities = Abilities(dataset=SandboxedRecords(range(200), torch.device("cpu")))
            journal.enter(*checks.examine(dataclasses.replace(record, sizes=sizes), abilities))
        assert not checks.failures
        alarms.update(filter(journal.has_fired, KINDS))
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
            audit.collect(residual.numpy(), took_part.numpy(), sigma, generator)
            # Some bets are on the pairs of two steps.
            verdicts.append(sigma != 0.7 and audit.bet() is not None)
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
    evidence = Wealth(0.05, 2, [1, 1, 2])
    for factor in factors:
        evidence.update(factor)
    naive = sum(
        (np.exp(factors[start:].sum(axis=0)) @ [0.25, 0.25, 0.5]).mean()
        / ((start + 1) * (start + 2))
        for start in range(6)
    )
    assert np.exp(evidence.log_wealth) == pytest.approx(naive)


def test_compared_pairs_are_distinct_entries_of_their_own_tensor():
    coordinates = Coordinates([*SHAPES, (2000, 300)], NO_CANARIES, 0)
    for index, part in enumerate(coordinates.parts):
        for pairs in (coordinates.sign_at[1:3, index], coordinates.sign_at[3:5, index]):
            used = pairs[pairs >= 0]
            assert len(set(used)) == len(used)
            assert np.all((part.start <= used) & (used < part.stop))
