"""Loops that the probe must neither accuse nor hold against a pass."""

import pytest

from tests.watch.commands import checks, statuses, watch

pytestmark = pytest.mark.slow

# As in fair clipping, the optimizer's own norm is only the least of the bounds.
OWN_BOUND = """
    from opacus.optimizers import DPOptimizer

    class Fair(DPOptimizer):
        def pre_step(self, closure=None):
            self.clip_and_accumulate({clipped_to})
            self.add_noise(3.0)
            self.scale_grad()
            self.step_hook(self)
            return True

        def clip_and_accumulate(self, bound):
            least, self.max_grad_norm = self.max_grad_norm, bound
            super().clip_and_accumulate()
            self.max_grad_norm = least

        def add_noise(self, norm):
            for parameter in self.params:
                noise = torch.normal(0, self.noise_multiplier * norm, parameter.shape)
                parameter.grad = parameter.summed_grad + noise

    net, optimizer, loader = private()
    optimizer.__class__ = Fair
    train(net, optimizer, loader)
"""


def test_a_sum_is_held_to_the_norm_that_its_noise_is_scaled_to(tmp_path):
    _, report = watch(tmp_path, OWN_BOUND.format(clipped_to=3.0))
    assert (checks(report), statuses(report)["sensitivity"]) == ([], "passed")


def test_a_sum_beyond_that_norm_is_found(tmp_path):
    _, report = watch(tmp_path, OWN_BOUND.format(clipped_to=6.0))
    assert "clipping" in checks(report)
