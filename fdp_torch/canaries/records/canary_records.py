"""Canary records, as a model gets them."""

from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from fdp_torch.canaries.records.tasks import IGNORED, Task

Kind = Literal["mislabelled", "random", "orthogonal", "optimised", "tokens", "sampled"]
Score = Literal["likelihood", "logit"]


@dataclass(frozen=True, eq=False)
class CanaryRecords:
    """Canaries of one kind, without padding.

    Attributes:
        inputs: [canaries, ...].
        targets: a class each [canaries]; or for a model with an output at each position, what that
            output is scored on [canaries, positions], which is -100 where it is not scored.
        score: "logit" if a target's own logit is scored, and not its likelihood.
    """

    task: Task
    kind: Kind
    inputs: Tensor
    targets: Tensor
    score: Score = "likelihood"

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, chosen: slice) -> "CanaryRecords":
        return replace(self, inputs=self.inputs[chosen], targets=self.targets[chosen])

    def up_to_last_scored(self) -> "CanaryRecords":
        """Sequences without their last tokens, on which no score of a causal model depends."""
        end = int((self.targets != IGNORED).any(dim=0).nonzero().max()) + 1
        return replace(self, inputs=self.inputs[:, :end], targets=self.targets[:, :end])

    def batches(self, tokens: int, entries: int, most: int) -> list["CanaryRecords"]:
        """Parts of at ``most`` so many canaries, ``tokens`` of text and ``entries`` of input."""
        size = min(most, entries // self.inputs[0].numel())
        if self.inputs.dim() == 2 and not self.inputs.is_floating_point():
            size = min(size, tokens // max(self.inputs.shape[1], self.targets[0].numel()))
        size = max(1, size)
        return [self[start : start + size] for start in range(0, len(self), size)]
