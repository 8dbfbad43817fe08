"""Batch sizes against Poisson sampling at the accounted rate.

Each step's sizes go in, and departures from Poisson sampling come out. Both checks bet against a
correct run, with factors whose mean is at most 1 there. So the constants below decide only how
soon a fault is found, and none can raise the chance of a false alarm.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.record import Sizes, StepRecord
from fdp_torch.monitor.wealth import Array, Wealth
from fdp_torch.results.findings import Departure, Finding, Statement

# The factors by which a record's odds of being drawn may be too high.
_ODDS = np.array([1.02, 1.05, 1.1, 1.2, 1.5, 2.0, 4.0])
# Bets on the gap between two sizes, in its standard deviations. Sizes that vary too little have a
# gap of at most one of the first, and those that vary too much one of at least one of the second.
_SMALL_GAPS = (0.0, 0.5)
_LARGE_GAPS = (2.0, 4.0)
# The shares of its wealth that a bet risks.
_STAKES = np.array([0.4, 0.9])
# The weight of each gap at each stake. Most goes to equal sizes, which are the usual fault.
_PRIOR_OF_GAPS = (2, 4, 1, 1, 1, 1, 1, 1)
_PRIOR_OF_EQUAL_SIZES = (1, 2)
# Equal sizes pay about tenfold at a few dozen records, so under three pairs could raise no alarm.
_LEAST_STEPS = 6
# Keeps the odds of an impossible event finite.
_LEAST_CHANCE = 1e-300


class _GapEvent(NamedTuple):
    """That two sizes differ by ``least`` to ``most``, and its chance given their total."""

    least: float
    most: float
    chance: float


@functools.lru_cache(maxsize=4)
def _rate_terms(rate: float) -> Array:
    """What each drawn record, and each expected one, adds [2, odds] to the log factors."""
    per_expected = -np.log1p(rate * (_ODDS - 1)) / max(rate, np.finfo(float).tiny)
    return np.array([np.log(_ODDS), per_expected])


@functools.lru_cache(maxsize=1024)
def _gap_events(total: int, records: int) -> list[_GapEvent]:
    """The events of `_SMALL_GAPS` and `_LARGE_GAPS`, for two sizes with this ``total``."""
    sizes = np.arange(max(0, total - records), min(total, records) + 1)
    log_ways = -gammaln(sizes + 1) - gammaln(records - sizes + 1)
    log_chances = log_ways + log_ways[::-1]
    chances = np.exp(log_chances - log_chances.max())
    chances /= chances.sum()
    gaps = np.abs(2 * sizes - total)
    deviation = math.sqrt(chances @ gaps**2)
    # An odd total leaves a gap of at least 1.
    ranges = [(0.0, max(limit * deviation, total % 2)) for limit in _SMALL_GAPS]
    ranges += [(limit * deviation, math.inf) for limit in _LARGE_GAPS]
    events = []
    for least, most in ranges:
        chance = float(chances @ ((gaps >= least) & (gaps <= most)))
        events.append(_GapEvent(least, most, max(chance, _LEAST_CHANCE)))
    return events


def _gap_factors(first: int, second: int, records: int) -> Array:
    """Log factors [events × stakes] for two batch sizes, each a Binomial of ``records`` trials.

    Given their total, the first is hypergeometric at any rate. So a rate below the accounted
    one, which is safe, raises no alarm.
    """
    gap = abs(first - second)
    events = _gap_events(first + second, records)
    odds = np.array([[(event.least <= gap <= event.most) / event.chance] for event in events])
    return np.log(1 - _STAKES + _STAKES * odds).ravel()


class BatchSizes(Check):
    """Bets that batches are too large, and that their sizes vary too little or too much.

    Each process samples its own share of the records, and is tested on its own.
    """

    name = "sampling"
    covers = spends = ("sampling_rate", "not_poisson")
    needs = ("sizes",)
    least_steps = _LEAST_STEPS
    _saved = (("_too_large", "rate"), ("_misshapen", "shape"), "_unpaired")

    def __init__(self, run: Run) -> None:
        prior = [1] * len(_ODDS)
        self._too_large = Wealth(run.budget["sampling_rate"], run.processes, prior, tallies=2)
        self._misshapen = Wealth(run.budget["not_poisson"], run.processes, _PRIOR_OF_GAPS)
        # The sizes, trials and rate of a step that waits for the next, to make a pair with it.
        self._unpaired: tuple[list[int], list[int], float] | None = None

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.sizes is not None
        if record.sizes.rate < 1:
            yield from self._examine_rate(record.sizes, record.step)
            yield from self._examine_variation(record.sizes, record.step)

    def _examine_rate(self, sizes: Sizes, step: int) -> Iterator[Departure]:
        by_process = zip(sizes.records, sizes.trials, strict=True)
        drawn_and_expected = np.array([(size, sizes.rate * trials) for size, trials in by_process])
        factors = drawn_and_expected @ _rate_terms(sizes.rate)
        if self._too_large.update(factors, drawn_and_expected):
            _, _, (drawn, expected) = self._too_large.strongest()
            kind, cause = sizes.if_too_large
            yield Departure(
                kind,
                step,
                f"batches are {drawn / expected:.2f} times as large as the accounted sampling rate "
                f"of {sizes.rate:.3g} gives: {cause}",
            )

    def _examine_variation(self, sizes: Sizes, step: int) -> Iterator[Departure]:
        earlier = self._unpaired
        self._unpaired = (list(sizes.records), list(sizes.trials), sizes.rate)
        if earlier is None or earlier[1:] != self._unpaired[1:]:
            return
        pairs = list(zip(earlier[0], sizes.records, sizes.trials, strict=True))
        if any(max(first, second) > trials for first, second, trials in pairs):
            return
        self._unpaired = None
        if self._misshapen.update(np.array([_gap_factors(*pair) for pair in pairs])):
            _, bet, _ = self._misshapen.strongest()
            amount = "little" if bet < len(_SMALL_GAPS) * len(_STAKES) else "much"
            yield Departure(
                "not_poisson",
                step,
                f"batch sizes vary too {amount} for Poisson sampling, as with shuffled fixed-size "
                "batches; the accountant's amplification does not hold for those",
            )


class ProcessesAlike(Check):
    """Processes that toss the same coins draw batches of the same size, step after step."""

    name = "processes_alike"
    covers = spends = ("processes_alike",)
    needs = ("sizes",)
    least_steps = _LEAST_STEPS
    needs_processes = True
    _saved = (("_wealth", "evidence"), "_totals")

    def __init__(self, run: Run) -> None:
        pairs = run.processes - 1
        self._wealth = Wealth(run.budget["processes_alike"], pairs, _PRIOR_OF_EQUAL_SIZES)
        # The two sizes together of each process and the next, at the step before.
        self._totals = [0] * pairs

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.sizes is not None
        sizes = record.sizes.records
        # Shares that differ by a record shift the odds by less than one part in their size.
        trials = max(record.sizes.trials)
        factors = np.zeros((len(sizes) - 1, len(_STAKES)))
        for rank, pair in enumerate(itertools.pairwise(sizes)):
            # Fixed-size batches are alike too, but for another reason, and keep their total.
            if sum(pair) != self._totals[rank] and max(pair) <= trials:
                factors[rank] = _gap_factors(*pair, trials)[: len(_STAKES)]
            self._totals[rank] = sum(pair)
        if self._wealth.update(factors):
            rank, _, _ = self._wealth.strongest()
            yield Finding(
                "processes_alike",
                record.step,
                f"processes {rank} and {rank + 1} keep drawing batches of the same size, as when "
                "their samplers share a seed; records then join in pairs, and one gives the other "
                "away",
            )
