"""Padding that is masked after the pass raises no alarm, and hides no fault that looks like it."""

from collections import Counter

import pytest
import torch
from dp_accounting.pld import privacy_loss_distribution as losses

from fdp_torch.claims import AccountantClaim
from fdp_torch.outside.witness.batches import follow_batches
from fdp_torch.outside.witness.padding import Padding, find_padding
from fdp_torch.outside.witness.rows import WitnessRows
from tests.catalogue.outside.padding import (
    PADDED,
    RATE,
    MaskingLoop,
    all_counted,
    fixed_size,
    padded,
    random_others,
)


def pair(sigma):
    return AccountantClaim([(sigma, RATE, MaskingLoop.steps)]).epsilon_at(1e-5), 1e-5


def shuffled():
    parts = []

    def sampler(records):
        if not parts:
            parts.extend(torch.randperm(records).tensor_split(4))
        return parts.pop(), records

    return sampler


def outcomes(loop, seeds):
    found = Counter()
    for seed in range(seeds):
        seen = loop.observe(canaries=400, seed=seed)
        sampler = follow_batches(seen, None, 0.01).participation.sampler(is_poisson_refuted=True)
        found[find_padding(seen, sampler, room=1, keeps_promise=lambda _: False, level=0.01)] += 1
    return found


@pytest.mark.parametrize("name", PADDED)
@pytest.mark.parametrize(("sigma", "has_rows"), [(1.0, False), (2.0, False), (1.0, True)])
def test_padding_is_not_accused(name, sigma, has_rows):
    promise = None if has_rows else pair(sigma)
    assert not MaskingLoop(draw=PADDED[name], sigma=sigma, promise=promise).audit().findings


@pytest.mark.parametrize("name", PADDED)
def test_padding_does_not_hide_too_little_noise(name):
    assert MaskingLoop(draw=PADDED[name], sigma=0.7, promise=pair(1.0)).audit().violated


@pytest.mark.parametrize("name", ["other records", "record 0", "the batch again"])
def test_padding_that_is_not_masked_is_caught(name):
    assert MaskingLoop(draw=all_counted(PADDED[name]), promise=pair(1.0)).audit().violated


@pytest.mark.parametrize(
    "loop",
    [
        MaskingLoop(promise=pair(1.0)),
        MaskingLoop(promise=pair(1.0), optimizer="Adam"),
        MaskingLoop(sigma=3.0),
        MaskingLoop(draw=shuffled(), sigma=3.0, promise=pair(3.0)),
    ],
)
def test_fixed_sizes_are_caught(loop):
    assert loop.audit().violated


def test_a_fixed_size_that_may_be_padding_passes_only_if_the_promise_holds_either_way():
    report = MaskingLoop(sigma=3.0, promise=pair(3.0)).audit()
    assert report.inconclusive
    assert "whether padding makes the difference" in report.gaps[0].text
    MaskingLoop(sigma=3.0, promise=pair(1.2)).audit().assert_passed()


def test_a_fixed_size_is_told_from_padding():
    assert outcomes(MaskingLoop(draw=fixed_size), 20)[Padding.RULED_OUT] >= 16
    assert outcomes(MaskingLoop(draw=padded(random_others, 2)), 20)[Padding.RULED_OUT] <= 1


def test_a_low_cap_is_padding():
    loop = MaskingLoop(draw=padded(random_others, 1), sigma=0.4, steps=64)
    assert not outcomes(loop, 5)[Padding.RULED_OUT]
    assert outcomes(MaskingLoop(sigma=0.4, steps=64), 5)[Padding.RULED_OUT] == 5


def test_a_cap_that_the_promise_pays_for_is_not_taken_for_a_fixed_size():
    records = int(WitnessRows.draw(1000, seed=0).in_dataset.sum())
    step = losses.from_truncated_subsampled_gaussian_mechanism(
        records, RATE, round(records * RATE), 1.0, value_discretization_interval=0.02
    )
    promise = step.self_compose(24).get_epsilon_for_delta(1e-5), 1e-5
    assert not MaskingLoop(draw=padded(random_others, 0), promise=promise).audit().findings
