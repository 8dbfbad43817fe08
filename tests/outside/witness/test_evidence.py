import numpy as np
import pytest
import torch

from fdp_torch.monitor.one_step import OneStepAudit
from fdp_torch.outside.witness import evidence


@pytest.mark.parametrize("shares", [evidence._SHARES_WITH_STEPS, evidence._SHARES_WITHOUT_STEPS])
def test_the_tests_share_the_significance(shares):
    assert sum(shares.values()) == pytest.approx(1)


LEVEL = 0.05 * evidence._SHARES_WITH_STEPS["record_moves"]
STEPS = 12


def times_caught(move, pairs):
    """Of 20 runs with so many pairs a step, whose records move twice as far as they may."""
    drawn = np.arange(2 * pairs) < pairs

    def is_caught(seed):
        audit = OneStepAudit(LEVEL)
        generator = torch.Generator().manual_seed(seed)
        for noise in np.random.default_rng(seed).normal(size=(STEPS, 2 * pairs)):
            audit.collect(2 * drawn + noise / move, drawn, 1 / move, generator)
            if audit.bet() is not None:
                return True
        return False

    return sum(is_caught(seed) for seed in range(20))


def test_single_steps_catch_a_move_that_is_so_many_errors_too_long():
    move = evidence._DETECTABLE_ERRORS * (2 / (STEPS * 50)) ** 0.5
    assert times_caught(move, 50) >= 18
    assert times_caught(move / 2, 50) <= 15


@pytest.mark.parametrize("move", [3, 4, 5])
def test_a_long_move_is_testable_only_with_enough_pairs(move):
    least = next(n for n in range(1, 1000) if evidence._can_test_move(move, STEPS * n, LEVEL))
    assert times_caught(move, least) >= 18
    assert times_caught(move, least // 6) <= 2
