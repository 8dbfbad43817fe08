"""Steps that one record can ruin or have skipped. Either gives that record away."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy.stats import hypergeom

from fdp_torch.monitor.abilities import Abilities, Records
from fdp_torch.monitor.budget import nth_share
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.checks.identities import ODDS, group_factors
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.neighbours.variants import magnitude
from fdp_torch.monitor.record import Draws, StepRecord
from fdp_torch.monitor.wealth import Wealth
from fdp_torch.results.findings import Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Gap

# Weights beyond this have diverged, and any record may then overflow.
_SOUND_WEIGHT = 1e3
_TIMES_SKIPPED = (1, 2, 3)
_MOST_LOOKUPS = 4_096


class RuinedSteps(Check):
    """Clipping passes a NaN on, and no noise hides it."""

    name = "ruined_steps"
    covers = ("ruined_step",)
    needs = ("clipped",)
    probes = True
    _saved = ("_was_finite",)

    def __init__(self, run: Run) -> None:
        self._was_finite = False

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.clipped is not None
        was_finite, self._was_finite = self._was_finite, bool(np.isfinite(record.clipped).all())
        sound = record.weights is not None and np.abs(record.weights[0]).max() < _SOUND_WEIGHT
        # A spot check holds no weights, so there are none once those are in doubt.
        self.wants_more = record.weights is not None and not sound
        if self._was_finite:
            return
        if record.is_spot_check and record.applied is not None:
            sound = True
        elif record.weights is None and (was_finite or record.step == 1):
            sound = was_finite = _others_are_finite(abilities)
        if sound and (was_finite or record.some_rows_spoilt):
            yield Finding(
                "ruined_step",
                record.step,
                "this batch made the clipped sum NaN or infinite, though the weights were sound "
                "and other records are not affected; a record that can ruin a step gives itself "
                "away, whatever the noise",
            )
        else:
            yield Untested(
                "ruined_step",
                Gap.undecided(
                    f"the clipped sum of step {record.step} is not finite, and whether one record "
                    "or a diverged model is to blame cannot be told"
                ),
            )


def _others_are_finite(abilities: Abilities) -> bool:
    """Whether some record still gives a finite sum. The weights must not have been updated yet."""
    clipper, data = abilities.record_clipper, abilities.dataset
    if clipper is None or data is None:
        return False
    sums = (clipper.clipped_sum([each] * 2) for each in data.fetch(range(min(len(data), 3))))
    return any(np.isfinite(total).all() for total in sums)


class SkippedSteps(Check):
    """Tests whether the batches that the loop passes over differ from those that it uses.

    One test bets that they keep holding the same records. The other ranks the batches by their
    most extreme record.
    """

    name = "skipped_steps"
    covers = spends = ("skipped_step",)
    needs = ("draws", "dataset")
    least_steps = 10
    probes = True
    # Indices and magnitudes are private. A resumed run gathers them anew.
    _saved = ("_evidence", "_skipped")

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._level = run.budget["skipped_step"] / run.processes / 2
        self._evidence = Wealth(self._level, len(_TIMES_SKIPPED), [1] * len(ODDS))
        # How often each record has been in a skipped batch, until it is in one that is used.
        self._suspects: dict[int, int] = {}
        self._cleared = np.zeros(0, dtype=np.bool_)
        self._skipped = self._lookups = 0
        # The largest magnitude in each batch since the first skip: the skipped, and the used.
        self._peaks: tuple[list[float], list[float]] = [], []

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        draws, data = record.draws, abilities.dataset
        assert draws is not None
        assert data is not None
        if len(self._cleared) != len(data):
            self._cleared, self._suspects = np.zeros(len(data), dtype=np.bool_), {}
        for batch in draws.skipped:
            self._skipped += 1
            message = self._bet(np.unique(batch), record.accounted_rate, draws)
            if message := self._rank(batch, data, skipped=True) or message:
                yield Finding("skipped_step", record.step, message)
        for batch in draws.used:
            self._rank(batch, data, skipped=False)
            self._cleared[batch] = True
            for index in self._suspects.keys() & batch.tolist() if self._suspects else ():
                del self._suspects[index]
        if self._skipped >= 2:
            yield Remark(
                "skipped_batches",
                "the loop passes over some batches that it has drawn. If it does so because of "
                "what they hold, such as a large loss or no record at all, that is a leak.",
                warning=True,
            )
            yield Untested(
                "skipped_step", Gap.undecided("batches are skipped, and no record was tied to that")
            )

    def _bet(self, batch: Indices, rate: float, draws: Draws) -> str | None:
        times = np.array([self._suspects.get(index, 0) for index in batch.tolist()])
        totals = Counter(self._suspects.values())
        drawn = np.array([np.sum(times >= least) for least in _TIMES_SKIPPED], dtype=np.float64)
        members = [sum(n for count, n in totals.items() if count >= k) for k in _TIMES_SKIPPED]
        rate = min(1.0, max(rate, draws.share(batch)))
        fresh = batch[~self._cleared[batch]].tolist()
        self._suspects.update({index: self._suspects.get(index, 0) + 1 for index in fresh})
        if self._evidence.update(group_factors(drawn, np.array(members, dtype=np.float64), rate)):
            index = max(self._suspects, key=self._suspects.__getitem__)
            return (
                f"whether a batch is skipped depends on its records: number {index} was in "
                f"{self._suspects[index]} skipped batches and in no other"
            )
        return None

    def _rank(self, batch: Indices, data: Records, *, skipped: bool) -> str | None:
        """If the choice ignores the records, each order of the batches is as likely as another."""
        if not self._skipped or self._lookups > _MOST_LOOKUPS:
            return None
        self._lookups += len(batch)
        peak = max(map(magnitude, data.fetch(batch.tolist())), default=0.0)
        passed, used = self._peaks
        (passed if skipped else used).append(peak)
        if not skipped:
            return None
        # Fisher's test on the top ranks, so that a few batches that were mistaken do no harm.
        ranked = sorted(
            [(value, 1) for value in passed] + [(value, 0) for value in used],
            key=lambda e: (-e[0], e[1]),
        )
        top = sum(was_skipped for _, was_skipped in ranked[: len(passed)])
        chance = hypergeom.sf(top - 1, len(ranked), len(passed), len(passed))
        if chance > self._level * nth_share(self._skipped):
            return None
        return (
            "batches are skipped when they hold an extreme or non-finite record; the missing step "
            "gives that record away"
        )
