import numpy as np
import pytest
import torch

from fdp_torch.monitor.one_step import OneStepAudit
from fdp_torch.outside.witness import evidence


@pytest.mark.parametrize("shares", [evidence._SHARES_WITH_STEPS, evidence._SHARES_WITHOUT_STEPS])
def test_the_tests_share_the_significance(shares):
    assert sum(shares.values()) == pytest.approx(1)


def test_single_steps_catch_a_move_that_is_so_many_errors_too_long():
    steps, pairs = 12, 50
    drawn = np.arange(2 * pairs) < pairs
    level = 0.05 * evidence._SHARES_WITH_STEPS["record_moves"]

    def is_caught(errors, seed):
        sigma = 1 / (errors * (2 / (steps * pairs)) ** 0.5)
        audit = OneStepAudit(level)
        generator = torch.Generator().manual_seed(seed)
        for noise in np.random.default_rng(seed).normal(size=(steps, 2 * pairs)):
            audit.collect(2 * drawn + sigma * noise, drawn, sigma, generator)
            if audit.bet() is not None:
                return True
        return False

    assert sum(is_caught(evidence._DETECTABLE_ERRORS, seed) for seed in range(20)) >= 18
    assert sum(is_caught(evidence._DETECTABLE_ERRORS / 2, seed) for seed in range(20)) <= 15
