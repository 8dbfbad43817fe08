"""The check that each record is drawn at no more than the accounted rate, whatever its past.

It reads the indices of every batch that the sampler draws. Before each, it forms groups of records
from the earlier ones, and bets that a group is drawn too often. Under Poisson sampling no such bet
can win. It yields ``unequal_rates``, or ``not_poisson`` if records take turns.

A bet multiplies a `Wealth` by the likelihood ratio of higher odds against the accounted ones. A
correct run grows it to 1/level with a chance of at most that level.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from fdp_torch.accounting.participation import distinct, look_binomial
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.record import Draws, StepRecord
from fdp_torch.monitor.wealth import Array, Wealth
from fdp_torch.results.findings import Departure, Finding, Statement

# The bets are that a group's odds of being drawn are so many times the accounted ones. Any choice
# of odds or groups keeps the level, and these range from a slight fault to a gross one.
ODDS = np.array([1.1, 1.3, 2.0, 5.0, 30.0])
# The first groups are the records whose count is so many standard deviations above the expected.
_FAVOURED = (0.0, 1.5, 3.0)
# Then come the records of the last batch, and those whose count is no more than expected.
_LATEST = len(_FAVOURED)
_NEGLECTED = _LATEST + 1
_GROUPS = _NEGLECTED + 1


@functools.lru_cache(maxsize=1024)
def _bets(rate: float) -> Array:
    """What each drawn record, and each member of a group, adds [2, odds] to the log factors."""
    return np.array([np.log(ODDS), -np.log1p(rate * (ODDS - 1))])


def group_factors(tallies: Array, rate: float) -> Array:
    """Log factors [groups, odds] for bets that the groups are drawn more often than at ``rate``.

    Their mean is at most 1 if the groups were chosen before the draw, and each record joins by a
    coin of its own with a chance of at most ``rate``.

    Args:
        tallies: for each group, how many of it were drawn, and its size [groups, 2].
        rate: the accounted chance.
    """
    return tallies @ _bets(rate)


class _DrawCounts:
    """How often each record has been drawn so far.

    Attributes:
        counts: that number, for each record.
        latest: the records of the last batch.
        expected: the mean count.
        batches: how many batches were counted.
    """

    def __init__(self, counts: NDArray[np.int32]) -> None:
        self.counts = counts
        self.latest: set[int] = set()
        self.expected = 0.0
        self.batches = 0
        # How many records have each count, so that a draw costs no pass over the data set.
        self._histogram = np.bincount(counts)

    def add(self, batch: Indices) -> Array:
        """Count a ``batch`` of distinct records, and give the tallies of the groups before it."""
        counts = self.counts[batch]
        drawn_with = np.bincount(counts, minlength=len(self._histogram))
        records = batch.tolist()

        # How many of the drawn records, and of all, have a count up to each limit [limits, 2].
        limits = [int(self.expected + z * math.sqrt(self.expected)) for z in _FAVOURED]
        cumulative = np.array([drawn_with, self._histogram]).cumsum(axis=1)
        up_to_limit = cumulative.take(limits, axis=1, mode="clip").T
        tallies = np.empty((_GROUPS, 2))
        tallies[:_LATEST] = cumulative[:, -1] - up_to_limit
        tallies[_LATEST] = len(self.latest.intersection(records)), len(self.latest)
        tallies[_NEGLECTED] = up_to_limit[0]

        if drawn_with[-1]:
            self._histogram = np.append(self._histogram, 0)
            drawn_with = np.append(drawn_with, 0)
        self._histogram -= drawn_with
        self._histogram[1:] += drawn_with[:-1]
        self.counts[batch] = counts + 1
        self.latest = set(records)
        self.expected += len(batch) / len(self.counts)
        self.batches += 1
        return tallies


def _no_draws(records: int) -> _DrawCounts:
    return _DrawCounts(np.zeros(records, dtype=np.int32))


class RecordRates(Check):
    """Bets that a record's past tells whether it is drawn next, which under Poisson it cannot."""

    name = "record_rates"
    covers = spends = ("unequal_rates",)
    needs = ("draws",)
    least_steps = 10
    _saved = (("_wealth", "evidence"),)

    def __init__(self, run: Run) -> None:
        level = run.budget["unequal_rates"] / run.processes
        self._wealth = Wealth(level, _GROUPS, [1] * len(ODDS), tallies=2)
        self._drawn = _no_draws(0)
        self._population = 0

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        draws = record.draws
        assert draws is not None
        if len(self._drawn.counts) != draws.records:
            self._drawn = _no_draws(draws.records)
        self._population = draws.population or draws.records
        for batch in draws.batches:
            if self._bet(distinct(batch), record.accounted_rate, draws):
                yield self._name_cause(record)

    def _bet(self, batch: Indices, accounted_rate: float, draws: Draws) -> bool:
        tallies = self._drawn.add(batch)
        if draws.population not in (None, draws.records):
            # A process never sees the others' records, so it cannot tell which are neglected.
            tallies[_NEGLECTED] = 0
        # A batch that is too large all over is for the check of batch sizes to name.
        rate = min(1.0, max(accounted_rate, draws.share(batch)))
        return self._wealth.update(group_factors(tallies, rate), tallies)

    def _name_cause(self, record: StepRecord) -> Finding:
        group, _, (drawn, members) = self._wealth.strongest()
        rate = f"at a rate of {drawn / members:.3g}, where {record.accounted_rate:.3g} is accounted"
        if group == _NEGLECTED:
            return Departure(
                "not_poisson",
                record.step,
                "batches vary too little for Poisson sampling: records that have not had their "
                f"turn are drawn {rate}, as with shuffled batches; the accountant's "
                "amplification does not hold for those",
            )
        if group == _LATEST:
            who = "the records of one batch are drawn again in the next"
        else:
            who = f"some records, such as number {self._drawn.counts.argmax()}, are drawn"
        message = f"{who} {rate}, as with a weighted or a reseeded sampler"
        return Departure("unequal_rates", record.step, message)

    def saved_state(self) -> dict[str, Any]:
        """Who was drawn is private, so the counts are left out once they look like Poisson's.

        A resumed run then counts anew, and its bets stay valid.
        """
        drawn = self._drawn
        memory = None
        if drawn.batches and not look_binomial(drawn.counts, drawn.batches, self._population):
            counts = torch.from_numpy(drawn.counts.copy())
            latest = torch.tensor(sorted(drawn.latest), device="cpu")
            memory = (counts, latest, drawn.expected, drawn.batches, self._population)
        return super().saved_state() | {"memory": memory}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if state["memory"] is None:
            self._drawn = _no_draws(0)
            return
        counts, latest, expected, batches, self._population = state["memory"]
        self._drawn = _DrawCounts(counts.cpu().numpy().copy())
        self._drawn.latest = set(latest.tolist())
        self._drawn.expected = expected
        self._drawn.batches = batches
