"""The thresholds by which noise is read off an optimizer with a step of its own."""

import numpy as np
import pytest

from fdp_torch.adapters.opacus.own_step import added_noise, is_averaged, is_multiple

ENTRIES = 2_000


def sum_and_noise(seed, length, sigma):
    random = np.random.default_rng(seed)
    clipped = random.normal(size=ENTRIES)
    return clipped * length / np.linalg.norm(clipped), random.normal(0, sigma, ENTRIES)


@pytest.mark.parametrize("length", [0.1, 30, 1_000])
def test_rounding_leaves_a_multiple_and_the_least_noise_does_not(length):
    for seed in range(20):
        clipped, noise = sum_and_noise(seed, length, 1e-3)
        rounded = (clipped.astype(np.float32) / np.float32(77)).astype(np.float64)
        assert is_multiple(rounded, clipped)
        assert not is_multiple((clipped + noise) / 77, clipped)


@pytest.mark.parametrize("divisor", [4, 64, 4_096])
def test_an_average_is_told_from_a_sum_with_any_share_of_its_noise(divisor):
    for seed in range(20):
        clipped, noise = sum_and_noise(seed, 20, 1.0)
        assert is_averaged((clipped + noise) / divisor, clipped, 1.0, divisor)
        for share in 0, 1 / divisor, 0.5, 1:
            assert not is_averaged(clipped + share * noise, clipped, 1.0, divisor)


def test_noise_is_read_if_the_stated_divisor_fits_and_not_otherwise():
    for seed in range(200):
        clipped, noise = sum_and_noise(seed, 30, 1.0)
        np.testing.assert_allclose(added_noise(clipped + noise, clipped), noise, atol=1e-12)
        assert added_noise((clipped + noise) / 2, clipped) is None


def test_little_noise_is_read_at_its_scale_whatever_divisor_is_stated():
    for seed in range(20):
        clipped, noise = sum_and_noise(seed, 30, 0.02)
        found = added_noise((clipped + noise) / 8, clipped)
        assert found.std() == pytest.approx(noise.std(), rel=2e-3)
