"""Whole-run scores: one running number a canary."""

import math
from dataclasses import dataclass
from functools import lru_cache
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


@lru_cache(maxsize=4)
def _left_out(rate: float) -> Tensor:
    """The log of the chance that a canary is not in a step."""
    log_chance = math.log1p(-rate) if rate < 1 else -math.inf
    return torch.tensor(log_chance, dtype=torch.float64, device="cpu")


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
            variance = max(noise_multiplier, 1e-3) ** 2
            # On so few numbers, NumPy's operators cost far less than torch's.
            if_sampled = (scores.residual.numpy() - 0.5) / variance + math.log(rate)
            self._total += torch.logaddexp(torch.from_numpy(if_sampled), _left_out(rate))

    def scores(self) -> Tensor:
        """The scores [canaries] so far."""
        return self._total / (1 if self._kind == "log_likelihood" else max(self.steps, 1))
