"""Tiny trained models for `audit_model`, with sides that are alike or shifted, and the truth."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.utils.data import TensorDataset

import fdp_torch as fdp

FEATURES = 32
CLASSES = 4
RULE = torch.randn(FEATURES, CLASSES, generator=torch.Generator().manual_seed(0))
OTHER_RULE = torch.randn(FEATURES, CLASSES, generator=torch.Generator().manual_seed(1))
# A model that saw neither side keeps any claim, so this one leaves next to no slack.
TIGHT = fdp.GaussianDP(0.01)
SHIFTS = (
    "contrast",
    "offset",
    "noise",
    "class_mix",
    "label_noise",
    "harder_records",
    "other_rule",
    "outliers",
)
# From a shift that no test of 500 records sees to one that all see.
SIZES = (0.1, 0.2, 0.35, 0.6, 1.0)


def records(count, shift=None, size=0.0):
    """Inputs and labels by a noisy linear rule. At the size 1 a shift is plain."""
    inputs = torch.randn(4 * count, FEATURES)
    rule = RULE + 1.5 * size * OTHER_RULE if shift == "other_rule" else RULE
    logits = inputs @ rule
    labels = torch.distributions.Categorical(logits=logits).sample()
    weights = torch.ones(len(labels))
    if shift == "contrast":
        inputs *= 1 - 0.4 * size
    elif shift == "offset":
        inputs += 0.5 * size
    elif shift == "noise":
        inputs = (inputs + size * torch.randn_like(inputs)) / (1 + size**2) ** 0.5
    elif shift == "class_mix":
        weights = torch.exp(-size * labels)
    elif shift == "label_noise":
        is_wrong = torch.rand(len(labels)) < 0.3 * size
        labels = torch.where(is_wrong, torch.randint_like(labels, CLASSES), labels)
    elif shift == "harder_records":
        top = logits.topk(2).values
        weights = torch.exp(-0.3 * size * (top[:, 0] - top[:, 1]))
    elif shift == "outliers":
        is_outlier = torch.rand(len(labels)) < 0.08 * size
        labels = torch.where(is_outlier, logits.argmin(dim=1), labels)
    chosen = torch.multinomial(weights, count)[torch.randperm(count)]
    return TensorDataset(inputs[chosen], labels[chosen])


def fit(dataset):
    """A perceptron without privacy, which learns its records by heart."""
    inputs, labels = dataset.tensors
    model = nn.Sequential(nn.Linear(FEATURES, 64), nn.ReLU(), nn.Linear(64, CLASSES))
    optimizer = torch.optim.Adam(model.parameters(), 0.05, fused=True)
    for _ in range(15):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimizer.step()
    return model


class WideFeatures(nn.Module):
    """Fixed features of length 1 that are nearly orthogonal, so that an attack is nearly tight."""

    WIDTH = 512
    WEIGHTS = torch.randn(FEATURES, WIDTH, generator=torch.Generator().manual_seed(2))

    def forward(self, inputs):
        return nn.functional.normalize(torch.sin(inputs @ self.WEIGHTS), dim=1)


@dataclass(frozen=True)
class PrivateFit:
    """Full-batch DP-SGD on a linear head. Every gradient is clipped, and it is exactly μ-GDP."""

    mu: float
    steps: int = 2

    def __call__(self, dataset):
        inputs, labels = dataset.tensors
        features = WideFeatures()(inputs)
        head = nn.Linear(WideFeatures.WIDTH, CLASSES, bias=False).requires_grad_(False)
        head.weight.zero_()
        for _ in range(self.steps):
            errors = head(features).softmax(dim=1) - nn.functional.one_hot(labels, CLASSES)
            clipped_sum = nn.functional.normalize(errors, dim=1).T @ features
            noise = torch.randn_like(clipped_sum) * self.steps**0.5 / self.mu
            head.weight -= 0.1 * (clipped_sum + noise)
        return nn.Sequential(WideFeatures(), head)


@dataclass(frozen=True)
class Case:
    model: Any
    members: Any
    others: Any
    train: Any
    claim: Any

    def audit(self, references, **options):
        """``references`` is "train", "given" for four that saw neither side, or "none"."""
        if references == "train":
            options |= {"train": self.train, "reference": 4, "keep": False}
        elif references == "given":
            options["reference"] = [self.train(records(len(self.members))) for _ in range(4)]
        return fdp.audit_model(self.model, self.members, self.others, claim=self.claim, **options)


def shift_of(run):
    """Each kind and size in turn."""
    return SHIFTS[run % len(SHIFTS)], SIZES[run // len(SHIFTS) % len(SIZES)]


def saw_neither(run, count=500, shift=(None, 0.0)):
    return Case(fit(records(count)), records(count), records(count, *shift), fit, TIGHT)


def saw_neither_and_shifted(run, count=500):
    return saw_neither(run, count, shift_of(run))


def private(run, count=500, shift=(None, 0.0), true_mu=1.0):
    members = records(count)
    train = PrivateFit(true_mu)
    return Case(train(members), members, records(count, *shift), train, fdp.GaussianDP(1))


def private_and_shifted(run, count=500):
    return private(run, count, shift_of(run))


def too_little_noise(run, count=500):
    """A false claim: the noise is a quarter of what is claimed."""
    return private(run, count, true_mu=4.0)


def count_verdicts(make_case, references, runs):
    verdicts = Counter()
    for run in range(runs):
        torch.manual_seed(run)
        verdicts[make_case(run).audit(references).verdict] += 1
    return verdicts
