"""The paper's toy DP-SGD, whose trade-off curve has a closed form.

It estimates the mean of ten records, all 0 or with a single 1. Each step draws five of them and
sets θ ← θ - ρ (mean(θ - x) + N(0, σ²)), with ρ = σ = 0.2. So the last θ is a normal, shifted by
a fixed amount for each step that drew the 1, which a step does with probability one half.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import expit, logsumexp, ndtr, ndtri

from fdp_torch.claims import Claim
from fdp_torch.claims.base import Array, Lines
from fdp_torch.errors import InputError, require_count
from fdp_torch.studies.sampling import Pairs, Simulated, normal

_RATE = 0.2
_NOISE = 0.2
_BATCH = 5
# The curve is a sum over all subsets of the steps.
_MOST_STEPS = 14


def _checked_steps(option: str, steps: int) -> None:
    if require_count(option, steps) > _MOST_STEPS:
        raise InputError(
            f"{option} must be at most {_MOST_STEPS}, because the exact curve has 2^steps terms"
        )


def _shifts(steps: int) -> Array:
    """The shift [2^steps] of the last θ for each subset of steps, in standard deviations."""
    decay = (1 - _RATE) ** np.arange(steps)
    drawn = np.arange(2**steps)[:, None] >> np.arange(steps) & 1
    return drawn @ decay / (_BATCH * _NOISE * np.linalg.norm(decay))


@dataclass(frozen=True)
class ToyDpSgdClaim(Claim):
    """The exact curve of `ToyDpSgd` after this many steps (the paper's τ).

    >>> round(float(ToyDpSgdClaim(10)(0.1)), 6)
    0.476814
    """

    steps: int

    def __post_init__(self) -> None:
        _checked_steps("claim.steps", self.steps)

    def _missed(self, cut: Array) -> Array:
        # One shift at a time would be slow, and all at once too large.
        shifts = _shifts(self.steps)
        parts = np.array_split(shifts, max(1, cut.size * len(shifts) // 2**22))
        sums = [ndtr(cut[..., None] - part).sum(axis=-1) for part in parts]
        return np.sum(sums, axis=0) / len(shifts)

    def _curve(self, alpha: Array) -> Array:
        return self._missed(-ndtri(alpha))

    def _supporting_lines(self) -> Lines:
        # The likelihood ratio rises with θ, so a cut is optimal and the ratio there is the slope.
        cut = np.linspace(-5, 7, 1025)
        shifts = _shifts(self.steps)
        log_ratio = [logsumexp(shifts * (at - shifts / 2), b=1 / len(shifts)) for at in cut]
        weight = expit(log_ratio)
        return Lines(weight, weight * ndtr(-cut) + (1 - weight) * self._missed(cut))

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "toy_dpsgd", "steps": self.steps}

    def __str__(self) -> str:
        return f"toy DP-SGD curve with τ = {self.steps}"


@dataclass(frozen=True, kw_only=True)
class ToyDpSgd(Simulated):
    """The last θ, in standard deviations of its noise."""

    steps: int = 10
    name = "toy_dpsgd"

    def __post_init__(self) -> None:
        _checked_steps("mechanism.steps", self.steps)

    @cached_property
    def _table(self) -> torch.Tensor:
        return torch.from_numpy(_shifts(self.steps))

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Pairs:
        subset = torch.randint(2**self.steps, shape, generator=generator, device=generator.device)
        shift = self._table.to(generator.device)[subset]
        return normal(shape, generator).add_(shift), normal(shape, generator)

    def own_claim(self) -> Claim:
        return ToyDpSgdClaim(self.steps)

    def to_dict(self) -> dict[str, Any]:
        return {"name": self.name, "steps": self.steps}
