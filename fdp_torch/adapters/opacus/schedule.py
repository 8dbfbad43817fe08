"""When each step is sampled, exchanged, probed and judged. This is the `StageListener`.

A usual step is judged right after its update. Two kinds of loop make it wait:

- One that steps its accountant by hand, after the update. The user's code is probed at once, and
  the other checks follow when the next step begins.
- One that never calls the inner optimizer's ``step``. Its step is taken when the gradients are
  cleared, or else when the next step begins.

Whatever can fail runs under the guard, so that no error of ours reaches the training. To *probe* is
to run the user's model and clipping on batches of our choosing.
"""

import contextlib
import dataclasses
from collections.abc import Iterator

import torch

from fdp_torch.adapters.guard import Guard
from fdp_torch.adapters.opacus.accountant import AccountantReader
from fdp_torch.adapters.opacus.batches import Batches
from fdp_torch.adapters.opacus.exchange import Exchange, Pooled, Summary
from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.opacus.own_step import has_own_step
from fdp_torch.adapters.opacus.probes import Probes
from fdp_torch.adapters.opacus.recorder import Recorder
from fdp_torch.adapters.opacus.step import Phase, Step
from fdp_torch.adapters.opacus.tracker import StepTracker
from fdp_torch.instrument.interpose import Call
from fdp_torch.instrument.model_finder import ModelFinder
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.run_audit import RunAudit
from fdp_torch.runtime.threads import one_blas_thread


@dataclasses.dataclass(kw_only=True, eq=False)
class Schedule:
    """Drives the adapter's parts.

    Attributes:
        accountant: None if the run has none of Opacus's.
        direct_checks: whether they are on. Otherwise the user's code is never run.
    """

    gradients: Gradients
    finder: ModelFinder
    tracker: StepTracker
    batches: Batches
    probes: Probes
    recorder: Recorder
    exchange: Exchange
    accountant: AccountantReader | None
    audit: RunAudit
    guard: Guard
    direct_checks: bool
    # A step whose update is made, but which the accountant has not recorded yet.
    _unaccounted: tuple[Step, StepRecord] | None = None

    def before_clipping(self, call: Call) -> None:
        self.guard.run(self.tracker.start_clipping, call)

    def after_clipping(self) -> None:
        self.guard.run(self.tracker.end_clipping)

    def before_noising(self, call: Call) -> None:
        self.guard.run(self._start_noising, call)

    def after_noising(self) -> None:
        self.guard.run(self.tracker.end_noising)

    def before_update(self) -> None:
        self.guard.run(self._start_update)

    def after_update(self) -> None:
        """Every process gets here, whatever has failed, so this is where they exchange data."""
        self.guard.run(self.tracker.end_update)
        self.exchange.meet()
        step = self.tracker.take()
        own = None if step is None else self.guard.run(self._summarise, step, may_probe=True)
        pooled = self.exchange.pool(step, own)
        if step is not None:
            self.guard.run(self._examine, step, pooled, may_probe=True)
        troubles = [*self.audit.checks.failures.values(), self.probes.failure, self.guard.failure]
        self.exchange.share_findings(troubles)
        self.audit.outlets.deliver()

    def before_clearing(self) -> None:
        # Opacus's own step always ends in the inner optimizer's, so that may still come.
        if self.tracker.phase is not Phase.IDLE and has_own_step(self.gradients.optimizer):
            self.guard.run(self._take_without_update, may_probe=True)
            self.audit.outlets.deliver()

    def settle(self) -> None:
        """Judge what waits, from outside a step. The accountant may yet record the latest one."""
        self.guard.run(self._judge_what_waits, is_accountant_due=False)
        self.audit.outlets.deliver()

    def _start_noising(self, call: Call) -> None:
        self._before_new_step(accountant_has_had_its_turn=False)
        self.tracker.start_noising(call)

    def _start_update(self) -> None:
        if self.tracker.phase is Phase.NOISED:
            self.tracker.start_update()
        elif self.tracker.has_gradient():
            self._before_new_step(accountant_has_had_its_turn=True)
            self.tracker.start_update_without_add_noise()

    def _before_new_step(self, *, accountant_has_had_its_turn: bool) -> None:
        self._judge_what_waits(is_accountant_due=True)
        if self.accountant is not None and not self.audit.journal.step:
            self.accountant.start(has_had_its_turn=accountant_has_had_its_turn)

    def _judge_what_waits(self, *, is_accountant_due: bool) -> None:
        """No probe may run here: the next step's gradients may be half made."""
        self._take_without_update(may_probe=False)
        if self._unaccounted is not None:
            step, record = self._unaccounted
            with self._working():
                self._judge(step, record, may_probe=False, is_accountant_due=is_accountant_due)

    def _take_without_update(self, *, may_probe: bool) -> None:
        step = self.tracker.take()
        if step is not None:
            own = self._summarise(step, may_probe=may_probe)
            self._examine(step, self.exchange.without_update(own), may_probe=may_probe)

    def _summarise(self, step: Step, *, may_probe: bool) -> Summary:
        first_rows = step.parts[0] if step.parts else None
        batch_first = getattr(self.gradients.hooks, "batch_first", True)
        self.finder.note_update(first_rows, batch_first=batch_first)
        if may_probe and self.direct_checks and not self.probes.is_calibrated:
            with self._working():
                self.probes.calibrate(step)
            self.batches.expect_rows(self.probes.rows)
        self.probes.note_batches(step)
        return self.recorder.summarise(step)

    def _examine(self, step: Step, pooled: Pooled, *, may_probe: bool) -> None:
        """Make the step's record, and judge as much of it as the accountant allows by now."""
        accounted = None if self.accountant is None else self.accountant.accounted
        is_unaccounted = accounted is not None and accounted < step.number
        with self._working():
            record = self.recorder.record(
                step,
                self.tracker.fetch(step),
                pooled,
                tensor_norms=self.probes.tensor_norms,
                accounted_steps=None if is_unaccounted else accounted,
            )
            if not is_unaccounted:
                self._judge(step, record, may_probe=may_probe, is_accountant_due=True)
            else:
                self._unaccounted = step, record
                if may_probe:
                    self.audit.probe(record, self.probes.abilities())
        # Other tensors train, or the model is in another mode, so its pass is recorded anew.
        if step.number > 1 and step.number == self.audit.setup:
            self.finder.listen()

    def _judge(
        self, step: Step, record: StepRecord, *, may_probe: bool, is_accountant_due: bool
    ) -> None:
        """``is_accountant_due`` once it has had all the time that it may take for this step."""
        self._unaccounted = None
        if self.accountant is not None:
            told = self.accountant.take()
            if told is not None:
                record = self.recorder.as_accounted(record, step, *told)
            accounted = self.accountant.accounted
            may_catch_up = not is_accountant_due and accounted == step.number - 1
            if not may_catch_up and record.accounted_steps != accounted:
                record = dataclasses.replace(record, accounted_steps=accounted)
        self.audit.examine(record, self.probes.abilities(), may_probe=may_probe)

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        """Outside the user's autocast, and with NumPy's threads out of the training's way."""
        kind = self.gradients.device.type
        is_mixed = torch.is_autocast_enabled(kind)
        exact = torch.autocast(kind, enabled=False) if is_mixed else contextlib.nullcontext()
        with exact, one_blas_thread():
            yield
