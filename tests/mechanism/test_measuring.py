import io

import numpy as np
import pytest
import torch

from fdp_torch.mechanism.predictor import LAGS, NoisePredictor
from fdp_torch.mechanism.virtual_canaries import VirtualCanaries
from tests.catalogue.promises.mechanisms import (
    PERIOD,
    Mechanism,
    noising_matrix,
)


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
