"""The one-step audit: each step gives fresh pairs against the unsampled Gaussian mechanism."""

from functools import lru_cache

import torch
from torch import Tensor

from fdp_torch.claims import GaussianDP
from fdp_torch.claims.envelope import Envelope
from fdp_torch.monitor.evidence import Evidence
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

    _saved = ("evidence", "pairs", "_counts")

    def __init__(self, level: float) -> None:
        self.evidence = Evidence(level, 1, stake_prior(_CPU).tolist())
        self.pairs = 0
        self._counts = torch.zeros(2, BINS, dtype=torch.float64, device=_CPU)

    def observe(
        self, residual: Tensor, took_part: Tensor, sigma: float, generator: torch.Generator
    ) -> bool:
        """Pair each canary in the step with one that was not, and say whether the claim fell."""
        order = torch.randperm(len(took_part), generator=generator, device=_CPU)
        inside, outside = order[took_part[order]], order[~took_part[order]]
        pairs = min(len(inside), len(outside))
        chosen = residual[torch.stack([inside[:pairs], outside[:pairs]])]
        bins = to_bins((chosen - 0.5) / sigma**2)
        skipped = max(0, _PAIRS_BEFORE_BETTING - self.pairs)
        self.pairs += pairs
        self._counts += count_bins(bins[:, :skipped])
        if pairs <= skipped:
            return False
        bins = bins[:, skipped:]
        bet = place_bet(self._counts[:1], self._counts[1:], _claim(sigma), bins.new_zeros(1))
        self._counts *= min(1.0, _MEMORY / float(self._counts[0].sum()))
        self._counts += count_bins(bins)
        return self.evidence.update(bet.growth(bins[:1], bins[1:]).log().sum(dim=2).numpy())
