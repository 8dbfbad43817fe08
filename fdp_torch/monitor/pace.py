"""Decides when a step must be read in full.

After 40 clean steps, most steps copy only a few coordinates from the device: the canaries and the
first entries of each tensor. That is a *spot check*. Each spot check's record goes in here, and is
screened for noise that is too small, too large, off centre, missing, or in line with the gradient.
Out come whether the next step may be a spot check too, and whether this one goes to all checks.

A *full read* copies a large sample. A *thorough* step is a full read at which the costly checks run
too, about once in a *period* of `PERIOD` steps. A *set-up* lasts while the same tensors train.
"""

from typing import NamedTuple

import numpy as np

from fdp_torch.monitor.coordinates import PERIOD
from fdp_torch.monitor.record import OPENING, StepRecord, is_thorough
from fdp_torch.monitor.wealth import Array
from fdp_torch.storage.stateful import Stateful

# Surprises are in nats. Correct noise exceeds one of s with a chance below 2·exp(-s), by Chernoff's
# bound. This one has a chance of 3e-5 for each statistic, and costs only a period of full reads.
_ODD = 11.0
# This one has a chance of 6e-20. Even with thousands of tensors, that is once in 10¹⁵ steps.
_ALARMING = 45.0

# Float32 leaves an entry unnoised with a chance below 1e-5 while the sum is within 100 σC. Among
# 4,096 entries two are then odd, at 1e-3, and more than eight have a chance below 1e-18.
_MOST_UNNOISED_BY_CHANCE = 1
_MOST_UNNOISED_EVER = 8
# Float32's machine epsilon is 1.2e-7, and float16's is 1e-3. The latter rounds some noise away.
_FULL_PRECISION = 1e-6
# A generator gives an exact 0 now and then, which must not be infinitely surprising.
_LEAST_VARIANCE = 1e-12


class _Surprise(NamedTuple):
    """By tensor: that of noise which could leak, and that of a wrong scale in either direction."""

    harmful: Array
    scale: Array


def _surprise(sums: Array, tolerance: float) -> _Surprise:
    """How surprising each tensor's noise is [..., tensors].

    Args:
        sums: the count, Σn², Σn, Σnc and Σc² [..., 5, tensors] of the noise n, in units of σC, and
            the clipped sum c.
        tolerance: by how much the noise's standard deviation may be off through rounding.
    """
    count, squares, total, product, clipped_squares = sums.swapaxes(0, -2)
    variance = squares / count + _LEAST_VARIANCE
    # A variance is off by twice the share that its standard deviation is.
    is_off = np.abs(variance - 1) > 2 * tolerance
    # Chernoff's exponents: for the variance, and z²/2 for the mean and for the cosine with c.
    scale = count * (variance - 1 - np.log(variance)) / 2 * is_off
    off_centre = total**2 / squares / 2
    aligned = product**2 * count / clipped_squares / squares / 2
    too_small = scale * (variance < 1)
    return _Surprise(harmful=np.fmax(np.fmax(off_centre, aligned), too_small), scale=scale)


class Pace(Stateful):
    """Chooses from earlier steps alone, so that every test keeps its level."""

    _saved = ("_full_until", "_recent", "_is_alarmed")

    def __init__(self) -> None:
        self._full_until = 0
        self._is_alarmed = False
        # The sums of `_surprise` over this period's spot checks, which show a slighter fault.
        self._recent = np.zeros((5, 0))

    def allows_spot_check(self, step: int, setup: int) -> bool:
        """Whether ``step`` may be one, in the set-up that began at step ``setup``."""
        if self._is_alarmed or step < setup + OPENING or step <= self._full_until:
            return False
        # A thorough step is compared with the one before it.
        return not (is_thorough(step, setup) or is_thorough(step + 1, setup))

    def read_on_in_full(self, step: int) -> None:
        """Allow no spot check for a period after ``step``."""
        self._full_until = step + PERIOD

    def is_alarming(self, record: StepRecord) -> bool:
        """Whether chance cannot explain this spot check. Every later step is then read in full."""
        if record.noise is None or record.clipped is None:
            self.read_on_in_full(record.step)
            return False
        noise = record.noise / record.scale
        sums = _sums(noise, record.clipped, record)
        if record.step % PERIOD == 1 or self._recent.shape != sums.shape:
            self._recent = sums
        else:
            self._recent = self._recent + sums

        surprise = _surprise(np.array([sums, self._recent]), record.noise_tolerance)
        unnoised = sums[0].sum() - np.count_nonzero(noise)
        # The optimizer was given something other than a multiple of the noised sum.
        is_post_processed = record.applied is not None and record.actual_divisor is None
        is_odd = (np.fmax(surprise.harmful, surprise.scale) > _ODD).any()
        if is_odd or is_post_processed or unnoised > _MOST_UNNOISED_BY_CHANCE:
            self.read_on_in_full(record.step)
            self._recent = np.zeros((5, 0))
            lacks_noise = unnoised > _MOST_UNNOISED_EVER and record.precision < _FULL_PRECISION
            of_this_step = surprise.harmful[0]
            self._is_alarmed = bool(lacks_noise or (of_this_step > _ALARMING).any())
        return self._is_alarmed


def _sums(noise: Array, clipped: Array, record: StepRecord) -> Array:
    """One step's sums [5, tensors] for `_surprise`. Those of frozen tensors are 0."""
    coordinates = record.coordinates
    terms = np.array([noise * noise, noise, noise * clipped, clipped * clipped])
    sums: Array = np.vstack([coordinates.counts, coordinates.total_by_tensor(terms)])
    return sums * record.present
