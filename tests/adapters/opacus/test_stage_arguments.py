"""Subclasses whose clipping and noising take arguments, as code for fair clipping has them."""

import pytest
import torch
from opacus.optimizers import DPOptimizer

import fdp_torch as fdp
from tests.catalogue.field.training import Training


class BoundPassed(DPOptimizer):
    """Clips to ``excess`` times the norm, which it passes to its own stage."""

    excess = 1.0

    def norms(self):
        return torch.cat([rows.flatten(1) for rows in self.grad_samples], dim=1).norm(dim=1)

    def add_up(self, factors):
        for parameter, rows in zip(self.params, self.grad_samples, strict=True):
            parameter.summed_grad = torch.einsum("i,i...", factors.clamp(max=1), rows)

    def clip_and_accumulate(self, bound):
        self.add_up(torch.as_tensor(bound) / self.norms())

    def clip_and_noise(self):
        self.clip_and_accumulate(self.excess * self.max_grad_norm)
        self.add_noise()

    def step(self):
        self.clip_and_noise()
        self.scale_grad()
        self.step_hook(self)
        self.original_optimizer.step()


class ShrinkingBound(BoundPassed):
    def scale_grad(self):
        super().scale_grad()
        self.max_grad_norm *= 0.7


class BoundForEachRecord(BoundPassed):
    def bounds(self, largest):
        return torch.linspace(0.2, largest, len(self.grad_samples[0]))

    def clip_and_noise(self):
        self.clip_and_accumulate(bound=self.bounds(self.excess))
        self.add_noise()


class BoundsInAList(BoundForEachRecord):
    def bounds(self, largest):
        return super().bounds(largest).tolist()


class NoiseForTheLargestBound(BoundForEachRecord):
    """Its own ``max_grad_norm`` of 1 plays no part."""

    def clip_and_noise(self):
        self.clip_and_accumulate(self.bounds(3 * self.excess))
        self.add_noise(0, 3.0)

    def add_noise(self, mean, norm):
        for parameter in self.params:
            noise = torch.normal(mean, self.noise_multiplier * norm, parameter.shape)
            parameter.grad = parameter.summed_grad + noise


class DeviationPassed(BoundPassed):
    """The argument of its noising is σC, which must not be taken for C."""

    def clip_and_noise(self):
        self.clip_and_accumulate(self.excess)
        self.add_noise(self.noise_multiplier * self.max_grad_norm)

    def add_noise(self, deviation):
        for parameter in self.params:
            parameter.grad = parameter.summed_grad + deviation * torch.randn_like(parameter)


class NormsPassed(BoundPassed):
    def clip_and_accumulate(self, norms):
        self.add_up(self.max_grad_norm / norms)

    def clip_and_noise(self):
        self.clip_and_accumulate(self.norms())
        self.add_noise()


class CallsCounted(BoundPassed):
    def clip_and_accumulate(self, calls):
        calls.count += 1
        super().clip_and_accumulate(self.max_grad_norm)

    def clip_and_noise(self):
        self.clip_and_accumulate(Calls.kept)
        self.add_noise()


class Calls:
    def __init__(self):
        self.count = 0


def audited(kind, excess=1.0, steps=12):
    torch.manual_seed(0)
    training = Training(noise_multiplier=1.2)
    training.optimizer.__class__ = kind
    training.optimizer.excess = excess
    return training.audit(steps, claim=fdp.GaussianDP(3), look_every=1000, significance=0.001)


@pytest.mark.parametrize(
    "kind",
    [
        BoundPassed,
        ShrinkingBound,
        BoundForEachRecord,
        BoundsInAList,
        NoiseForTheLargestBound,
        DeviationPassed,
    ],
)
def test_the_clipping_is_tried_with_the_loops_own_arguments(kind):
    report = audited(kind).report()
    statuses = {entry.check: entry.status for entry in report.coverage}
    assert not report.findings
    assert statuses["clipping"] == statuses["sensitivity"] == statuses["noise_scale"] == "passed"
    finding = audited(kind, excess=2.0).findings[0]
    assert (finding.check, finding.reach) == ("clipping", pytest.approx(2.0, rel=0.01))


def test_norms_of_the_real_rows_are_not_applied_to_made_up_ones():
    report = audited(NormsPassed).report()
    assert not report.findings
    assert report.inconclusive
    assert "compute the norms inside it" in " ".join(report.not_tested)


def test_the_checks_leave_an_argument_as_it_was(monkeypatch):
    monkeypatch.setattr(Calls, "kept", Calls(), raising=False)
    assert not audited(CallsCounted, steps=3).findings
    assert Calls.kept.count == 3
