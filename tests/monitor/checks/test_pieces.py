"""A record counts once, however many pieces its batch comes in."""

import numpy as np
import pytest

from fdp_torch.claims import AccountantClaim
from fdp_torch.monitor.checks.pieces import _judge_other_sum
from fdp_torch.monitor.record import Pieces
from tests.catalogue.opacus_setups import audited
from tests.catalogue.pieces import FAULTS, LOOK_ALIKES

STEPS = 5


def report_of(setup, plant):
    return audited(setup, 0, STEPS, plant, probe=None, canaries=0).report()


@pytest.mark.parametrize("name", FAULTS)
def test_a_piece_that_counts_for_more_is_found_with_no_probe(name):
    setup, plant, kind = FAULTS[name]
    assert [(each.check, each.step) for each in report_of(setup, plant).findings] == [(kind, 1)]


@pytest.mark.parametrize("name", LOOK_ALIKES)
def test_other_ways_to_add_up_pieces_pass(name):
    assert report_of(*LOOK_ALIKES[name]).verdict == "no_violation"


def test_a_piece_that_counts_twice_is_charged_as_half_the_noise():
    setup, plant, _ = FAULTS["the ghost sum is p.grad"]
    halved = AccountantClaim([(setup.sigma / 2, setup.batch_size / setup.records, STEPS)])
    assert report_of(setup, plant).epsilon_as_run == pytest.approx(halved.epsilon_at(1e-5), 0.01)


def judged(sums, counts):
    total = np.array(counts) @ sums
    pieces = Pieces(total=total, sums=sums, plain=sums[:0], norms=np.ones(len(sums)))
    return [type(each).__name__ for each in _judge_other_sum(pieces, 1e-4, step=1)]


def test_only_counts_that_the_sample_settles_accuse():
    sums = np.random.default_rng(0).normal(size=(2, 20))
    assert judged(sums, [0, 1.05]) == ["Finding"]
    assert judged(sums, [0, 1.02]) == []
    # The loss may have been divided by the same factor.
    assert judged(sums, [3, 3]) == ["Remark", "Untested"]
    # A short piece that points the way of a long one could be in any mix.
    assert "Finding" not in judged(np.array([sums[0], 2 * sums[0]]), [1, 0.9])
    assert judged(sums[:, :2], [0, 2]) == ["Untested"]
