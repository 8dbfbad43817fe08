"""Bets against a claim: payoffs whose mean is at most 0 whenever the claim holds.

Each threshold on the log-odds is a test, and each supporting line of the claim promises that its
weighted error is at least the line's risk. A bet adds up these shortfalls with weights that are
not negative. Everything here that looks at past data affects power alone.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from fdp_torch.claims.envelope import Envelope

BINS = 64
# Bins are even in asinh(log-odds / _KNEE): fine near 0 for small μ, and reaching to ±12.
_KNEE = 0.25
_BINS_PER_UNIT = BINS / 2 / math.asinh(12 / _KNEE)
# torch's asinh is slow, so bins are looked up in even cells, each narrower than any bin.
_CELLS_PER_UNIT = 64
_CELLS = 24 * _CELLS_PER_UNIT

# Each stake is the best one if a pair's payoff has this mean, in standard deviations.
_STAKES = (0.005, 0.015, 0.035, 0.07, 0.14, 0.3, 0.7)
# Their shares of the first wealth. Any shares keep the level.
_PRIOR = (0.5, 1.0, 2.0, 3.0, 3.0, 2.5, 1.5)
# The most of its wealth that a stake can lose on one pair. Ville's inequality needs it under 1.
_MOST_AT_RISK = 0.8
# Thresholds within this many standard errors of the best share the bet; the others fade out.
# So a smooth violation is bet on along the whole curve, and a local one where it is.
_BAND = 2.0
# Error rates that add up to 1 within this rounding are no better than a guess.
_ROUNDING = 1e-9
# The worth of a threshold that is not bet on: so low that its share comes out as 0.
_USELESS = -1e9
# A bet whose worst loss is below this is empty, and gets no stake.
_LEAST_LOSS = 1e-100


def _edges(device: torch.device) -> Tensor:
    """The log-odds [BINS - 1] between the bins."""
    steps = torch.arange(1 - BINS // 2, BINS // 2, dtype=torch.float64, device=device)
    return _KNEE * torch.sinh(steps / _BINS_PER_UNIT)


@lru_cache
@torch.inference_mode(False)
def _bin_table(device: torch.device) -> Tensor:
    """For each cell a number that, plus the way through the cell, rounds down to the bin."""
    edges = _edges(torch.device("cpu")) * _CELLS_PER_UNIT + _CELLS / 2
    starts = torch.arange(_CELLS + 1, dtype=torch.float64, device="cpu")
    below = torch.searchsorted(edges, starts, right=True)
    to_next = torch.cat([edges, edges.new_tensor([math.inf])])[below] - starts
    return (below + (1 - to_next).clamp(min=0)).to(device)


def to_bins(log_odds: Tensor) -> Tensor:
    """The bin of each estimated log-odds. Threshold k guesses "in" for the bins above k."""
    position = (log_odds.double() * _CELLS_PER_UNIT).add_(_CELLS / 2).clamp_(0, _CELLS)
    cell = position.nan_to_num_(_CELLS / 2).long()
    start = _bin_table(log_odds.device).index_select(0, cell.flatten())
    return position.frac_().add_(start.view(cell.shape)).long()


def count_bins(bins: Tensor, sizes: Tensor | None = None) -> Tensor:
    """Histograms [rows, BINS] of bins [rows, n], each of which counts ``sizes`` [n] times."""
    sizes = torch.ones((), dtype=torch.float64, device=bins.device) if sizes is None else sizes
    return sizes.new_zeros(len(bins), BINS).scatter_add_(1, bins, sizes.expand_as(bins))


def stake_prior(device: torch.device) -> Tensor:
    """Each stake's share [stakes] of the initial wealth of 1."""
    prior = torch.tensor(_PRIOR, dtype=torch.float64, device=device)
    return prior / prior.sum()


@dataclass(frozen=True)
class Bet:
    """A pair pays ``gain_in[its in bin] + gain_out[its out bin]``, both [audits, BINS]."""

    gain_in: Tensor
    gain_out: Tensor
    stakes: Tensor

    def of(self, audits: Tensor) -> "Bet":
        return Bet(self.gain_in[audits], self.gain_out[audits], self.stakes[audits])

    def most_growth(self) -> Tensor:
        """The largest factors [audits, stakes] that any pair could bring."""
        return 1 + self.stakes * (self.gain_in[:, -1:] + self.gain_out[:, :1])

    def growth(self, in_bins: Tensor, out_bins: Tensor) -> Tensor:
        """The positive factors [audits, stakes, pairs] on the wealth, for bins [audits, pairs]."""
        payoff = self.gain_in.gather(1, in_bins) + self.gain_out.gather(1, out_bins)
        return (self.stakes[:, :, None] * payoff[:, None]).add_(1)


@lru_cache
@torch.inference_mode(False)
def _spans(device: torch.device) -> Tensor:
    """The range of probabilities [BINS - 1] that each threshold stands for."""
    middles = torch.arange(BINS, dtype=torch.float64, device=device) + 0.5 - BINS / 2
    return (_KNEE * torch.sinh(middles / _BINS_PER_UNIT)).sigmoid().diff()


def place_bet(in_counts: Tensor, out_counts: Tensor, envelope: Envelope, claim: Tensor) -> Bet:
    """The bet that past histograms [audits, BINS] suggest against claim indices [audits]."""
    pairs = in_counts.sum(dim=1, keepdim=True)
    beta = in_counts.cumsum(dim=1)[:, :-1] / pairs
    alpha = (1 - out_counts.cumsum(dim=1)[:, :-1] / pairs).clamp_(min=0)
    weight, risk = envelope.nearest_line(claim, alpha, beta)
    margin = risk - torch.lerp(beta, alpha, weight)
    variance = weight**2 * (alpha * (1 - alpha) + 0.5 / pairs)
    variance += (1 - weight) ** 2 * (beta * (1 - beta) + 0.5 / pairs)
    promise = margin * (pairs / variance).sqrt()

    # A threshold beyond all past data wins nothing, yet would deepen the worst case.
    useful = (alpha + beta < 1 - _ROUNDING) & (risk > 0)
    promise = promise.masked_fill(~useful, _USELESS)
    best = promise.amax(dim=1, keepdim=True)
    share = _spans(alpha.device) * useful * torch.exp((promise - best + _BAND).clamp(max=0))

    start = torch.zeros_like(pairs)
    missed = torch.cat([(share * (1 - weight)).flip(1).cumsum(dim=1).flip(1), start], dim=1)
    gain_in = (share * risk).sum(dim=1, keepdim=True) - missed
    gain_out = -torch.cat([start, (share * weight).cumsum(dim=1)], dim=1)

    def spread(gain: Tensor, counts: Tensor) -> Tensor:
        centred = gain - (gain * counts).sum(dim=1, keepdim=True) / pairs
        return (centred.square() * counts).sum(dim=1, keepdim=True) / pairs

    deviation = (spread(gain_in, in_counts) + spread(gain_out, out_counts)).sqrt()
    worst = -(gain_in[:, :1] + gain_out[:, -1:])
    wanted = torch.tensor(_STAKES, dtype=alpha.dtype, device=alpha.device) / deviation
    stakes = torch.minimum(wanted, _MOST_AT_RISK / worst)
    return Bet(gain_in, gain_out, torch.where(worst > _LEAST_LOSS, stakes, 0))
