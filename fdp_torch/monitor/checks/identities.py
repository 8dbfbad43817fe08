"""Which records were drawn: each at no more than the accounted rate, and once in an update."""

from collections.abc import Iterator

import numpy as np

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.evidence import Array, Evidence
from fdp_torch.monitor.findings import Departure, Finding, Remark, Statement
from fdp_torch.monitor.record import Draws, StepRecord

ODDS = np.array([1.1, 1.3, 2.0, 5.0, 30.0])
# Records whose count so far is this many standard deviations above the expected are favourites.
_FAVOURED = (0.0, 1.5, 3.0)
_LATEST, _NEGLECTED = len(_FAVOURED), len(_FAVOURED) + 1


def group_factors(drawn: Array, members: Array, rate: float) -> Array:
    """Log factors [groups, odds] for so many ``drawn`` of groups with so many ``members``.

    Their mean is at most 1 if the groups were chosen before the draw, and each record joins by a
    coin of its own with a chance of at most ``rate``.
    """
    return drawn[:, None] * np.log(ODDS) - members[:, None] * np.log1p(rate * (ODDS - 1))


class RecordRates(Check):
    """Bets that a record's past tells whether it is drawn next, which under Poisson it cannot."""

    name = "record_rates"
    covers = spends = ("unequal_rates",)
    needs = ("draws",)
    least_steps = 10
    # Who was drawn is private. A resumed run counts anew, and its bets stay valid.
    _saved = ("_evidence",)

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._evidence = Evidence(run.budget["unequal_rates"] / run.processes, 5, [1] * 5, 2)
        self._counts, self._latest = np.zeros(0, dtype=np.int32), np.zeros(0, dtype=np.int64)
        self._expected = 0.0
        # How many records have each count, so that a draw costs no pass over the data set.
        self._histogram: Indices | None = None

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        draws = record.draws
        assert draws is not None
        records = draws.records
        if len(self._counts) != records:
            self._counts, self._expected = np.zeros(records, dtype=np.int32), 0.0
            self._latest, self._histogram = self._latest[:0], None
        for batch in draws.batches:
            # A batch that is too large all over is for the check of batch sizes to name.
            batch = np.unique(batch)
            if self._observe(
                batch, min(1.0, max(record.accounted_rate, draws.share(batch))), draws
            ):
                yield self._name_cause(record)
            self._expected += len(batch) / records

    def _observe(self, batch: Indices, rate: float, draws: Draws) -> bool:
        if self._histogram is None:
            self._histogram = np.bincount(self._counts)
        counts, histogram = self._counts[batch], self._histogram
        limits = [int(self._expected + z * self._expected**0.5) + 1 for z in _FAVOURED]
        groups = [(np.sum(counts >= limit), histogram[limit:].sum()) for limit in limits]
        groups.append((np.isin(batch, self._latest).sum(), len(self._latest)))
        # A process never sees the others' records, so it cannot tell which are neglected.
        alone = draws.population in (None, draws.records)
        groups.append((alone * np.sum(counts < limits[0]), alone * histogram[: limits[0]].sum()))
        drawn, members = np.array(groups, dtype=np.float64).T
        moved = np.bincount(counts, minlength=len(histogram))
        self._histogram = np.trim_zeros(np.r_[histogram - moved, 0] + np.r_[0, moved], "b")
        self._counts[batch] += 1
        self._latest = batch
        tally = np.column_stack([drawn, members])
        return self._evidence.update(group_factors(drawn, members, rate), tally)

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
        if any(len(set(np.unique(b, return_counts=True)[1])) > 1 for b in draws.batches):
            yield Departure(
                "not_poisson",
                step,
                "the sampler draws with replacement, so a record can count twice in one batch; "
                "the accountant assumes Poisson sampling",
            )
        elif any(len(np.unique(batch)) < len(batch) for batch in draws.used):
            message = "each record of a batch is in it twice or more, and is clipped each time"
            yield Finding("repeated_record", step, message, reach=1.0)
        if draws.straddles:
            yield Finding(
                "repeated_record",
                step,
                "each update joins the end of one sampled batch to the start of the next, so a "
                "record can count twice in it, as after a surplus or a lost skip signal",
            )
        used = np.concatenate([np.zeros(0, dtype=np.int64), *map(np.unique, draws.used)])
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
