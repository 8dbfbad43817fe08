import io

import numpy as np
import pytest
import torch

from fdp_torch.accounting.bins import bins_epsilon
from fdp_torch.accounting.participation import Participation
from fdp_torch.mechanism.predictor import LAGS, NoisePredictor
from fdp_torch.mechanism.virtual_canaries import VirtualCanaries
from tests.catalogue.promises.margins import gaussian_epsilon
from tests.catalogue.promises.mechanisms import (
    PERIOD,
    RECORDS,
    Mechanism,
    batches,
    epsilon_of_bins,
    noising_matrix,
)

KINDS = {
    "full batch": "full",
    "fixed order": "fixed_order",
    "shuffled": "shuffled",
    "balls in bins": "bins",
    "cyclic Poisson": "cyclic_poisson",
    "Poisson": "poisson",
    "truncated Poisson": "truncated",
    "fixed size": "fixed_size",
}


def kind_of(drawn):
    participation = Participation(RECORDS)
    for batch in drawn:
        participation.observe(batch, 1.0)
    return participation.sampler(is_poisson_refuted=False).kind


@pytest.mark.parametrize("sampler", KINDS)
def test_a_sampler_is_known_by_its_draws(sampler):
    runs = (batches(sampler, RECORDS, np.random.default_rng(seed), 160) for seed in range(5))
    assert set(map(kind_of, runs)) == {KINDS[sampler]}


def test_poisson_batches_are_never_taken_for_others():
    random = np.random.default_rng(0)
    for rate in (0.002, 0.02, 0.2, 0.9):
        for steps in (1, 2, 5, 20, 100) * 8:
            drawn = (np.flatnonzero(random.random(RECORDS) < rate) for _ in range(steps))
            assert kind_of(drawn) == "poisson"


def test_draws_with_a_least_separation_are_known():
    def drawn():
        random, last = np.random.default_rng(0), np.full(RECORDS, -9)
        for step in range(100):
            batch = np.flatnonzero((random.random(RECORDS) < 0.1) & (step - last >= 8))
            last[batch] = step
            yield batch

    assert kind_of(drawn()) == "spaced"


@pytest.mark.parametrize("noise", ["independent", "banded", "square root", "tree", "λ-CGD"])
def test_the_measured_mu_is_that_of_the_dense_covariance(noise):
    fit, count, mechanism = 6_000, 4_000, Mechanism(noise, "fixed order")
    fresh = np.random.default_rng(1).normal(size=(mechanism.steps, fit + count))
    canaries = VirtualCanaries(fit, np.arange(count) % 2 * 1.0)
    for step, row in enumerate(noising_matrix(noise) @ fresh):
        pattern = 1.0 * (np.arange(count) // 2 % PERIOD == step % PERIOD)
        canaries.observe(row, pattern, 1 / PERIOD, live=1.0, may_be_cyclic=True)
    assert canaries.predictor.is_correlated == (noise != "independent")
    true = np.diag(mechanism.gram()).max() ** 0.5
    assert canaries.correlated_noise(0.01).worst_mu == pytest.approx(true, rel=0.04)


def test_the_predictor_does_not_grow_in_a_long_run():
    predictor, random, sizes = NoisePredictor(50, 60), np.random.default_rng(0), []
    for steps in (2 * LAGS, 6 * LAGS):
        for _ in range(steps):
            predictor.whiten(random.normal(size=60))
        torch.save(predictor.saved_state(), stream := io.BytesIO())
        sizes.append(len(stream.getvalue()))
    assert sizes[0] == sizes[1]
    assert not predictor.is_correlated


def test_one_bin_is_the_gaussian_mechanism():
    assert bins_epsilon(np.eye(1) * 1.5**2, 1e-5) == pytest.approx(gaussian_epsilon(1.5), rel=0.01)
    twice = bins_epsilon(np.eye(1), 1e-5, epochs=2)
    assert twice == pytest.approx(gaussian_epsilon(2**0.5), rel=0.01)


@pytest.mark.parametrize("noise", ["independent", "banded"])
def test_the_epsilon_of_bins_is_that_of_plain_monte_carlo(noise):
    gram = Mechanism(noise, "balls in bins").gram() / 1.2**2
    assert bins_epsilon(gram, 1e-3) == pytest.approx(epsilon_of_bins(gram, 1e-3, 400_000), rel=0.02)
