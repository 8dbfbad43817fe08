"""Taking a run through its steps: saving, stopping, and giving its verdict."""

import dataclasses
import sys
import time
from typing import Any

import fdp_torch as fdp
from fdp_torch.cli.options import make_claim
from fdp_torch.cli.runner import Job
from fdp_torch.errors import BAD_INPUT, NO_VIOLATION
from fdp_torch.report.files import deliver
from fdp_torch.results.decide import decide
from fdp_torch.results.gaps import Gap
from fdp_torch.runtime.console import show
from fdp_torch.storage.checkpoints import save_checkpoint

from .budget import Budget
from .directory import (
    StoredRun,
)
from .interrupts import deferred_signals
from .opening import describe_setup, opening_lines
from .outside import Outside
from .progress import Progress
from .standing import Observer
from .status import Status
from .trainer import Trainer
from .world import World


class Loop:
    """``settings`` are those that the run began with, which every checkpoint repeats."""

    def __init__(
        self,
        job: Job,
        world: World,
        trainer: Trainer,
        monitor: fdp.Monitor,
        settings: dict[str, Any],
    ) -> None:
        self._job = job
        self._world = world
        self._trainer = trainer
        self._monitor = monitor
        self.settings = settings
        delta = job.config["privacy"]["delta"]
        self._budget = Budget(
            sigma=trainer.optimizer.noise_multiplier,
            rate=trainer.rate,
            steps=trainer.steps,
            claim=make_claim(job.config["claim"], delta),
            delta=delta,
        )
        self._observer = Observer(monitor, self._budget)
        self.status = Status(job, self._observer.standing(0), is_writer=world.rank == 0)
        # The step of the checkpoint on disk, and whether it holds that step's report.
        self._saved = (-1, False)

    def resume(self, stored: StoredRun) -> None:
        """Go on from the stored checkpoint, if there is one."""
        if (state := stored.checkpoint) is None:
            return
        # The trainer's seed is a hash of what is at stake, and the monitor checks its own settings.
        if stored.settings is None and not self._trainer.randomness.began_like(state["trainer"]):
            raise fdp.InputError(
                f"the checkpoint in {stored.directory} is of a run with other settings, data or "
                "number of processes. Repeat the earlier command, or choose another output_dir"
            )
        self._trainer.load_state_dict(state["trainer"])
        self._monitor.load_state_dict(state["monitor"])
        self._saved = (self._trainer.step, state["reported"])
        if self._world.rank == 0:
            show(f"Resuming {stored.directory} after step {self._trainer.step}.")

    def announce(self) -> None:
        """Say what the run is about to do, if it has steps left."""
        if self._trainer.step >= self._trainer.steps:
            return
        canaries = len(self._monitor.canaries.member)
        lines = opening_lines(self._job.config, self._trainer, self._world, self._budget, canaries)
        show("\n".join(lines))

    def save(self, *, reported: bool = False) -> None:
        """Write a checkpoint, unless the one on disk already holds as much."""
        if (self._trainer.step, reported) <= self._saved:
            return
        parts = {"trainer": self._trainer.state_dict(), "monitor": self._monitor.state_dict()}
        with self._world.failing_together():
            if self._world.rank == 0:
                save_checkpoint(
                    self._job.directory, settings=self.settings, reported=reported, **parts
                )
        self._saved = (self._trainer.step, reported)
        self.status.saved(self._observer.standing(self._trainer.step))

    def train(self, progress: Progress) -> None:
        """Take steps until the end, or a violation that stops the run. A signal saves and exits."""
        trainer = self._trainer
        monitor = self._monitor
        config = self._job.config
        self.status.saved(self._observer.standing(trainer.step))
        stops = config["audit"]["stop_on_violation"]
        # The monitor's own next look may be as many steps away as have been taken.
        look_at = self._budget.overspent_at if stops else None
        is_overspent = False
        saved_at = time.monotonic()
        with deferred_signals() as requests:
            while True:
                if look_at is not None and trainer.step >= look_at:
                    look_at = None
                    is_overspent = monitor.report().violated
                signal, violated, due = self._world.largest(
                    requests.stop,
                    monitor.violated or is_overspent,
                    requests.save or time.monotonic() - saved_at >= config["checkpoint_seconds"],
                )
                done = trainer.step >= trainer.steps or (violated and stops)
                if signal or due or done:
                    try:
                        self.save()
                    except fdp.InputError:
                        if done or violated:
                            # There is a verdict to give. `finish` tries again, and names the error.
                            return
                        raise
                    saved_at = time.monotonic()
                    requests.save = False
                if signal:
                    progress.end_bar()
                    if self._world.rank == 0:
                        saved = f"Saved after step {trainer.step}. The same command resumes."
                        show(saved, sys.stderr)
                    raise SystemExit(128 + signal)
                if done:
                    return
                loss = float(trainer.take_step())
                if self._world.rank == 0:
                    self._observer.update_bound(trainer.step)
                    progress.advance(self._observer.standing(trainer.step), loss)

    def finish(self, progress: Progress, outside: Outside) -> tuple[int, fdp.RunReport]:
        """Give the verdict, whichever files can be written. Returns it with the exit status."""
        progress.end_bar()
        report = self._monitor.report()
        if target := self._target():
            report = decide(report.promise.with_claim(target, "target"), report.evidence)
        if fault := self._trainer.compiled_fault():
            doubt = f"the probes ran uncompiled and may not speak for what trained, since {fault}"
            report = decide(report.promise, report.evidence.adding(Gap.failed(doubt)))
        report = dataclasses.replace(report, seeded_noise=self._job.config["seed"] is not None)
        failure = None
        try:
            # Once more, because the report has spent part of the error budget.
            self.save(reported=True)
        except fdp.InputError as error:
            failure = error
        status = NO_VIOLATION
        if self._world.rank == 0:
            beside: list[fdp.RunReport] = []
            try:
                outside.save_weights(self._trainer, self._monitor)
                report, beside = outside.audit(report)
            except fdp.InputError as error:
                failure = failure or error
            status = self._publish(report, beside, progress)
            if failure is not None:
                show(f"error: {failure}", sys.stderr)
                status = max(status, BAD_INPUT)
                self.status.failed(str(failure))
        # The others must wait: torchrun kills every process as soon as one exits with a violation.
        (status,) = self._world.largest(status)
        return status, report

    def _target(self) -> tuple[float, float] | None:
        """The (ε, δ) that the noise was chosen for, unless the user has named another claim."""
        config = self._job.config
        epsilon = config["privacy"]["target_epsilon"]
        if epsilon is None or config["claim"]["kind"] != "auto" or self._budget.claim is not None:
            return None
        return epsilon, config["privacy"]["delta"]

    def _publish(
        self, report: fdp.RunReport, beside: list[fdp.RunReport], progress: Progress
    ) -> int:
        trainer = self._trainer
        job = self._job
        processes = self._world.size
        delta = job.config["privacy"]["delta"]
        accuracy = trainer.test_accuracy()
        epsilon = trainer.epsilon(delta)
        details = {
            **describe_setup(job.config, trainer, self._world),
            "steps": trainer.step,
            "planned_steps": trainer.steps,
            "sample_rate": trainer.rate,
            "noise_multiplier": trainer.optimizer.noise_multiplier,
            "accountant_epsilon": epsilon,
            "test_accuracy": accuracy,
            "compiled": trainer.is_compiled,
            "fault": job.config["fault"],
        }
        # The noise depends on the number of processes.
        launcher = f"torchrun --nproc_per_node={processes} --no-python " if processes > 1 else ""
        show(
            f"Trained {trainer.step} of {trainer.steps} steps, "
            f"to a test accuracy of {accuracy:.1%}."
        )
        delivery = deliver(
            report,
            job.directory,
            command=launcher + job.command,
            details=details,
            beside=beside,
            owns_folder=True,
        )
        if delivery.failure is None:
            self.status.finished()
        else:
            self.status.failed(delivery.failure)
        scalars = {"test/accuracy": accuracy, "audit/mu_lower": report.mu_lower}
        if report.audited_epsilon is not None:
            scalars["audit/epsilon"] = report.audited_epsilon
        progress.record(trainer.step, scalars)
        return delivery.status
