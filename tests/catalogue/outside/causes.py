"""Faults whose cause ``fdp.audit_trainer`` must name, each beside a correct twin."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch.nn import functional

import fdp_torch as fdp
from fdp_torch.outside.witness.model import Witness
from fdp_torch.outside.witness.recorder import StepRecorder
from fdp_torch.outside.witness.rows import WitnessRows
from tests.catalogue.outside.trainers import OPTIMIZERS


def clip_each(gradients, kept):
    return gradients.renorm(2, 0, 1)


def independent(weight, kept):
    return torch.randn_like(weight)


def poisson(records, rate):
    return (torch.rand(records) < rate).nonzero()[:, 0]


def unchanged(noised):
    return noised


@dataclass(frozen=True)
class Loop:
    """DP-SGD in few operations, since each of the witness's records touches one row.

    ``clip`` and ``noise`` get a dict in which to keep what they like from step to step.
    """

    clip: Callable = clip_each
    noise: Callable = independent
    draw: Callable = poisson
    postprocess: Callable = unchanged
    optimizer: str = "SGD"
    sigma: float = 1.0
    rate: float = 0.25
    steps: int = 24
    promise: object = None

    def __call__(self, model, dataset):
        weight = model.table.weight
        inputs, labels = dataset[:]
        optimizer = OPTIMIZERS[self.optimizer]([weight])
        kept = {}
        for _ in range(self.steps):
            batch = self.draw(len(inputs), self.rate)
            loss = functional.cross_entropy(model(inputs[batch]), labels[batch], reduction="sum")
            (gradients,) = torch.autograd.grad(loss, weight)
            noised = self.clip(gradients, kept) + self.sigma * self.noise(weight, kept)
            weight.grad = self.postprocess(noised)
            optimizer.step()
        return self.promise or [(self.sigma, self.rate, self.steps)]

    def observe(self, canaries=1000, seed=0):
        """What the witness records of this loop, with no test made."""
        torch.manual_seed(seed)
        rows = WitnessRows.draw(canaries, seed)
        model = Witness(len(rows))
        recorder = StepRecorder(rows)
        model.listener = recorder.observe_pass
        self(model, rows.dataset())
        return recorder.finish(model.table.weight)

    def audit(self, **options):
        torch.manual_seed(0)
        return fdp.audit_trainer(self, **{"canaries": 1000} | options)


def three_local_steps(gradients, kept):
    """Each step of a client is clipped, and its update is not."""
    return 3 * gradients.renorm(2, 0, 1)


def clipped_update(gradients, kept):
    return three_local_steps(gradients, kept).renorm(2, 0, 1)


def momentum_before_noise(gradients, kept):
    kept["sum"] = gradients.renorm(2, 0, 1) + 0.5 * kept.get("sum", 0)
    return kept["sum"]


def uncleared_buffer(gradients, kept):
    """The batch's i-th gradient is added to the i-th of earlier steps, and the sum is clipped."""
    buffer = kept.setdefault("buffer", torch.zeros(len(gradients), *gradients.shape))
    rows = gradients.any(dim=1).nonzero()[:, 0]
    buffer[torch.arange(len(rows)), rows] += gradients[rows]
    return buffer[: len(rows)].renorm(2, 0, 1).sum(dim=0)


def one_step_late(gradients, kept):
    late = kept.get("late", torch.zeros_like(gradients))
    kept["late"] = gradients.renorm(2, 0, 1)
    return late


def broadcast(*shape):
    """Noise of this shape, where -1 stands for the weights' own size."""

    def noise(weight, kept):
        sizes = [own if size < 0 else size for size, own in zip(shape, weight.shape, strict=True)]
        return torch.randn(sizes).expand_as(weight)

    return noise


def tiled(weight, kept):
    return torch.randn(1000).repeat(weight.numel() // 1000 + 1)[: weight.numel()].view_as(weight)


def anticorrelated(weight, kept):
    before = kept.get("noise", 0)
    kept["noise"] = torch.randn_like(weight)
    return kept["noise"] - 0.5 * before


def smoothed(noised):
    """Neighbouring entries are correlated, by post-processing."""
    return noised + 0.3 * noised.roll(1)


@dataclass(frozen=True)
class Fault:
    """The first finding must be ``check``, with these ``words``. The ``twin`` must get none."""

    faulty: Loop
    twin: Loop
    check: str
    words: str


def _fault(twin, check, words, **changes):
    return Fault(replace(twin, **changes), twin, check, words)


_PLAIN = Loop()
_ADAM = Loop(optimizer="Adam")
_COHORT = Loop(clip=clipped_update, sigma=3.0, rate=1.0)
_BOTH = "or the clipping lets"
_SAME = "the very same noise"

FAULTS = {
    "unclipped updates of all clients": _fault(
        _COHORT, "noise_scale", _BOTH, clip=three_local_steps
    ),
    "unclipped updates of all clients, with server momentum": _fault(
        replace(_COHORT, optimizer="momentum"), "noise_scale", _BOTH, clip=three_local_steps
    ),
    "unclipped updates of nearly all clients": _fault(
        replace(_COHORT, rate=0.998), "noise_scale", _BOTH, clip=three_local_steps
    ),
    "one noise value for the tensor": _fault(_PLAIN, "shared_noise", _SAME, noise=broadcast(1, 1)),
    "one noise value for each row": _fault(_ADAM, "shared_noise", _SAME, noise=broadcast(-1, 1)),
    "one noise value for each column": _fault(
        Loop(postprocess=torch.sign), "shared_noise", _SAME, noise=broadcast(1, -1)
    ),
    "a block of noise, tiled": _fault(
        Loop(postprocess=smoothed), "shared_noise", _SAME, noise=tiled
    ),
    "per-record gradients that are never cleared": _fault(
        Loop(steps=12), "carried_gradient", "carried over before noising", clip=uncleared_buffer
    ),
    "momentum before the noise": _fault(
        _PLAIN, "carried_gradient", "while the noise does not", clip=momentum_before_noise
    ),
    "momentum before the noise, under Adam": _fault(
        _ADAM, "carried_gradient", "cannot tell which", clip=momentum_before_noise
    ),
}
