"""Private training of a language model's output layer alone, on records of several forms."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tests.catalogue.outside.pretrained import collate

FORMS = ("fixed_plain", "fixed_masked", "varying_plain", "varying_masked")
_TOKENS_AT_ONCE = 512


def records_of(texts: Tensor, form: str) -> list[dict[str, list[int]]]:
    """``texts`` [records, tokens] as one of `FORMS`. A mask covers the first word."""
    records = []
    for index, row in enumerate(texts.tolist()):
        tokens = row[: len(row) - index % 3] if form.startswith("varying") else row
        labels = {"labels": [-100, *tokens[1:]]} if form.endswith("masked") else {}
        records.append({"input_ids": tokens, **labels})
    return records


@dataclass(frozen=True)
class Examples:
    """A data set as the output layer sees it.

    Attributes:
        states: the hidden states [states, width]. Records that begin alike share the first.
        places: each record's rows of ``states`` [records, positions].
        targets: the next tokens [records, positions], and -100 where the loss counts none.
    """

    states: Tensor
    places: Tensor
    targets: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, model: Any, dataset: Any) -> "Examples":
        batch = collate([{"labels": each["input_ids"], **each} for each in dataset])
        targets = batch["labels"][:, 1:]
        inputs = batch["input_ids"][:, :-1]
        distinct, places = inputs.unique(dim=0, return_inverse=True)
        hidden = torch.cat([model.transformer(part)[0] for part in distinct.split(256)])
        # A state belongs to the tokens up to it.
        prefixes = inputs[:, None] + 1
        prefixes = prefixes.expand(-1, inputs.shape[1], -1).tril().flatten(0, 1)
        kinds, kind = prefixes.unique(dim=0, return_inverse=True)
        states = hidden.new_empty(len(kinds), hidden.shape[2])
        states[kind] = hidden[places].flatten(0, 1)
        return cls(states, kind.view_as(targets), targets)


def _add_clipped(total: Tensor, head: Tensor, examples: Examples, batch: Tensor) -> None:
    """Add the records' gradients, Σ (softmax - one-hot) ⊗ state, each clipped to a norm of 1."""
    counts = examples.targets[batch] >= 0
    targets = examples.targets[batch].clamp(min=0)
    used, places = (examples.places[batch] * counts).unique(return_inverse=True)
    states = examples.states[used]
    chances = (states @ head.T).softmax(dim=1)
    own = states[places] * counts[..., None]

    if len(used) < len(batch):
        overlaps = (chances @ chances.T)[places[:, :, None], places[:, None]]
    else:
        overlaps = chances[places] @ chances[places].mT
    of_targets = chances[places[:, :, None], targets[:, None]]
    errors = overlaps - of_targets - of_targets.mT + (targets[:, :, None] == targets[:, None])
    norms = (errors * (own @ own.mT)).sum(dim=(1, 2)).clamp(min=1).sqrt()

    clipped = (own / norms[:, None, None]).flatten(0, 1)
    total.addmm_(chances.T, torch.zeros_like(states).index_add_(0, places.flatten(), clipped))
    total.index_add_(0, targets.flatten(), clipped, alpha=-1)


@torch.no_grad()
def train(
    head: Tensor, optimizer: Any, examples: Examples, sigma: float, rate: float, steps: int
) -> None:
    """Steps of ``optimizer`` on ``head`` [tokens, width], each with a noised sum of gradients."""
    size = max(1, _TOKENS_AT_ONCE // examples.targets.shape[1])
    head.grad = torch.empty_like(head)
    for _ in range(steps):
        head.grad.normal_(0, sigma)
        for batch in (torch.rand(len(examples.targets)) < rate).nonzero()[:, 0].split(size):
            _add_clipped(head.grad, head, examples, batch)
        optimizer.step()
    head.grad = None
