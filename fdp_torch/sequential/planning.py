"""How many pairs of scores a test needs, by simulating it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import ndtr
from torch import Tensor

from fdp_torch.claims import Claim
from fdp_torch.claims.accountant import LEAST_NOISE, loss_in_both_worlds
from fdp_torch.claims.base import Array
from fdp_torch.claims.envelope import Envelope
from fdp_torch.errors import InputError
from fdp_torch.sequential.apt import Apt
from fdp_torch.sequential.engine import Engine
from fdp_torch.sequential.method import Method

_TRIALS = 200
_MOST_PAIRS = 100_000
# A violation of this many standard deviations a pair takes some 10,000 pairs to find.
_LEAST_EFFECT = 0.04
_MOST_LEAK = 2.0**30


class Scores(Protocol):
    """What the mechanism truly gives."""

    # A margin under the claim that is no larger than this may be rounding.
    rounding: ClassVar[float]

    def error_rates(self) -> tuple[Array, Array]:
        """(α, β) of its threshold tests, each [thresholds]."""

    def draw(self, shape: tuple[int, int], generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """In-scores and out-scores, each of this shape."""

    def leakier(self, factor: float) -> "Scores":
        """The same mechanism, with its noise divided by ``factor``."""


@dataclass(frozen=True)
class NormalScores:
    """N(μ, 1) against N(0, 1)."""

    mu: float
    rounding: ClassVar[float] = 1e-7

    def error_rates(self) -> tuple[Array, Array]:
        cut = np.linspace(-6, 6, 2001)
        return ndtr(-cut - self.mu / 2), ndtr(cut - self.mu / 2)

    def draw(self, shape: tuple[int, int], generator: torch.Generator) -> tuple[Tensor, Tensor]:
        noise = torch.randn((2, *shape), generator=generator, dtype=torch.float32, device="cpu")
        return noise[0] + self.mu, noise[1]

    def leakier(self, factor: float) -> "NormalScores":
        return NormalScores(self.mu * factor)

    def __str__(self) -> str:
        return f"μ = {self.mu:g}"


@dataclass(frozen=True)
class TrainingScores:
    """A monitor's scores after a DP-SGD run. They are its privacy loss, and need not be normal."""

    sigma: float
    rate: float
    steps: int
    rounding: ClassVar[float] = 1e-4

    @cached_property
    def _distribution(self) -> tuple[Array, Array, Array]:
        """The scores, and the chance of each or a lower one, with the record and without it."""
        loss, inside, outside = loss_in_both_worlds(((self.sigma, self.rate, self.steps),))
        return loss, inside.cumsum().clip(max=1), outside.cumsum().clip(max=1)

    def error_rates(self) -> tuple[Array, Array]:
        _, inside, outside = self._distribution
        return 1 - outside, inside

    def draw(self, shape: tuple[int, int], generator: torch.Generator) -> tuple[Tensor, Tensor]:
        loss, inside, outside = self._distribution
        chance = torch.rand((2, *shape), generator=generator, dtype=torch.float64, device="cpu")
        in_scores = np.interp(chance[0].numpy(), inside, loss)
        out_scores = np.interp(chance[1].numpy(), outside, loss)
        return torch.from_numpy(in_scores), torch.from_numpy(out_scores)

    def leakier(self, factor: float) -> "TrainingScores":
        return TrainingScores(max(self.sigma / factor, LEAST_NOISE), self.rate, self.steps)

    def __str__(self) -> str:
        return f"σ = {self.sigma:g} for {self.steps:,} steps at a rate of {self.rate:g}"


@dataclass(frozen=True)
class PairsNeeded:
    """The pairs that give the wanted power, and those that suffice half of the time."""

    pairs: int
    median: int
    extrapolated: bool


def _effect(envelope: Envelope, scores: Scores) -> float:
    """The best threshold's margin under the claim, in standard deviations of one pair."""
    alpha, beta = (torch.from_numpy(rates)[None] for rates in scores.error_rates())
    weight, risk = envelope.nearest_line(alpha.new_zeros(1, dtype=torch.long), alpha, beta)
    variance = weight**2 * alpha * (1 - alpha) + (1 - weight) ** 2 * beta * (1 - beta)
    # The floor keeps rounding in the far tails from passing for a violation.
    return float(((risk - torch.lerp(beta, alpha, weight)) / (variance + 1e-10).sqrt()).max())


def _quick_to_refute(envelope: Envelope, scores: Scores) -> Scores:
    """``scores`` with just so much less noise that the audits can be simulated."""
    most = 2.0
    while most < _MOST_LEAK and _effect(envelope, scores.leakier(most)) < _LEAST_EFFECT:
        most *= 2
    if most >= _MOST_LEAK:
        raise InputError(f"{scores} shows in too few scores for any number of them to be planned")
    factor = brentq(lambda x: _effect(envelope, scores.leakier(x)) - _LEAST_EFFECT, 1, most)
    return scores.leakier(factor)


def pairs_needed(
    scores: Scores,
    claim: Claim,
    method: Method,
    *,
    significance: float,
    power: float,
    generator: torch.Generator,
) -> PairsNeeded:
    """Simulate audits of ``claim`` on ``scores``, until the share ``power`` has rejected it."""
    envelope = Envelope([claim], torch.device("cpu"))
    effect = _effect(envelope, scores)
    if effect <= scores.rounding:
        raise InputError(f"{scores} does not violate {claim}, so no number of canaries is enough")
    simulated = scores
    scale = 1.0
    if effect < _LEAST_EFFECT:
        simulated = _quick_to_refute(envelope, scores)
        scale = (_LEAST_EFFECT / effect) ** 2

    engine = Engine(method, [claim], significance=significance, rows=_TRIALS)
    rank = math.ceil(max(power, 0.5) * _TRIALS)
    while int(engine.violated.sum()) < rank:
        if engine.pairs >= _MOST_PAIRS:
            advice = "; Betting() may need fewer" if isinstance(method, Apt) else ""
            raise InputError(
                f"this method needs more than {round(_MOST_PAIRS * scale):,} pairs to find that "
                f"{scores} violates {claim}{advice}"
            )
        engine.feed(*simulated.draw((len(engine.live_rows), engine.pairs_to_refit), generator))
    stops = engine.samples_used[:, 0].sort().values
    pairs, median = (round(scale * int(stops[math.ceil(p * _TRIALS) - 1])) for p in (power, 0.5))
    return PairsNeeded(pairs, median, extrapolated=scale > 1)
