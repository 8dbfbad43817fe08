"""The score of a classifier's made-up canaries, from its logits on all of them.

A canary's label is random, so the logit of that label shows its coin and nothing else about the
canary. What the model learns from real records moves the logits too, and hides the coin. But it
moves them in a few patterns over the classes, and mostly as a linear function of the input. Those
directions are found from the logits themselves, and scaled down. Nothing here knows the members.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from fdp_torch.canaries.records.canary_records import CanaryRecords
from fdp_torch.canaries.records.outputs import mean_scores

# With fewer canaries for each class, the covariance of the logits would be mostly chance.
_CANARIES_A_CLASS = 20
# The share of the mean variance that is added to each, so that rounding is never scaled up.
_RIDGE = 1e-3
# The most by which the nonlinear part of the logits is scaled up against the linear one.
# Perceptrons gain up to a weight of about 5, and small CNNs with tanh lose beyond 3.
_MOST_WEIGHT = 3.0
# Directions of the inputs with less than this share of the largest variance are rounding.
_LEAST_VARIANCE = 1e-10


def can_whiten(labels: Tensor) -> bool:
    return len(labels) >= _CANARIES_A_CLASS * len(labels.unique())


def _centred(logits: Tensor) -> Tensor:
    """Without what all classes of a canary share, and what all canaries share of a class."""
    relative = logits.double() - logits.double().mean(dim=1, keepdim=True)
    return relative - relative.mean(dim=0)


def _unexplained(logits: Tensor, known: Sequence[Tensor]) -> Tensor:
    """``logits`` less their least-squares fit by the ``known`` ones, with one factor for each."""
    columns = torch.stack([each.flatten() for each in known], dim=1)
    fit = columns @ (torch.linalg.pinv(columns) @ logits.flatten())
    return logits - fit.view_as(logits)


def _whitened(logits: Tensor) -> Tensor:
    """With the same variance along every pattern of classes, and the same sum of squares."""
    variances, patterns = torch.linalg.eigh(logits.T @ logits)
    scales = (variances.clamp(min=0) + _RIDGE * variances.mean() + 1e-300).rsqrt()
    found = (logits @ patterns * scales) @ patterns.T
    return found * (logits.norm() / found.norm().clamp(min=1e-300))


def _linear_functions(inputs: Tensor) -> Tensor | None:
    """An orthonormal basis [canaries, rank] of the linear functions of the inputs.

    None unless the canaries are many enough to tell those from other functions.
    """
    if 2 * inputs[0].numel() >= len(inputs):
        return None
    rows = inputs.flatten(1).double()
    rows = functional.normalize(rows - rows.mean(dim=0), dim=0)
    variances, directions = torch.linalg.eigh(rows.T @ rows)
    kept = variances > _LEAST_VARIANCE * variances.max()
    return rows @ (directions[:, kept] * variances[kept].rsqrt())


def _cleaned(logits: Tensor, known: Sequence[Tensor], labels: Tensor, inputs: Tensor) -> Tensor:
    """What is left of the ``logits`` [canaries, classes]. ``labels`` are one-hot and centred."""
    basis = _linear_functions(inputs)
    if basis is None or not basis.numel():
        return _whitened(_unexplained(logits, known) if known else logits)
    # About half of the canaries are members, and their pull on each other follows from the labels.
    given = [logits, labels, *known]
    linear_parts = [basis @ (basis.T @ each) for each in given]
    other_parts = [whole - part for whole, part in zip(given, linear_parts, strict=True)]
    linear = _unexplained(linear_parts[0], linear_parts[1:])
    other = _unexplained(other_parts[0], other_parts[1:])

    rank = basis.shape[1]
    linear_deviation = linear.norm() / math.sqrt(rank)
    other_deviation = other.norm() / math.sqrt(len(logits) - rank)
    weight = (linear_deviation / other_deviation.clamp(min=1e-300)).clamp(1, _MOST_WEIGHT)
    return _whitened(linear) + weight * _whitened(other)


def log_odds(logits: Tensor, records: CanaryRecords) -> Tensor:
    """Of each canary's label [canaries], from the same ``logits`` as `whitened_scores` takes."""
    _, columns = records.targets.unique(return_inverse=True)
    return mean_scores(_centred(logits), columns, "odds")


def whitened_scores(logits: Tensor, references: Sequence[Tensor], records: CanaryRecords) -> Tensor:
    """The scores [canaries]. Members should score higher.

    Args:
        logits: [canaries, classes], for the classes that occur among the canaries, rising.
        references: the same from models that do not know the coins.
    """
    logits = _centred(logits)
    is_label = records.targets[:, None] == records.targets.unique()
    known = [_centred(each) for each in references]
    cleaned = _cleaned(logits, known, _centred(is_label), records.inputs)
    # Training raises a member's label, and lowers the other classes by how likely they are.
    rivals = logits.masked_fill(is_label, -math.inf).softmax(dim=1)
    return ((is_label.double() - rivals) * cleaned).sum(dim=1)
