"""What the monitors of several processes tell each other after each update.

They pool a summary of the step and add up their samples, so that each judges the whole step. Then
they share their findings, so that all stop at the same step. A single process exchanges nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict, cast

from fdp_torch.adapters.opacus.step import Slot, Step
from fdp_torch.adapters.peers import Peers
from fdp_torch.monitor.journal import Journal
from fdp_torch.results.findings import Finding, Remark

_DISAGREE = (
    "the processes' monitors differ in their options or state, or one has failed; attach and "
    "resume alike in all"
)
_NO_UPDATE = "the inner optimizer's step() was not called, which is where the processes meet"


class Summary(TypedDict):
    """What one process has seen of a step, in JSON's values.

    Attributes:
        records: those in its part of the update; None if unknown.
        rows: the gradients that it has clipped; None if unknown.
        used: the indices of those records.
        data: a digest of its data set, where there are others to compare it with.
        size: the length of its data set.
        share: how many of those records its sampler keeps to; None if it does not say.
        layout: all that must be the same in every process for their samples to add up.
    """

    records: int | None
    rows: int | None
    used: list[int]
    data: int | None
    size: int
    share: int | None
    layout: list[int | str]


class Pooled(NamedTuple):
    """Every process's summary of a step, by rank; or none, and ``why_not``."""

    summaries: Sequence[Summary] = ()
    why_not: str | None = None


class _Findings(TypedDict):
    """One process's findings, and what has kept it from being audited in full."""

    findings: list[tuple[str, int, str, str, float | None]]
    trouble: str | None


class Exchange:
    """After an update, every process must call `meet`, `pool` and `share_findings`, in that order.

    None of them may be skipped in one process alone, whatever else has failed there.

    Attributes:
        agreed: the findings that every process knew of at the last update; None if alone.
    """

    def __init__(self, peers: Peers, journal: Journal, *, is_sharded: bool) -> None:
        self._peers = peers
        self._journal = journal
        # Each process holds its own clipped and noised sums. The rest is the same in all of them,
        # unless each holds only a shard of it.
        self._slots_added_up = len(Slot) if is_sharded else Slot.NOISED + 1
        self._have_met = False
        self.agreed: tuple[Finding, ...] | None = None

    def meet(self) -> None:
        """Find out whether the other processes are there to exchange this step with."""
        self._have_met = self._peers.meet()

    def pool(self, step: Step | None, own: Summary | None) -> Pooled:
        """Gather the summaries, and put the sums over all processes into the step's reader."""
        if not self._have_met:
            return Pooled(why_not=self._peers.why_apart)
        gathered = self._peers.gather(own)
        if step is None or own is None:
            return Pooled(why_not=_DISAGREE)
        if any(each is None or each["layout"] != own["layout"] for each in gathered):
            return Pooled(why_not=_DISAGREE)
        if self._peers.count > 1:
            step.reader.add_up(self._slots_added_up, self._peers.add_up)
        return Pooled(cast(list[Summary], gathered))

    def without_update(self, own: Summary) -> Pooled:
        """For a step that has ended without the update, after which the processes would meet."""
        return Pooled([own]) if self._peers.count == 1 else Pooled(why_not=_NO_UPDATE)

    def share_findings(self, troubles: Sequence[str | None]) -> None:
        """Some checks see one process alone. ``troubles`` are the failures of this one's audit."""
        if not self._have_met or self._peers.count == 1:
            self.agreed = None
            return
        journal = self._journal
        own = _Findings(
            findings=[(f.check, f.step, f.message, f.remedy, f.reach) for f in journal.findings],
            trouble=next(filter(None, troubles), None),
        )
        for rank, message in enumerate(self._peers.gather(own)):
            for check, step, text, remedy, reach in message["findings"]:
                journal.enter(Finding(check, step, text, remedy=remedy, reach=reach))
            if message["trouble"] and not own["trouble"]:
                text = f"process {rank} was not audited in full: {message['trouble']}."
                journal.enter(Remark("other_process", text, warning=True))
        self.agreed = journal.findings
