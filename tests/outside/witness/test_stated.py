import pytest

from fdp_torch.outside.witness.stated import StatedRun
from tests.catalogue.outside.causes import Loop


@pytest.mark.parametrize(
    ("rows", "lost", "split", "merged"),
    [
        ((1.0, 0.25, 24), False, False, False),
        ((1.0, 0.25, 23), True, False, False),
        ((1.0, 1.0, 6), False, True, False),
        ((1.0, 1.0, 3), True, True, False),
        ((1.0, 0.125, 48), False, False, True),
    ],
)
def test_lost_steps_are_told_from_steps_that_are_counted_otherwise(rows, lost, split, merged):
    stated = StatedRun(Loop().observe(), (rows,), may_bind=True)
    assert (stated.has_lost_steps, stated.has_split_steps) == (lost, split)
    assert stated.has_merged_steps == merged


@pytest.mark.parametrize(
    ("loop", "is_faint"),
    [
        (Loop(optimizer="Adam", sigma=0.3, rate=1.0), False),
        (Loop(clip=lambda gradients, kept: gradients / gradients.norm()), True),
    ],
)
def test_only_faint_moves_weaken_an_audit(loop, is_faint):
    rows = ((loop.sigma, loop.rate, loop.steps),)
    assert StatedRun(loop.observe(), rows, may_bind=True).has_faint_moves == is_faint
