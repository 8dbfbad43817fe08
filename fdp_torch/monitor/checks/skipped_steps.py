"""The check that the batches which a loop passes over do not differ from those that it uses.

It reads which batches the sampler drew, and which of them went into updates. One test bets that the
skipped ones keep holding the same records. The other ranks all batches by their largest record.
Either yields ``skipped_step``. Batches that are skipped for no reason that shows get a warning.
"""

from collections.abc import Iterator

import numpy as np
from scipy.stats import hypergeom

from fdp_torch.monitor.abilities import Abilities, Records
from fdp_torch.monitor.budget import nth_share
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.checks.record_rates import ODDS, group_factors
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.neighbours.survey import magnitude
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Wealth
from fdp_torch.results.findings import Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Gap

# The groups that are bet on: records that were in at least so many skipped batches, and no other.
_TIMES_SKIPPED = np.array([1, 2, 3])
# So many records are read from the data set to rank the batches. That bounds the cost.
_MOST_LOOKUPS = 4_096
# A single skipped batch, such as one that a loop drew only to look at, gets no warning.
_LEAST_SKIPPED = 2


class _Suspects:
    """Counts how often each record has been in a skipped batch, until it is in one that is used."""

    def __init__(self, records: int) -> None:
        self.records = records
        self._times: dict[int, int] = {}
        self._was_used = np.zeros(records, dtype=np.bool_)

    def groups(self, batch: Indices) -> tuple[Indices, Indices]:
        """For each group of `_TIMES_SKIPPED`: how many of it the ``batch`` holds, and its size."""
        in_batch = np.array([self._times.get(index, 0) for index in batch.tolist()])
        of_all = np.array(list(self._times.values()))
        least = _TIMES_SKIPPED[:, None]
        return (in_batch >= least).sum(axis=1), (of_all >= least).sum(axis=1)

    def note_skipped(self, batch: Indices) -> None:
        for index in batch[~self._was_used[batch]].tolist():
            self._times[index] = self._times.get(index, 0) + 1

    def note_used(self, batch: Indices) -> None:
        self._was_used[batch] = True
        if self._times:
            for index in batch.tolist():
                self._times.pop(index, None)

    def most_skipped(self) -> tuple[int, int]:
        """That record's index, and its count."""
        return max(self._times.items(), key=lambda entry: entry[1])


class _Ranking:
    """Ranks batches by their largest record. If skipping ignores that, any order is as likely."""

    def __init__(self) -> None:
        self._lookups = 0
        # For each batch, its largest magnitude and whether it was skipped.
        self._batches: list[tuple[float, bool]] = []

    def add(self, batch: Indices, data: Records, *, is_skipped: bool) -> bool:
        """Rank one more batch, and say whether there was still room for it."""
        if self._lookups > _MOST_LOOKUPS:
            return False
        self._lookups += len(batch)
        largest = max(map(magnitude, data.fetch(batch.tolist())), default=0.0)
        self._batches.append((largest, is_skipped))
        return True

    def p_value(self) -> float:
        """Fisher's test on the top ranks, so that a few batches that were mistaken do no harm."""
        # In a tie the batch that was used comes first, which errs toward no finding.
        ranked = sorted(self._batches, key=lambda entry: (-entry[0], entry[1]))
        is_skipped = [flag for _, flag in ranked]
        skipped = sum(is_skipped)
        skipped_on_top = sum(is_skipped[:skipped])
        return float(hypergeom.sf(skipped_on_top - 1, len(ranked), skipped, skipped))


class SkippedSteps(Check):
    """A missing step gives away the record that caused it, whatever the noise."""

    name = "skipped_steps"
    covers = spends = ("skipped_step",)
    needs = ("draws", "dataset")
    least_steps = 10
    probes = True
    # Indices and magnitudes are private. A resumed run gathers them anew.
    _saved = (("_wealth", "evidence"), "_skipped")

    def __init__(self, run: Run) -> None:
        # Each process makes both tests.
        self._level = run.budget["skipped_step"] / run.processes / 2
        self._wealth = Wealth(self._level, len(_TIMES_SKIPPED), [1] * len(ODDS))
        self._skipped = 0
        self._suspects = _Suspects(0)
        self._ranking = _Ranking()

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        draws = record.draws
        data = abilities.dataset
        assert draws is not None
        assert data is not None
        if self._suspects.records != len(data):
            self._suspects = _Suspects(len(data))

        for batch in draws.skipped:
            self._skipped += 1
            records = np.unique(batch)
            rate = min(1.0, max(record.accounted_rate, draws.share(records)))
            by_records = self._bet_on_records(records, rate)
            message = self._test_ranks(batch, data) or by_records
            if message:
                yield Finding("skipped_step", record.step, message)
        for batch in draws.used:
            self._suspects.note_used(batch)
            # No record is looked up for a loop that skips nothing.
            if self._skipped:
                self._ranking.add(batch, data, is_skipped=False)

        if self._skipped >= _LEAST_SKIPPED:
            yield Remark(
                "skipped_batches",
                "the loop passes over some batches that it has drawn. If it does so because of "
                "what they hold, such as a large loss or no record at all, that is a leak.",
                warning=True,
            )
            gap = Gap.undecided("batches are skipped, and no record was tied to that")
            yield Untested("skipped_step", gap)

    def _bet_on_records(self, batch: Indices, rate: float) -> str | None:
        drawn, members = self._suspects.groups(batch)
        self._suspects.note_skipped(batch)
        tallies = np.array([drawn, members], dtype=np.float64).T
        if not self._wealth.update(group_factors(tallies, rate)):
            return None
        index, times = self._suspects.most_skipped()
        return (
            f"whether a batch is skipped depends on its records: number {index} was in {times} "
            "skipped batches and in no other"
        )

    def _test_ranks(self, batch: Indices, data: Records) -> str | None:
        if not self._ranking.add(batch, data, is_skipped=True):
            return None
        if self._ranking.p_value() > self._level * nth_share(self._skipped):
            return None
        return (
            "batches are skipped when they hold an extreme or non-finite record; the missing step "
            "gives that record away"
        )
