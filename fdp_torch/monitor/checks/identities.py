"""Which records were drawn: each at no more than the accounted rate, and once in an update."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from fdp_torch.accounting.participation import distinct, look_binomial
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.record import Draws, StepRecord
from fdp_torch.monitor.wealth import Array, Wealth
from fdp_torch.results.findings import Departure, Finding, Remark, Statement

ODDS = np.array([1.1, 1.3, 2.0, 5.0, 30.0])
_LOG_ODDS = np.log(ODDS)
# Records whose count so far is this many standard deviations above the expected are favourites.
_FAVOURED = (0.0, 1.5, 3.0)
_LATEST, _NEGLECTED = len(_FAVOURED), len(_FAVOURED) + 1


def group_factors(drawn: Array, members: Array, rate: float) -> Array:
    """Log factors [groups, odds] for so many ``drawn`` of groups with so many ``members``.

    Their mean is at most 1 if the groups were chosen before the draw, and each record joins by a
    coin of its own with a chance of at most ``rate``.
    """
    return drawn[:, None] * _LOG_ODDS - members[:, None] * np.log1p(rate * (ODDS - 1))


class RecordRates(Check):
    """Bets that a record's past tells whether it is drawn next, which under Poisson it cannot."""

    name = "record_rates"
    covers = spends = ("unequal_rates",)
    needs = ("draws",)
    least_steps = 10
    _saved = ("_evidence",)

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._evidence = Wealth(run.budget["unequal_rates"] / run.processes, 5, [1] * 5, 2)
        self._counts = np.zeros(0, dtype=np.int32)
        self._latest: set[int] = set()
        self._expected = 0.0
        self._batches = 0
        self._population = 0
        # How many records have each count, so that a draw costs no pass over the data set.
        self._histogram: Indices | None = None

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        draws = record.draws
        assert draws is not None
        records = draws.records
        if len(self._counts) != records:
            self._counts, self._expected = np.zeros(records, dtype=np.int32), 0.0
            self._latest, self._histogram = set(), None
            self._batches = 0
        self._population = draws.population or records
        for batch in draws.batches:
            # A batch that is too large all over is for the check of batch sizes to name.
            batch = distinct(batch)
            if self._observe(
                batch, min(1.0, max(record.accounted_rate, draws.share(batch))), draws
            ):
                yield self._name_cause(record)
            self._expected += len(batch) / records
            self._batches += 1

    def saved_state(self) -> dict[str, Any]:
        """Who was drawn is private, so the counts are left out once they look like Poisson's.

        A resumed run then counts anew, and its bets stay valid.
        """
        memory = None
        if self._batches and not look_binomial(self._counts, self._batches, self._population):
            counts = torch.from_numpy(self._counts.copy())
            latest = torch.tensor(sorted(self._latest), device="cpu")
            memory = (counts, latest, self._expected, self._batches, self._population)
        return super().saved_state() | {"memory": memory}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._counts = np.zeros(0, dtype=np.int32)
        self._histogram = None
        self._batches = 0
        if state["memory"] is not None:
            counts, latest, self._expected, self._batches, self._population = state["memory"]
            self._counts = counts.cpu().numpy().copy()
            self._latest = set(latest.tolist())

    def _observe(self, batch: Indices, rate: float, draws: Draws) -> bool:
        if self._histogram is None:
            self._histogram = np.bincount(self._counts)
        counts, histogram = self._counts[batch], self._histogram
        moved = np.bincount(counts, minlength=len(histogram))
        # How many of the drawn records, and of all, have a count up to each limit.
        limits = [int(self._expected + z * self._expected**0.5) for z in _FAVOURED]
        below = np.array([moved, histogram]).cumsum(axis=1).take(limits, axis=1, mode="clip")
        drawn = batch.tolist()
        tally = np.empty((_NEGLECTED + 1, 2))
        tally[:_LATEST] = (len(drawn), draws.records) - below.T
        tally[_LATEST] = len(self._latest.intersection(drawn)), len(self._latest)
        # A process never sees the others' records, so it cannot tell which are neglected.
        tally[_NEGLECTED] = below[:, 0] if draws.population in (None, draws.records) else 0
        if moved[-1]:
            histogram = self._histogram = np.append(histogram, 0)
        histogram[: len(moved)] -= moved
        histogram[1 : len(moved) + 1] += moved[: len(histogram) - 1]
        self._counts[batch], self._latest = counts + 1, set(drawn)
        return self._evidence.update(group_factors(tally[:, 0], tally[:, 1], rate), tally)

    def _name_cause(self, record: StepRecord) -> Finding:
        group, _, (drawn, members) = self._evidence.strongest()
        rates = (
            f"at a rate of {drawn / members:.3g}, where {record.accounted_rate:.3g} is accounted"
        )
        if group == _NEGLECTED:
            return Departure(
                "not_poisson",
                record.step,
                "batches vary too little for Poisson sampling: records that have not had their "
                f"turn are drawn {rates}, as with shuffled batches; the accountant's "
                "amplification does not hold for those",
            )
        who = (
            "the records of one batch are drawn again in the next"
            if group == _LATEST
            else f"some records, such as number {self._counts.argmax()}, are drawn"
        )
        cause = "as with a weighted or a reseeded sampler"
        return Departure("unequal_rates", record.step, f"{who} {rates}, {cause}")


class Replicas(Check):
    """Processes that the DP optimizer knows nothing of, and that train on the same records."""

    name = "replicas"
    needs = ("replicas",)

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        if record.replicas is not None and record.replicas > 1:
            yield Finding(
                "repeated_record",
                record.step,
                f"{record.replicas} processes each sample the whole data set and then merge their "
                f"gradients, so a record has {record.replicas} chances to be in an update where "
                "one is accounted",
                remedy="Wrap the model in DDP before make_private, so that Opacus gives each "
                "process a share of the records.",
            )


class RepeatedRecords(Check):
    """A record that is in an update twice moves its sum by up to twice the clipping norm."""

    name = "repeated_records"
    covers = ("repeated_record",)
    needs = ("draws",)
    least_steps = 6

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        draws, step = record.draws, record.step
        assert draws is not None
        # Every record equally often is a way to make augmented copies, which may be averaged.
        repeating = (batch for batch in draws.batches if len(distinct(batch)) < len(batch))
        if any(len(set(np.unique(batch, return_counts=True)[1])) > 1 for batch in repeating):
            yield Departure(
                "not_poisson",
                step,
                "the sampler draws with replacement, so a record can count twice in one batch; "
                "the accountant assumes Poisson sampling",
            )
        elif any(len(distinct(batch)) < len(batch) for batch in draws.used):
            message = "each record of a batch is in it twice or more, and is clipped each time"
            yield Finding("repeated_record", step, message, reach=1.0)
        if draws.straddles:
            yield Finding(
                "repeated_record",
                step,
                "each update joins the end of one sampled batch to the start of the next, so a "
                "record can count twice in it, as after a surplus or a lost skip signal",
            )
        if len(draws.used) < 2 and draws.elsewhere is None:
            return
        used = np.concatenate([np.zeros(0, dtype=np.int64), *map(distinct, draws.used)])
        if draws.elsewhere is not None and len(shared := np.intersect1d(used, draws.elsewhere)):
            message = f"record {int(shared[0])} is in the batches of two processes in one update"
            yield Finding("repeated_record", step, message)
        if len(np.unique(used)) < len(used):
            yield Remark(
                "accumulated_batches",
                f"an update adds up {len(draws.used)} sampled batches, and a record was in two of "
                "them. A higher accounted rate only approximates that; draw one large batch and "
                "split it, as BatchMemoryManager does.",
                warning=True,
            )
