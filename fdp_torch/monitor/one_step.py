"""The one-step audit: each step gives fresh pairs against the unsampled Gaussian mechanism."""

import math
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray

from fdp_torch.claims import GaussianDP
from fdp_torch.claims.envelope import Envelope
from fdp_torch.monitor.wealth import Array, Wealth
from fdp_torch.sequential.bets import BINS, count_bins, place_bet, stake_prior, to_bins
from fdp_torch.storage.stateful import Stateful

_CPU = torch.device("cpu")
_PAIRS_BEFORE_BETTING = 16
# Older pairs fade from the histograms, so that the bets follow a schedule or a late fault.
_MEMORY = 5_000


@lru_cache(maxsize=4)
def _claim(noise_multiplier: float) -> Envelope:
    return Envelope([GaussianDP(1 / noise_multiplier)], _CPU)


class OneStepAudit(Stateful):
    """The betting test against μ = 1/σ, the only one of our tests whose claim may change."""

    _saved = ("evidence", "pairs", "_counts", "_waiting", "_least_sigma")

    def __init__(self, level: float) -> None:
        self.evidence = Wealth(level, 1, stake_prior(_CPU).tolist())
        self.pairs = 0
        self._counts = torch.zeros(2, BINS, dtype=torch.float64, device=_CPU)
        # The log-odds [2, pairs] that have not been bet on, and the least σ behind them.
        self._waiting, self._least_sigma = np.zeros((2, 0)), math.inf

    def collect(
        self,
        residual: Array,
        took_part: NDArray[np.bool_],
        sigma: float,
        generator: torch.Generator,
    ) -> None:
        """Pair each canary in the step with one that was not."""
        order = torch.randperm(len(took_part), generator=generator, device=_CPU).numpy()
        is_inside = took_part[order]
        inside, outside = order[is_inside], order[~is_inside]
        pairs = min(len(inside), len(outside))
        chosen = residual[np.array([inside[:pairs], outside[:pairs]])]
        self._waiting = np.concatenate([self._waiting, (chosen - 0.5) / sigma**2], axis=1)
        self._least_sigma = min(self._least_sigma, sigma)

    def bet(self) -> float | None:
        """Bet on the pairs since the last call. Returns the σ whose claim has fallen, if one has.

        They keep the claim of the least σ among their steps, if each keeps that of its own.
        """
        if not self._waiting.size:
            self._least_sigma = math.inf
            return None
        bins, sigma = to_bins(torch.from_numpy(self._waiting)), self._least_sigma
        self._waiting, self._least_sigma = np.zeros((2, 0)), math.inf
        skipped = max(0, _PAIRS_BEFORE_BETTING - self.pairs)
        self.pairs += bins.shape[1]
        self._counts += count_bins(bins[:, :skipped])
        if not (bins := bins[:, skipped:]).numel():
            return None
        bet = place_bet(self._counts[:1], self._counts[1:], _claim(sigma), bins.new_zeros(1))
        self._counts *= min(1.0, _MEMORY / float(self._counts[0].sum()))
        self._counts += count_bins(bins)
        growth = bet.growth(bins[:1], bins[1:]).log().sum(dim=2)
        return sigma if self.evidence.update(growth.numpy()) else None
