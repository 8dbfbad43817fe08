"""Canary records, as a model gets them."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from fdp_torch.canaries.records.tasks import IGNORED, Task

Kind = Literal[
    "orthogonal", "random", "optimised", "tokens", "sampled", "mislabelled", "held_out", "own"
]
Score = Literal["likelihood", "logit", "whitened"]

# The kinds that are read from the user's records, and not made up.
EXISTING_KINDS = ("mislabelled", "held_out", "own")


@dataclass(frozen=True, eq=False)
class CanaryRecords:
    """Canaries of one kind, without the padding and the further fields of a record.

    Attributes:
        inputs: [canaries, ...].
        targets: a class each [canaries]; or for a model with an output at each position, what that
            output is scored on [canaries, positions], which is -100 where it is not scored.
        score: the default one. "logit" is that of a target alone, and "whitened" takes all of a
            classifier's logits.
        lengths: of texts that differ in length [canaries]. ``inputs`` then has zeros after each.
        token_types: of real pairs of texts, the ``token_type_ids`` in the shape of ``inputs``.
    """

    task: Task
    kind: Kind
    inputs: Tensor
    targets: Tensor
    score: Score = "likelihood"
    lengths: Tensor | None = None
    token_types: Tensor | None = None

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, chosen: slice | Tensor) -> "CanaryRecords":
        return replace(
            self,
            inputs=self.inputs[chosen],
            targets=self.targets[chosen],
            lengths=None if self.lengths is None else self.lengths[chosen],
            token_types=None if self.token_types is None else self.token_types[chosen],
        )

    @property
    def is_made_up(self) -> bool:
        return self.kind not in EXISTING_KINDS

    def _cut(self, length: int) -> "CanaryRecords":
        """Texts up to this ``length``, which they all have or exceed."""
        is_aligned = self.task in ("causal_lm", "token_classification")
        return replace(
            self,
            inputs=self.inputs[:, :length],
            targets=self.targets[:, :length] if is_aligned else self.targets,
            lengths=None,
            token_types=None if self.token_types is None else self.token_types[:, :length],
        )

    def by_length(self) -> list[tuple[Tensor, "CanaryRecords"]]:
        """Groups of one length, each with its positions, since a model is given no mask."""
        if self.lengths is None:
            return [(torch.arange(len(self), device="cpu"), self)]
        found = []
        for length in self.lengths.unique().tolist():
            positions = (self.lengths == length).nonzero()[:, 0]
            found.append((positions, self[positions]._cut(length)))
        return found

    def unpadded(self, canary: int) -> tuple[Tensor, Tensor]:
        """One canary's input and targets."""
        _, alone = self[canary : canary + 1].by_length()[0]
        targets = alone.targets[0]
        return alone.inputs[0], targets[targets != IGNORED] if self.task == "seq2seq" else targets

    def up_to_last_scored(self) -> "CanaryRecords":
        """Sequences without their last tokens, on which no score of a causal model depends."""
        end = int((self.targets != IGNORED).any(dim=0).nonzero().max()) + 1
        return replace(self, inputs=self.inputs[:, :end], targets=self.targets[:, :end])

    def batches(self, tokens: int, entries: int, most: int) -> list["CanaryRecords"]:
        """Parts of at ``most`` so many canaries, ``tokens`` of text and ``entries`` of input."""
        size = min(most, entries // max(self.inputs[0].numel(), 1))
        if self.inputs.dim() == 2 and not self.inputs.is_floating_point():
            size = min(size, tokens // max(self.inputs.shape[1], self.targets[0].numel()))
        size = max(1, size)
        return [self[start : start + size] for start in range(0, len(self), size)]
