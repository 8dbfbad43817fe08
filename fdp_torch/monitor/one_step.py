"""The one-step audit: does a single step reveal more than its σ allows?

A canary that took part in a step adds 1 to its coordinate, under noise of deviation σ. So each step
gives fresh pairs of scores against the claim μ = 1/σ, with no sampling in between. Scores go in,
and the σ whose claim was rejected comes out.
"""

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
# A bet is valid whatever it was learnt from, so these two set only the test's power.
# The first pairs fill the histograms. Older ones fade, so that bets follow a late fault.
_PAIRS_BEFORE_BETTING = 16
_PAIRS_REMEMBERED = 5_000
# Fewer new pairs than this share of those in the histograms would hardly change the bet.
_SHARE_WORTH_A_BET = 0.1


@lru_cache(maxsize=4)
def _claim(noise_multiplier: float) -> Envelope:
    return Envelope([GaussianDP(1 / noise_multiplier)], _CPU)


class OneStepAudit(Stateful):
    """The betting test against μ = 1/σ, the only one of our tests whose claim may change.

    Attributes:
        wealth: what the bets have won. It rejects on reaching 1/level.
        pairs: how many pairs have been bet on or learnt from.
    """

    _saved = (("wealth", "evidence"), "pairs", "_counts", "_waiting", "_least_sigma")

    def __init__(self, level: float) -> None:
        self.wealth = Wealth(level, 1, stake_prior(_CPU).tolist())
        self.pairs = 0
        # The histograms of the log-odds of canaries that took part, and of those that did not.
        self._counts = torch.zeros(2, BINS, dtype=torch.float64, device=_CPU)
        # The log-odds [2, pairs] that have not been bet on, and the least σ behind them.
        self._waiting = np.zeros((2, 0))
        self._least_sigma = math.inf

    def collect(
        self,
        residual: Array,
        took_part: NDArray[np.bool_],
        sigma: float,
        generator: torch.Generator,
    ) -> None:
        """Pair each canary that took part in a step with a random one that did not.

        Args:
            residual: each canary's coordinate, less the real records' sum, in units of C.
        """
        order = torch.randperm(len(took_part), generator=generator, device=_CPU).numpy()
        is_inside = took_part[order]
        inside = order[is_inside]
        outside = order[~is_inside]
        pairs = min(len(inside), len(outside))
        chosen = residual[np.array([inside[:pairs], outside[:pairs]])]
        # Of N(1, σ²) against N(0, σ²).
        log_odds = (chosen - 0.5) / sigma**2
        self._waiting = np.concatenate([self._waiting, log_odds], axis=1)
        self._least_sigma = min(self._least_sigma, sigma)

    @property
    def has_many_waiting(self) -> bool:
        """Whether so many pairs wait that the next bet should learn from them."""
        remembered = min(self.pairs, _PAIRS_REMEMBERED)
        return self._waiting.shape[1] >= _SHARE_WORTH_A_BET * remembered

    def bet(self) -> float | None:
        """Bet on the pairs since the last call. Returns the σ whose claim has fallen, if one has.

        They keep the claim of the least σ among their steps, if each keeps that of its own.
        """
        waiting = self._waiting
        sigma = self._least_sigma
        self._waiting = np.zeros((2, 0))
        self._least_sigma = math.inf
        if not waiting.size:
            return None

        bins = to_bins(torch.from_numpy(waiting))
        only_learnt_from = max(0, _PAIRS_BEFORE_BETTING - self.pairs)
        self.pairs += bins.shape[1]
        self._counts += count_bins(bins[:, :only_learnt_from])
        bins = bins[:, only_learnt_from:]
        if not bins.numel():
            return None

        # The bet is placed before these pairs are counted, which is what makes it fair.
        bet = place_bet(self._counts[:1], self._counts[1:], _claim(sigma), bins.new_zeros(1))
        self._counts *= min(1.0, _PAIRS_REMEMBERED / float(self._counts[0].sum()))
        self._counts += count_bins(bins)
        log_growth = bet.growth(bins[:1], bins[1:]).log().sum(dim=2)
        return sigma if self.wealth.update(log_growth.numpy()) else None
