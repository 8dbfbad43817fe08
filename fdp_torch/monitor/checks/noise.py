"""The check of the noise's mean and scale, tensor by tensor, and of its freedom from the data.

It reads the noise and the gradients of each full read, and bets against centred, independent noise
of at least σC. It yields ``noise_depends_on_data``, ``noise_mean``, ``noise_scale`` or ``no_noise``
once a bet has won more than its share of the error budget allows.

A *full read* is a step of which a large sample of entries was copied. A *bet* multiplies a wealth
by a likelihood ratio, and alarms when that wealth reaches 1 over its share of the budget.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from fdp_torch.mechanism.tensor_noise import effective_scale, stands_out
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.budget import nth_share
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Array, Wealth, ZeroMean
from fdp_torch.results.findings import Departure, Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Code, Gap

# The smaller scales that are bet on, in units of σC. Any choice keeps the level. Each shortfall is
# about half the one before, so that a true scale lies near one of them.
_SCALES = np.array([0.01, 0.2, 0.5, 0.7, 0.82, 0.9, 0.95, 0.98, 0.992])
# Where noise is correlated over steps, its fresh part comes from a fit to k earlier steps on n
# entries. That leaves a cosine of √(k/n) with earlier noise: this much for k = 10 and n = 4,096.
_FIT_ERROR = 0.05
# Less noise than this share of σC is float32's own rounding of a sum, and is called none.
_NO_NOISE = 1e-6
# More noise than accounted gets a note if it is 1% more, beyond this many standard errors. By
# chance that happens once in 10⁹ steps.
_NOTABLE_EXCESS = 1.01
_EXCESS_ERRORS = 6
# Noise that is set by tensor is also added up over windows of so many steps, for a late fault.
_WINDOW = 16
# The two stretches of steps that are added up.
_SINCE_START = 0
_SINCE_WINDOW = 1
# The vectors whose products `_moments` takes, by row.
_NOISE = 0
_CLIPPED = 1
_PLAIN = 2
_ONES = 3
_GRADIENTS = slice(_CLIPPED, _ONES)
# A pass needs so many noise values that half the noise would have been caught with this chance.
# That is about 65. Held from both sides by test_a_pass_needs_values_enough_to_catch_half_the_noise.
_PLAIN_SHORTFALL = 0.5
_LEAST_POWER = 0.99
# A message gives a smaller ratio as a fraction too.
_SMALL_RATIO = 0.1


class _Moments(NamedTuple):
    """Each tensor's sums over its entries, for the noise n.

    It is held against three vectors v: the clipped sum and the plain gradient, each without its
    mean, and the vector of ones.

    Attributes:
        counts: the entries [tensors]; 0 for a frozen tensor.
        squares: Σn² [tensors].
        products: Σnv [3, tensors].
        other_squares: Σv² [3, tensors].
    """

    counts: Array
    squares: Array
    products: Array
    other_squares: Array


def _moments(record: StepRecord) -> _Moments:
    assert record.noise is not None
    vectors = np.zeros((4, len(record.noise)))
    vectors[_CLIPPED] = record.from_records
    if record.unclipped is not None:
        vectors[_PLAIN] = record.unclipped
    vectors[_ONES] = 1
    parts: Sequence[slice | Indices] = record.coordinates.parts
    if record.fresh_noise is None:
        vectors[_NOISE] = record.noise
    else:
        # Earlier noise has shaped the gradient, so only the fresh part is free of it.
        places, fresh = record.fresh_noise
        vectors[_NOISE, places] = fresh
        in_order = np.sort(places)
        parts = np.split(in_order, np.searchsorted(in_order, record.coordinates.edges[1:-1]))

    by_tensor = (vectors[:, part] for part in parts)
    # The product of each vector with each [4, 4, tensors].
    grams = np.array([each @ each.T for each in by_tensor]).T
    entries = grams[_ONES, _ONES]
    products = grams[_NOISE, _CLIPPED:]
    other_squares = np.array([grams[_CLIPPED, _CLIPPED], grams[_PLAIN, _PLAIN], entries])
    # The gradients lose their means, or noise that is merely off centre would seem to follow them.
    totals = grams[_ONES, _GRADIENTS]
    # A single entry would have nothing left.
    means = totals / np.maximum(entries, 1) * (entries > 1)
    products[:2] -= means * grams[_ONES, _NOISE]
    other_squares[:2] -= means * totals
    return _Moments(entries * record.present, grams[_NOISE, _NOISE], products, other_squares)


def _alignments(moments: _Moments, tolerance: float) -> Array:
    """√count times the noise's cosine with each vector [3, tensors], less the ``tolerance``.

    For a vector that is fixed before the noise is drawn, that is sub-Gaussian at any scale.
    """
    cosines = moments.products / np.sqrt(moments.squares * moments.other_squares)
    cosines[~np.isfinite(cosines)] = 0
    beyond = np.maximum(np.minimum(np.abs(cosines), 1) - tolerance, 0)
    alignments: Array = np.copysign(beyond, cosines) * np.sqrt(moments.counts)
    return alignments


@functools.cache
def _scale_bets(least: float) -> Array:
    """What turns a Σn² and a count into log-likelihood ratios [2, scales].

    They are those of each of `_SCALES` against the ``least`` scale that counts as correct.
    """
    scales = np.minimum(_SCALES, least)
    return np.array([(least**-2 - scales**-2) / 2, np.log(least / scales)])


def _values_needed(level: float) -> int:
    """The fewest noise values on which the bet on `_PLAIN_SHORTFALL` wins with `_LEAST_POWER`."""
    # That bet has its share of the scales, and of the starting steps.
    goal = math.log(len(_SCALES) / level / nth_share(1))
    variance = _PLAIN_SHORTFALL**2
    # Each value wins about 0.3 nats, so ten for each nat are more than enough.
    counts = np.arange(1, 10 * goal + 100)
    # If the bet is right, it wins n·log(1/s) - (1 - s²)·χ²/2 on n values of the scale s.
    squares = chdtri(counts, 1 - _LEAST_POWER)
    wins = -counts * math.log(_PLAIN_SHORTFALL) - (1 - variance) * squares / 2
    return int(counts[np.argmax(wins >= goal)])


class NoiseMoments(Check):
    """Tests that the noise is centred, at least σC wide, and unrelated to the gradient."""

    name = "noise"
    # It vouches for these kinds of fault, and uses the share of the error budget of each.
    covers = spends = ("noise_scale", "noise_mean", "noise_depends_on_data")
    needs = ("noise", "has_separate_noise")
    takes_spot_checks = False
    _saved = ("_overall", "_by_tensor", "_mean", "_data", "_excess", "_since")

    def __init__(self, run: Run) -> None:
        # Half of the share is for all tensors together, and half for single ones.
        self._level = run.budget["noise_scale"] / 2
        evenly = [1] * len(_SCALES)
        self._overall = Wealth(self._level, 1, evenly, tallies=2)
        self._by_tensor = Wealth(self._level, run.tensors, evenly, tallies=2)
        self._mean = ZeroMean(run.budget["noise_mean"], run.tensors)
        self._data = ZeroMean(run.budget["noise_depends_on_data"], 2 * run.tensors)
        # A tally is a Σn², in units of σC, and its count. This one is of all tensors and steps.
        self._excess = np.zeros(2)
        # Each tensor's tally since the start, and since its window began [2, tensors, 2].
        self._since = np.zeros((2, run.tensors, 2))

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        moments = _moments(record)
        is_independent = record.fresh_noise is None
        tolerance = record.noise_tolerance if is_independent else _FIT_ERROR
        alignments = _alignments(moments, tolerance)

        place = self._data.observe(alignments[:2].ravel())
        if place is not None:
            yield _follows_gradient(record, place)
        tensor = self._mean.observe(alignments[2])
        if tensor is not None:
            yield _off_centre(record, tensor, moments)
        if is_independent:
            tallies = np.array([moments.squares / record.scale**2, moments.counts]).T
            yield from self._check_scale(tallies, record)

    def lacking_data(self) -> Iterator[Untested]:
        _, seen = self._excess
        needed = _values_needed(self._level)
        # None are counted of noise that is correlated, which is measured in another way.
        if 0 < seen < needed:
            text = (
                f"{seen:.0f} noise values were seen, and it takes {needed} to tell whether half of "
                "the noise is missing; watch more steps"
            )
            for kind in self.covers:
                yield Untested(kind, Gap.failed(text, Code.NO_POWER))

    def _check_scale(self, tallies: Array, record: StepRecord) -> Iterator[Statement]:
        """Bet on this step's ``tallies`` [tensors, 2]."""
        bets = _scale_bets(1 - record.noise_tolerance)
        pooled = tallies.sum(axis=0, keepdims=True)
        self._excess += pooled[0]
        is_short_overall = self._overall.update(pooled @ bets, pooled)
        is_short_somewhere = self._by_tensor.update(tallies @ bets, tallies)
        if record.tensor_norms is not None:
            self._add_to_windows(tallies, record.step)
            if not self._is_short_for_own_norms(record, is_short_overall):
                return
        if is_short_overall or is_short_somewhere:
            # The shortfall is even if no tensor's noise differs from that of the others.
            is_even = is_short_overall and not stands_out(*tallies.T)
            yield self._name_shortfall(record, is_even=is_even)

        if record.count is not None:
            # The accounted σ is that of the count and the gradient together.
            return
        squares, count = self._excess
        excess = np.sqrt(squares / count)
        if excess > _NOTABLE_EXCESS + _EXCESS_ERRORS / np.sqrt(2 * count):
            yield Remark(
                "excess_noise",
                f"the noise is {excess:.2f} times what the accountant was told. "
                "That costs accuracy, not privacy.",
            )

    def _add_to_windows(self, tallies: Array, step: int) -> None:
        if step % _WINDOW == 1:
            self._since[_SINCE_WINDOW] = 0
        if self._since.shape[1] != len(tallies):
            self._since = np.zeros((2, *tallies.shape))
        self._since += tallies

    def _is_short_for_own_norms(self, record: StepRecord, is_short_overall: bool) -> bool:
        """Tensors with norms of their own may share the noise out, if μ² = Σ Cₗ²/sₗ² is kept."""
        least = 1 - record.noise_tolerance
        norms = record.tensor_norms
        is_even = is_short_overall and not stands_out(*self._since[_SINCE_START].T)
        if is_even and self._effective_scale(norms) < least:
            return True
        level = self._level * nth_share(record.step) / len(self._since)
        upper_limits = (
            effective_scale(each[:, 0], each[:, 1], norms, level) for each in self._since
        )
        return any(limit < least for limit in upper_limits)

    def _effective_scale(self, norms: Array | None) -> float:
        squares, counts = self._since[_SINCE_START].T
        return effective_scale(squares, counts, norms)

    def _name_shortfall(self, record: StepRecord, *, is_even: bool) -> Finding:
        """The noise is too small: on all tensors alike if ``is_even``, and else on some."""
        if record.tensor_norms is not None and not is_even:
            message = (
                "with each tensor's noise set against its own clipping norm, the noise is "
                f"{self._effective_scale(record.tensor_norms):.2f} of what the accountant was told"
            )
            return Departure("noise_scale", record.step, message)

        wealth = self._overall if is_even else self._by_tensor
        tensor, _, (squares, count) = wealth.strongest()
        ratio = math.sqrt(squares / count)
        if ratio < _NO_NOISE:
            where = "any parameter" if is_even else record.names[tensor]
            return Finding("no_noise", record.step, f"no noise is added to {where}")
        subject = "noise" if is_even else f"noise on {record.names[tensor]}"
        message = f"{subject} is {_in_words(ratio)} of what the accountant was told"
        return Departure("noise_scale", record.step, message)


def _in_words(ratio: float) -> str:
    """A small ratio is also given as a fraction, in which a user may know the batch size."""
    if ratio >= _SMALL_RATIO:
        return f"{ratio:.2f}"
    return f"{ratio:.2g} (1/{1 / ratio:.0f})"


def _follows_gradient(record: StepRecord, place: int) -> Finding:
    """``place`` counts the tensors twice: for the clipped sum, then for the plain gradient."""
    which, tensor = divmod(place, len(record.names))
    gradient = ("clipped", "unclipped")[which]
    message = (
        f"what the noising stage adds to {record.names[tensor]} follows the {gradient} gradient, "
        "so it is not noise alone"
    )
    return Finding("noise_depends_on_data", record.step, message)


def _off_centre(record: StepRecord, tensor: int, moments: _Moments) -> Finding:
    mean = moments.products[2, tensor] / moments.counts[tensor]
    message = (
        f"the noise on {record.names[tensor]} is not centred: its mean is "
        f"{mean / record.scale:.2g} of its accounted standard deviation"
    )
    return Finding("noise_mean", record.step, message)
