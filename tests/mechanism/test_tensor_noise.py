import numpy as np
import pytest

from fdp_torch.mechanism.tensor_noise import effective_scale, stands_out

COUNTS = np.array([50.0, 2_000.0, 10_000.0])


def drawn_squares(deviations, runs):
    chi_squared = np.random.default_rng(0).chisquare(COUNTS, size=(runs, len(COUNTS)))
    return chi_squared * np.square(deviations)


def test_only_noise_of_another_size_stands_out():
    assert not any(stands_out(squares, COUNTS) for squares in drawn_squares([1, 1, 1], 2_000))
    assert all(stands_out(squares, COUNTS) for squares in drawn_squares([1, 0.8, 1], 100))


@pytest.mark.parametrize(("norms", "true"), [(None, 1.0), (np.array([0.0, 0.6, 0.8]), 0.52**-0.5)])
def test_the_effective_scale_is_estimated_and_bounded_from_above(norms, true):
    runs = drawn_squares([3, 1, 2], 400)
    estimates = [effective_scale(squares, COUNTS, norms) for squares in runs]
    limits = np.array([effective_scale(squares, COUNTS, norms, 0.05) for squares in runs])
    assert np.median(estimates) == pytest.approx(true, rel=0.005)
    assert np.mean(limits < true) <= 0.05
    assert np.median(limits) < 1.05 * true
