"""Running a model on canaries of any kind, whose lengths may differ, for a number on each.

The model, or its outputs on all canaries, goes in. What comes out is on the CPU, in the canaries'
order.
"""

from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor

from fdp_torch.canaries.records.calling import ModelOrOutputs, are_outputs, evaluating
from fdp_torch.canaries.records.canary_records import CanaryRecords
from fdp_torch.canaries.records.outputs import (
    as_numbers,
    margins,
    mean_scores,
    outputs_in_batches,
    scored_logits,
)

# Tensors by name, which stand in for those of a module.
State = Mapping[str, Tensor]
# From a batch's outputs and targets to a number for each of its canaries.
BatchScore = Callable[[Tensor, Tensor], Tensor]


def _batches(
    model: ModelOrOutputs, records: CanaryRecords, state: State | None
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The positions of some canaries of one length, the outputs on them, and their targets."""
    if records.lengths is not None and are_outputs(model):
        model = as_numbers(model, len(records))
    for positions, group in records.by_length():
        of_group = model
        if records.lengths is not None and isinstance(model, Tensor):
            of_group = model[positions]
            if of_group.dim() == 3 and group.targets.dim() == 2:
                of_group = of_group[:, : group.targets.shape[1]]
        done = 0
        for batch, outputs in outputs_in_batches(of_group, group, state):
            yield positions[done : done + len(batch)], outputs, batch.targets
            done += len(batch)


@torch.no_grad()
def _gathered(
    model: ModelOrOutputs, records: CanaryRecords, of_batch: BatchScore, state: State | None
) -> Tensor:
    order = []
    found = []
    with evaluating(model):
        for positions, outputs, targets in _batches(model, records, state):
            order.append(positions)
            found.append(of_batch(outputs, targets))
    return torch.cat(found)[torch.cat(order).argsort()]


def class_outputs(
    model: ModelOrOutputs, records: CanaryRecords, state: State | None = None
) -> Tensor:
    """What a classifier gives for the canaries [canaries, ...]."""
    return _gathered(model, records, lambda outputs, _: outputs, state)


def label_logits(model: ModelOrOutputs, records: CanaryRecords) -> Tensor:
    """A classifier's log-probabilities [canaries, classes], for the canaries' classes alone."""
    logits = scored_logits(class_outputs(model, records), records.targets, torch.float64)
    return logits.log_softmax(dim=1)[:, records.targets.unique()]


def scores_by(
    score: BatchScore, model: ModelOrOutputs, records: CanaryRecords, state: State | None = None
) -> Tensor:
    """``score`` [canaries]. It gets a classifier's outputs at once, and others in batches."""
    if records.task == "classification":
        return score(class_outputs(model, records, state), records.targets)
    return _gathered(model, records, score, state)


def log_likelihood(outputs: Tensor, targets: Tensor, temperature: float = 1.0) -> Tensor:
    """The negative of each canary's mean cross-entropy: a `BatchScore`."""
    # A language model's logits are large, and its probabilities seldom round to 1.
    precision = torch.float64 if targets.dim() == 1 else torch.float32
    logits = scored_logits(outputs, targets, precision)
    return mean_scores(logits / temperature, targets, "probability").double()


def margins_of(model: ModelOrOutputs, records: CanaryRecords, state: State | None = None) -> Tensor:
    """How strongly ``model`` gives each canary its targets [canaries]."""
    if records.task == "classification":
        return margins(class_outputs(model, records, state), records)
    if records.is_made_up:
        return margins(model, records, state)
    return scores_by(log_likelihood, model, records, state)
