"""When a step is exchanged, probed and judged."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import torch

from fdp_torch.adapters.guard import Guard
from fdp_torch.adapters.opacus.accountant import AccountantReader
from fdp_torch.adapters.opacus.batches import Batches
from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.opacus.probes import Probes
from fdp_torch.adapters.opacus.recorder import Recorder, Summary, agree
from fdp_torch.adapters.opacus.stages import StageFollower
from fdp_torch.adapters.opacus.step import Slot, Step
from fdp_torch.adapters.peers import Peers
from fdp_torch.adapters.reader import TensorReader
from fdp_torch.instrument.model_finder import ModelFinder
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.run_audit import RunAudit
from fdp_torch.results.findings import Finding, Remark
from fdp_torch.runtime.threads import one_blas_thread

_DISAGREE = (
    "the processes' monitors differ in their options or state, or one has failed; attach and "
    "resume alike in all"
)
_NO_UPDATE = "the inner optimizer's step() was not called, which is where the processes meet"


@dataclasses.dataclass(kw_only=True, eq=False)
class StepTiming:
    """Listens to a `StageFollower`.

    The user's code is probed right after an update. The other checks follow once the accountant
    has heard of that update, or else when the next step begins. Processes exchange data only in
    `updated`, where all that can fail runs under the guard.

    Attributes:
        probing: whether the direct checks are on.
        agreed: the findings that every process knew of at the last update; None if alone.
    """

    gradients: Gradients
    follower: StageFollower
    finder: ModelFinder
    batches: Batches
    probes: Probes
    recorder: Recorder
    accountant: AccountantReader | None
    peers: Peers
    audit: RunAudit
    guard: Guard
    probing: bool
    agreed: tuple[Finding, ...] | None = None
    _waiting: tuple[Step, StepRecord] | None = None

    def beginning(self, *, accounted: bool) -> None:
        self._judge_overdue(is_late=True)
        if self.accountant is not None and not self.audit.journal.step:
            self.accountant.start(accounted=accounted)

    def rate(self, accumulated: int, parts: int) -> float:
        # Where the rate is a guess, canaries must not join more often than an accountant is told.
        return min(1.0, self.batches.rate(1 if self.accountant else parts) * accumulated)

    def updated(self) -> None:
        peers, guard = self.peers, self.guard
        have_met = peers.meet()
        taken = self.follower.take()
        own = guard.run(lambda: taken and self._summarise(taken[0]))
        summaries, obstacle = peers.gather(own) if have_met else [own], peers.obstacle
        if have_met and not agree(summaries):
            obstacle = _DISAGREE
        elif have_met and peers.count > 1 and taken is not None:
            last = len(Slot) if self.gradients.is_sharded else Slot.UNCLIPPED
            peers.add_up(taken[1].rows_to_add_up(last))
        if taken is not None:
            guard.run(lambda: self._examine(*taken, summaries, obstacle))
        if have_met and peers.count > 1:
            self._share_findings()
        else:
            self.agreed = None
        self.audit.outlets.deliver()

    def clearing(self) -> None:
        self.guard.run(lambda: self._take_alone(may_probe=True))
        self.audit.outlets.deliver()

    def settle(self) -> None:
        """Judge what waits, from outside a step."""
        self.guard.run(lambda: self._judge_overdue(is_late=False))
        self.audit.outlets.deliver()

    def _judge_overdue(self, *, is_late: bool) -> None:
        self._take_alone(may_probe=False)
        if self._waiting is not None:
            with self._working():
                self._judge(may_probe=False, is_late=is_late)

    def _take_alone(self, *, may_probe: bool) -> None:
        """Take a step that has ended without the inner optimizer's update."""
        if (taken := self.follower.take()) is not None:
            own = self._summarise(taken[0], may_probe=may_probe)
            obstacle = _NO_UPDATE if self.peers.count > 1 else None
            self._examine(*taken, [own], obstacle, may_probe=may_probe)

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        kind = self.gradients.parameters[0].device.type
        is_mixed = torch.is_autocast_enabled(kind)
        exact = torch.autocast(kind, enabled=False) if is_mixed else contextlib.nullcontext()
        with exact, one_blas_thread():
            yield

    def _summarise(self, step: Step, *, may_probe: bool = True) -> Summary:
        batch_first = getattr(self.gradients.hooks, "batch_first", True)
        self.finder.note_update(step.parts[0] if step.parts else None, batch_first=batch_first)
        if may_probe and self.probing and not self.probes.is_calibrated:
            with self._working():
                self.probes.calibrate(step)
            self.batches.expect_rows(self.probes.rows)
        self.probes.note_batches(step)
        return self.recorder.summarise(step)

    def _examine(
        self,
        step: Step,
        reader: TensorReader,
        summaries: list[Any],
        obstacle: str | None,
        *,
        may_probe: bool = True,
    ) -> None:
        audit = self.audit
        with self._working():
            rows = self.follower.fetch(step, reader)
            record = self.recorder.record(step, rows, summaries, obstacle)
            norms = self.probes.tensor_norms
            if norms is not None and len(norms) == len(record.names):
                record = dataclasses.replace(record, tensor_norms=norms)
            self._waiting = step, record
            # Some users step the accountant by hand after the update.
            if self.accountant is None or self.accountant.accounted >= record.step:
                self._judge(may_probe=may_probe, is_late=True)
            elif may_probe:
                audit.judge.examine(record, self.probes.abilities(), probing=True)
        if 1 < audit.setup == record.step:
            self.finder.listen()

    def _judge(self, *, may_probe: bool, is_late: bool) -> None:
        """``is_late`` if the accountant has had all the time that it may take."""
        assert self._waiting is not None
        (step, record), self._waiting = self._waiting, None
        if self.accountant is not None:
            if told := self.accountant.take():
                record = self.recorder.as_accounted(record, step, *told)
            if is_late or self.accountant.accounted != record.step - 1:
                record = dataclasses.replace(record, accounted_steps=self.accountant.accounted)
        self.audit.examine(record, self.probes.abilities(), may_probe=may_probe)

    def _share_findings(self) -> None:
        """Some checks see one process alone, and all must stop at the same step."""
        journal = self.audit.journal
        found = [[f.check, f.step, f.message, None, f.remedy, f.reach] for f in journal.findings]
        troubles = [*self.audit.judge.failures.values(), *self.probes.failures, self.guard.failure]
        own = {"findings": found, "trouble": next(filter(None, troubles), None)}
        for rank, message in enumerate(self.peers.gather(own)):
            for finding in message["findings"]:
                journal.enter(Finding(*finding))
            if message["trouble"] and rank != self.peers.rank and not own["trouble"]:
                text = f"process {rank} was not audited in full: {message['trouble']}."
                journal.enter(Remark("other_process", text, warning=True))
        self.agreed = journal.findings
