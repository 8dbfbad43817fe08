"""Runs that no one would train with still get bounds that are numbers and lie in order."""

import pytest

from fdp_torch.accounting import samplers
from fdp_torch.accounting.measured import MeasuredRun

SEEN = {"rate": 0.25, "records": 400}
SAMPLERS = [
    samplers.Poisson(**SEEN, group=300),
    samplers.TruncatedPoisson(**SEEN, cap=100),
    samplers.CyclicPoisson(**SEEN, period=2),
    samplers.Spaced(**SEEN),
    samplers.WithoutReplacement(**SEEN, smallest=100, largest=101),
    samplers.WithReplacement(**SEEN, smallest=100, largest=100, group=5),
    samplers.FixedBins(**SEEN, period=4),
    samplers.NewBins(**SEEN, period=4),
    samplers.Shuffled(**SEEN, size=100, turns=2),
    samplers.FullBatches(rate=1.0),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("neighbours", ["add_remove", "replace"])
@pytest.mark.parametrize("sampler", SAMPLERS, ids=str)
def test_with_next_to_no_noise_or_next_to_no_leak(sampler, neighbours):
    def bounds(sigma):
        run = MeasuredRun(history=((sigma, 0.25, 7),), sampler=sampler, worst_mu=2 / (sigma + 1e-9))
        rho = run.rho(neighbours)
        assert rho.lower <= rho.upper
        return run.epsilon(1e-5, neighbours, settle=1.0)

    for sigma in 0.0, 0.06:
        assert 20 < bounds(sigma).lower <= bounds(sigma).upper
    quiet = bounds(1e12)
    assert quiet.lower == 0
    assert quiet.upper < 1e-3 or not sampler.supports(neighbours)
