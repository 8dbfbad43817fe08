"""Turning each step that the follower has seen into a step record, and offering the abilities."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from fdp_torch.adapters.model import ModelWatch
from fdp_torch.adapters.opacus.batches import Batches
from fdp_torch.adapters.opacus.clippers import OpacusRecords, OpacusRows
from fdp_torch.adapters.opacus.gaps import Gaps
from fdp_torch.adapters.opacus.gradients import Gradients, opacus_hooks
from fdp_torch.adapters.opacus.ledger import Ledger
from fdp_torch.adapters.opacus.processes import Processes
from fdp_torch.adapters.opacus.stages import StageFollower
from fdp_torch.adapters.opacus.step import Route, Step
from fdp_torch.adapters.other_optimizers import OtherOptimizers
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.evidence import Array
from fdp_torch.monitor.findings import Finding, Remark, summarise
from fdp_torch.monitor.judge import Judge
from fdp_torch.monitor.record import StepRecord
from fdp_torch.runtime.threads import one_blas_thread

# A hook on all optimizers splits their compiled steps, so it does not stay for the whole run.
_STEPS_LISTENED = 20


class Observer:
    """Listens to a :class:`StageFollower`. It judges a step once that has been accounted."""

    def __init__(
        self,
        gradients: Gradients,
        loader: Any,
        probe: Callable[[Any], Any] | None,
        ledger: Ledger | None,
        processes: Processes,
        judge: Judge,
        *,
        direct_checks: bool,
    ) -> None:
        self._gradients, self._loader, self._ledger = gradients, loader, ledger
        self._processes, self._judge, self._direct_checks = processes, judge, direct_checks
        self.gaps = Gaps(gradients, has_probe=probe is not None, has_accountant=ledger is not None)
        self.batches = Batches(loader, processes)
        self.follower = StageFollower(gradients, processes, judge, self)
        self._watch = ModelWatch(gradients.parameters)
        self._others = OtherOptimizers()
        aside = self.follower.aside
        self._rows = None if gradients.is_ghost else OpacusRows(gradients, aside)
        self._records = probe and OpacusRecords(
            probe, loader, gradients, self._watch, processes, aside
        )
        self._rows_per_record: int | None = 1
        self._names: tuple[str, ...] = ()
        self._is_calibrated = not direct_checks
        # Whether a step has begun that the processes have not yet dealt with together.
        self._has_begun = False
        self._waiting: tuple[Step, Array] | None = None

    def start(self) -> None:
        self.follower.follow()
        if self._direct_checks:
            self.batches.listen()

    def stop(self) -> None:
        self.follower.stop()
        self.batches.close()
        self._watch.stop_looking()
        self._others.stop()

    def beginning(self, *, accounted: bool) -> None:
        self.stepping()
        if self._has_begun:
            # A process that has reported or saved since has judged that step alone.
            self._waiting = self._waiting or self.follower.take()
            everywhere = all(self._processes.gather(int(self._waiting is not None)))
            self._settle(in_step=True, together=everywhere)
        self._has_begun = True
        if self._ledger is not None and not self._judge.journal.step:
            self._ledger.start(accounted=accounted)

    def stepping(self) -> None:
        if self._gradients.hooks is None:
            self._gradients.hooks = opacus_hooks(self._watch.model)

    def rate(self, accumulated: int, parts: int) -> float:
        # Where the rate is a guess, canaries must not join more often than an accountant is told.
        return min(1.0, self.batches.rate(1 if self._ledger else parts) * accumulated)

    def updated(self) -> None:
        self._waiting = self.follower.take()
        # Some users step the accountant by hand after the update; then the tests wait for that.
        if self._ledger is None or self._ledger.accounted >= self._judge.journal.step:
            self._settle(in_step=True, together=True)

    def settle(self) -> None:
        """Judge the waiting step from outside a step, where a process may be on its own."""
        self._settle(in_step=False, together=self._processes.count == 1)

    def _settle(self, *, in_step: bool, together: bool) -> None:
        self._has_begun &= not in_step
        taken, self._waiting = self._waiting or self.follower.take(), None
        if taken is None:
            return
        step, device = taken[0], self._gradients.parameters[0].device
        with (
            torch.autocast(device.type, enabled=False),
            np.errstate(all="ignore"),
            one_blas_thread(),
        ):
            batch_first = getattr(self._gradients.hooks, "batch_first", True)
            self._watch.keep_rows(step.parts[0] if step.parts else None, batch_first=batch_first)
            if together and not self._is_calibrated:
                self._calibrate(step)
            record = self._record(*taken, in_step=in_step, together=together)
            abilities = self.abilities(together=together)
            self.gaps.note(step, record, abilities, self.batches)
            self._judge.examine(record, abilities)
        if self._others.found or self._judge.journal.step == _STEPS_LISTENED:
            self._others.stop()
        if self._others.found:
            message = (
                "another optimizer ({}) trains {:,} values with no noise, as a GAN's generator is "
                "trained. That leaks if its loss sees the private data, which no check can tell."
            ).format(*self._others.found)
            self._judge.journal.enter(Remark("other_optimizer", message, warning=True))
        if together and self._processes.count > 1:
            self._share_first_finding()

    def _calibrate(self, step: Step) -> None:
        """Find how many rows of a gradient make one record."""
        self._is_calibrated = True
        if self._records is not None:
            try:
                self._records.calibrate(max(step.parts or [0]) // step.accumulated)
            except Exception as error:
                self.gaps.probe_failed(summarise(error))
                self._records = None
        if self._records is not None and (rows := self._records.rows):
            self._watch.run_probe = (
                self._records.changed_state if self._processes.count == 1 else None
            )
            self._rows_per_record = rows[0] if rows[1] == 2 * rows[0] else None
        if self._rows is None:
            return
        self._rows.rows_per_record = self._rows_per_record or 1
        try:
            spots = [
                np.zeros(min(p.numel(), 1), dtype=np.int64) for p in self._gradients.parameters
            ]
            self._rows.clip_rows(spots, [1.0])
        except Exception as error:
            # A subclass may expect rows in groups, in which case rows are not records.
            self.gaps.rows_refused(summarise(error))
            self._rows = None
            if self._records is None:
                self._rows_per_record = None

    def abilities(self, *, together: bool = True) -> Abilities:
        can_replay = self._watch.can_replay and not self._gradients.is_sharded
        ready = together and self._is_calibrated
        return Abilities(
            dataset=self._loader.dataset,
            row_clipper=self._rows if ready else None,
            record_clipper=self._records if ready else None,
            accountant=self._ledger,
            model=self._watch if can_replay else None,
        )

    def _record(self, step: Step, rows: Array, *, in_step: bool, together: bool) -> StepRecord:
        judge, number = self._judge, self._judge.journal.step
        told = self._ledger.take() if self._ledger is not None else None
        sigma, rate = told or (step.noise_multiplier, step.rate)
        accounted = None if self._ledger is None else self._ledger.accounted
        if not in_step and accounted == number - 1:
            # The user may be about to account the last update by hand.
            accounted = None
        read_noise = self._processes.count == 1 and not self.gaps.is_noise_unreadable
        vectors = step.vectors(rows, judge.coordinates, read_noise=read_noise)
        is_ruined = "clipped" in vectors and not np.isfinite(vectors["clipped"].sum())
        return StepRecord(
            step=number,
            noise_multiplier=sigma,
            max_grad_norm=step.max_grad_norm,
            sample_rate=step.rate,
            accounted_rate=rate,
            coordinates=judge.coordinates,
            names=self._parameter_names(),
            present=step.present,
            took_part=step.took_part,
            precision=max(torch.finfo(p.dtype).eps for p in self._gradients.parameters),
            divisor=step.divisor,
            kept_norm=step.kept_norm,
            some_rows_spoilt=is_ruined and self._gradients.some_rows_spoilt(),
            accounted_steps=accounted,
            **vectors,
            **(self._batch(step, rate) if together and self._direct_checks else {}),
        )

    def _batch(self, step: Step, rate: float) -> dict[str, Any]:
        """The record's fields on the batch. Every process makes the same exchanges here."""
        processes, each = self._processes, self._rows_per_record
        parts = [rows // each for rows in step.parts] if step.parts and each else None
        draws = self.batches.draws(parts, self._judge.journal.step)
        own = self.batches.own_size(sum(parts) if parts else None, draws, rate)
        pair = np.array([-1 if own is None else own, sum(step.parts or [-1])])
        records, rows = np.stack(processes.gather_arrays(pair)).T.tolist()
        fields: dict[str, Any] = {"draws": draws}
        if min(records) >= 0:
            fields["sizes"] = self.batches.sizes(records, rate, step.accumulated, len(parts or ()))
        if min(rows) >= 0 and step.route is not Route.NO_NOISING:
            fields["rows"] = sum(rows)
            held = sum(rows) if self._gradients.is_sharded else rows[processes.rank]
            fields["measured_sum"] = None if step.sum_norm is None else (step.sum_norm, held)
        return fields

    def _parameter_names(self) -> tuple[str, ...]:
        if not self._names:
            known = self._watch.names()
            self._names = tuple(
                known.get(parameter, f"tensor {number} {tuple(parameter.shape)}")
                for number, parameter in enumerate(self._gradients.parameters)
            )
        return self._names

    def _share_first_finding(self) -> None:
        """Some checks see one process alone, and any process may be the one that reports."""
        journal = self._judge.journal
        own = [f"{finding.check} {finding.message}" for finding in journal.findings]
        if shared := self._processes.first_text(own[0] if own else ""):
            check, message = shared.split(" ", 1)
            journal.enter(Finding(check, journal.step, message))
