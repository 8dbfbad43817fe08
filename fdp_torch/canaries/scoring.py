"""Whole-run scores: one running number a canary."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import torch
from torch import Tensor

from fdp_torch.errors import InputError
from fdp_torch.storage.stateful import Stateful

Score = Literal["log_likelihood", "residual", "mean"]


@dataclass(frozen=True)
class StepScores:
    """One logical step at the canaries' coordinates, as ``on_step`` is given it.

    The tensors are [canaries], on the CPU. Scores are in units of the clipping norm.

    Attributes:
        step: counted from 1.
        released: the released sum of gradients.
        residual: the same, less the clipped sum of the real records.
        took_part: which canaries were in this step.
        member: which canaries may take part at all. It is the same at every step.
    """

    step: int
    released: Tensor
    residual: Tensor
    took_part: Tensor
    member: Tensor


class Scoreboard(Stateful):
    """Adds up one kind of score over the steps."""

    _saved = ("_total", "steps")

    def __init__(self, kind: Score, count: int) -> None:
        if kind not in get_args(Score):
            raise InputError(f"score must be one of {', '.join(get_args(Score))}, not {kind!r}")
        self._kind, self.steps = kind, 0
        self._total = torch.zeros(count, dtype=torch.float64, device="cpu")

    def add(self, scores: StepScores, *, noise_multiplier: float, rate: float) -> None:
        self.steps += 1
        if self._kind == "mean":
            self._total += scores.released
        elif self._kind == "residual":
            self._total += scores.residual
        else:
            # log(1 - q + q exp(·)), the step's log-likelihood ratio. Its sum is the optimal score.
            if_sampled = (scores.residual - 0.5) / max(noise_multiplier, 1e-3) ** 2 + math.log(rate)
            left_out = if_sampled.new_tensor(math.log1p(-rate) if rate < 1 else -math.inf)
            self._total += torch.logaddexp(if_sampled, left_out)

    def scores(self) -> Tensor:
        """The scores [canaries] so far."""
        return self._total / (1 if self._kind == "log_likelihood" else max(self.steps, 1))
