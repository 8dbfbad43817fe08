import pytest
import torch

from fdp_torch.outside.witness.move_length import are_moves_unlike, longest_move, poisson_history
from tests.catalogue.outside.causes import Loop


def heavier(factor):
    """A tenth of the records move so many times as far."""

    def clip(gradients, kept):
        clipped = gradients.renorm(2, 0, 1)
        clipped[::10] *= factor
        return clipped

    return Loop(clip=clip)


def masking(share):
    def clip(gradients, kept):
        return gradients.renorm(2, 0, 1) * (torch.rand(len(gradients), 1) > share)

    return Loop(clip=clip, sigma=0.5)


def test_a_group_counts_only_if_it_moves_further():
    for seed in range(10):
        seen = Loop().observe(seed=seed)
        assert longest_move(seen, margin=2.3).value == seen.mean_move()
    assert longest_move(heavier(3).observe(), margin=2.3).value == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize(
    ("loop", "are_unlike"),
    [
        (Loop(), False),
        (Loop(optimizer="Adam", sigma=0.3), False),
        (masking(0.1), False),
        (masking(0.35), True),
    ],
)
def test_moves_are_unlike_only_if_they_vary(loop, are_unlike):
    assert are_moves_unlike(loop.observe()) == are_unlike


def test_a_run_has_phases_only_if_its_noise_changes():
    def halved_halfway(weight, kept):
        kept["steps"] = kept.get("steps", 0) + 1
        return torch.randn_like(weight) * (1 if kept["steps"] <= 12 else 0.5)

    def sigmas(seen):
        return [sigma for sigma, _, _ in poisson_history(seen, seen.mean_move(), rate=0.25)]

    assert sigmas(Loop().observe()) == pytest.approx([1], rel=0.05)
    assert sigmas(Loop(noise=halved_halfway).observe()) == pytest.approx([1, 1, 0.5, 0.5], rel=0.1)
