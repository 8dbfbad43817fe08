"""Batch sizes against Poisson sampling at the accounted rate."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Array, Wealth
from fdp_torch.results.findings import Departure, Finding, Statement

_ODDS = np.array([1.02, 1.05, 1.1, 1.2, 1.5, 2.0, 4.0])
# Events on the gap between two sizes, in standard deviations: too even, or too uneven.
_AT_MOST, _AT_LEAST = (0.0, 0.5), (2.0, 4.0)
_STAKES = np.array([0.4, 0.9])


@functools.lru_cache(maxsize=4)
def _rate_terms(rate: float) -> Array:
    """What each drawn record, and each expected one, adds [2, odds] to the log factors."""
    return np.array([np.log(_ODDS), -np.log1p(rate * (_ODDS - 1)) / max(rate, 1e-300)])


@functools.lru_cache(maxsize=1024)
def _gap_events(total: int, records: int) -> list[tuple[float, float, float]]:
    """For each event the least and the most gap in it, and its chance given the sizes' total."""
    sizes = np.arange(max(0, total - records), min(total, records) + 1)
    log_ways = -gammaln(sizes + 1) - gammaln(records - sizes + 1)
    chance = np.exp(log_ways + log_ways[::-1] - (log_ways + log_ways[::-1]).max())
    chance /= chance.sum()
    gaps = np.abs(2 * sizes - total)
    deviation = float(np.sqrt(chance @ gaps**2))
    ends = [(0.0, max(limit * deviation, total % 2)) for limit in _AT_MOST]
    ends += [(limit * deviation, np.inf) for limit in _AT_LEAST]
    return [(a, b, max(float(chance @ ((gaps >= a) & (gaps <= b))), 1e-300)) for a, b in ends]


def _gap_factors(first: int, second: int, records: int) -> Array:
    """Log factors [events × stakes] for two batch sizes, each a Binomial of ``records`` trials.

    Given their total, the first is hypergeometric at any rate. So a rate below the accounted
    one, which is safe, raises no alarm.
    """
    gap, events = abs(first - second), _gap_events(first + second, records)
    odds = np.array([[(least <= gap <= most) / chance] for least, most, chance in events])
    return np.log(1 - _STAKES + _STAKES * odds).ravel()


class BatchSizes(Check):
    """Each process samples its own share of the records, and is tested on its own."""

    name = "sampling"
    covers = spends = ("sampling_rate", "not_poisson")
    needs = ("sizes",)
    least_steps = 6
    _saved = ("_rate", "_shape", ("_held", "unpaired"))

    def __init__(self, run: Run) -> None:
        self._rate = Wealth(run.budget["sampling_rate"], run.processes, [1] * len(_ODDS), 2)
        self._shape = Wealth(run.budget["not_poisson"], run.processes, [2, 4, 1, 1, 1, 1, 1, 1])
        self._held: tuple[list[int], list[int], float] | None = None

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.sizes is not None
        sizes, trials, rate = (
            list(record.sizes.records),
            list(record.sizes.trials),
            record.sizes.rate,
        )
        if rate >= 1:
            return
        tally = np.array([(n, rate * tried) for n, tried in zip(sizes, trials, strict=True)])
        if self._rate.update(tally @ _rate_terms(rate), tally):
            (seen, expected), (kind, cause) = self._rate.strongest()[2], record.sizes.if_too_large
            yield Departure(
                kind,
                record.step,
                f"batches are {seen / expected:.2f} times as large as the accounted sampling rate "
                f"of {rate:.3g} gives: {cause}",
            )
        held, self._held = self._held, (sizes, trials, rate)
        if held is None or held[1:] != self._held[1:]:
            return
        pairs = list(zip(held[0], sizes, trials, strict=True))
        if any(max(first, second) > tried for first, second, tried in pairs):
            return
        self._held = None
        if self._shape.update(np.array([_gap_factors(*pair) for pair in pairs])):
            too_even = self._shape.strongest()[1] < len(_AT_MOST) * len(_STAKES)
            yield Departure(
                "not_poisson",
                record.step,
                f"batch sizes vary too {'little' if too_even else 'much'} for Poisson sampling, as "
                "with shuffled fixed-size batches; the accountant's amplification does not hold "
                "for those",
            )


class ProcessesAlike(Check):
    """Processes that toss the same coins draw batches of the same size, step after step."""

    name = "processes_alike"
    covers = spends = ("processes_alike",)
    needs = ("sizes",)
    least_steps = 6
    needs_processes = True
    _saved = ("_evidence", "_totals")

    def __init__(self, run: Run) -> None:
        self._evidence = Wealth(run.budget["processes_alike"], run.processes - 1, [1, 2])
        self._totals = [0] * (run.processes - 1)

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.sizes is not None
        sizes, trials = record.sizes.records, max(record.sizes.trials)
        factors = np.zeros((len(sizes) - 1, len(_STAKES)))
        for place, pair in enumerate(itertools.pairwise(sizes)):
            # Fixed-size batches are alike too, but for another reason. Shares that differ by a
            # record shift the odds by less than one part in their size.
            if sum(pair) != self._totals[place] and max(pair) <= trials:
                factors[place] = _gap_factors(*pair, trials)[: len(_STAKES)]
            self._totals[place] = sum(pair)
        if self._evidence.update(factors):
            rank = self._evidence.strongest()[0]
            yield Finding(
                "processes_alike",
                record.step,
                f"processes {rank} and {rank + 1} keep drawing batches of the same size, as when "
                "their samplers share a seed; records then join in pairs, and one gives the other "
                "away",
            )
