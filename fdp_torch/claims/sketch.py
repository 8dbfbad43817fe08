"""An accountant's curve in milliseconds, for grids of them. dp-accounting takes 30 times as long.

Each step's privacy loss is moved onto a grid in a way that can only weaken the claim, and the
steps are composed by a Fourier transform.
"""

import math

import numpy as np
from scipy import fft
from scipy.special import expit, ndtr

from fdp_torch.claims.accountant import LEAST_NOISE, AccountantClaim, History, rounded_phases
from fdp_torch.claims.base import Array, Lines

_MOST_PHASES = 24
_CELLS_PER_DEVIATION = 8
_MOST_CELLS, _MOST_RUN_CELLS = 20_000, 2**18
_LEAST_CELL, _WIDEST_RUN = 1e-7, 1e4
# A step's noise is followed this many standard deviations out. What lies beyond hides nothing.
_REACH = 8.0
# The mass that may wrap around at each end of the transform. It is taken off every risk.
_WRAPPED = 1e-12
_ORDERS = 2.0 ** np.arange(-5, 7)
_LOG_ODDS = np.linspace(0, 1, 513) ** 1.5
_MOST_LOG_ODDS = 15.0


def _loss_at(noise: float, sigma: float, rate: float) -> float:
    with np.errstate(divide="ignore"):
        return float(np.logaddexp(np.log1p(-rate), math.log(rate) + (noise - 0.5) / sigma**2))


def _step(sigma: float, rate: float, cell: float) -> tuple[int, Array]:
    """The first grid point, and the loss's probabilities from there on, with the record.

    The mass between two points is shared so that both worlds keep theirs. Merging the parts gives
    the step back, so the step is at least as private.
    """
    first = math.floor(_loss_at(-_REACH * sigma, sigma, rate) / cell)
    last = math.ceil(_loss_at(1 + _REACH * sigma, sigma, rate) / cell)
    loss = np.arange(first, last + 1) * cell
    with np.errstate(divide="ignore"):
        ratio = np.exp(loss) if rate == 1 else np.maximum(1 + np.expm1(loss) / rate, 0)
        noise = sigma**2 * np.log(ratio) + 0.5
    outside, sampled = (-np.diff(ndtr((mean - noise) / sigma)) for mean in (0, 1))
    inside = (1 - rate) * outside + rate * sampled
    upper = ((inside - outside * np.exp(loss[:-1])) / -math.expm1(-cell)).clip(0, inside)
    return first, np.r_[inside - upper, 0] + np.r_[0, upper]


def _log_moments(first: int, mass: Array, cell: float, orders: Array) -> Array:
    """Upper bounds [2, orders] on log E exp(±order · loss), which limit the tails of a sum."""
    loss = (first + np.arange(len(mass))) * cell
    with np.errstate(divide="ignore"):
        terms = np.log(mass) + np.stack([orders, -orders])[:, :, None] * loss
    top = terms.max(axis=2, keepdims=True)
    return top[:, :, 0] + np.log(np.exp((terms - top).clip(min=-60)).sum(axis=2))


def _composed(history: History, fineness: int = 1) -> tuple[Array, Array]:
    """The losses of the whole run, and their probabilities with the record."""
    phases = rounded_phases(history, _MOST_PHASES)
    # About the standard deviation of each phase's loss in one step.
    spreads = [min(rate * math.sqrt(math.expm1(sigma**-2)), 1 / sigma) for sigma, rate in phases]
    widest = max(_loss_at(1 + _REACH * sigma, sigma, rate) for sigma, rate in phases)
    wanted = min(min(spreads) / _CELLS_PER_DEVIATION, 0.05) / fineness
    cell = max(wanted, widest / _MOST_CELLS, _LEAST_CELL)
    while True:
        steps = [(*_step(sigma, rate, cell), count) for (sigma, rate), count in phases.items()]
        orders = _ORDERS / np.dot(np.maximum(spreads, cell) ** 2, list(phases.values())) ** 0.5
        moments = sum(n * _log_moments(first, mass, cell, orders) for first, mass, n in steps)
        high, low = ((moments - math.log(_WRAPPED)) / orders).min(axis=1)
        if high + low <= _MOST_RUN_CELLS * cell:
            break
        if high + low > _WIDEST_RUN:
            # No audit could reject so leaky a run. Without any mass, it promises nothing.
            return np.zeros(1), np.zeros(1)
        cell = 2 * (high + low) / _MOST_RUN_CELLS
    start = math.floor(-low / cell)
    size = fft.next_fast_len(max(2, math.ceil(high / cell) - start + 1), real=True)
    spectrum = np.ones(size // 2 + 1, dtype=complex)
    for first, mass, count in steps:
        wrapped = np.bincount((first + np.arange(len(mass))) % size, mass, size)
        spectrum *= fft.rfft(wrapped) ** count
    return (start + np.arange(size)) * cell, np.roll(fft.irfft(spectrum, size), -start)


def loss_in_both_worlds(history: History) -> tuple[Array, Array, Array]:
    """The run's losses in rising order, and their probabilities with the record and without."""
    # A claim may be a little weak, but these stand for the run itself.
    loss, inside = _composed(history, fineness=16)
    if not inside.any():
        # The run hides nothing.
        return np.array([0.0, 1.0]), np.array([0.0, 1.0]), np.array([1.0, 0.0])
    # The transform leaves a little rounding of either sign.
    inside = inside.clip(min=0)
    outside = inside * np.exp(-loss.clip(min=-_MOST_LOG_ODDS))
    # The rest are losses so low that they all but never occur with the record.
    outside[0] += max(0.0, 1 - outside.sum())
    return loss, inside, outside


class SketchedClaim(AccountantClaim):
    """A slightly weaker curve for the same history. Only its ε still comes from dp-accounting."""

    def _supporting_lines(self) -> Lines:
        if min(sigma for sigma, _, _ in self.history) < LEAST_NOISE:
            return Lines(np.empty(0), np.empty(0))
        loss, inside = _composed(self.history)
        log_odds = np.array([[-1], [1]]) * _LOG_ODDS * min(np.abs(loss).max(), _MOST_LOG_ODDS)
        # The best test for a weight guesses "in" where the loss reaches the weight's log-odds.
        cut, weight = np.searchsorted(loss, log_odds), expit(log_odds)
        outside = inside * np.exp(-loss.clip(min=-_MOST_LOG_ODDS))
        alpha = np.r_[outside[::-1].cumsum()[::-1], 0][cut]
        beta = np.r_[0, inside.cumsum()][cut]
        # The record may be added or removed, so the lower of the two mirrored risks counts.
        risk = (weight * alpha + (1 - weight) * beta).min(axis=0) - 10 * _WRAPPED
        return Lines(weight.ravel(), np.tile(risk.clip(min=0), 2))
