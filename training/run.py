"""An audited training run, from its configuration to its report."""

import contextlib
import dataclasses
import sys
import time
from pathlib import Path
from typing import Any

import fdp_torch as fdp
from fdp_torch.cli.options import make_claim, make_device, make_method
from fdp_torch.cli.runner import Job
from fdp_torch.errors import BAD_INPUT, NO_VIOLATION
from fdp_torch.report.files import deliver
from fdp_torch.runtime.console import show
from fdp_torch.storage import step_scores
from fdp_torch.storage.atomic import exclusive_directory

from .checkpoints import save_checkpoint
from .data import Data, load_data
from .directory import (
    StoredRun,
    check_step_scores,
    defining_settings,
    read_run,
    with_earlier_defaults,
)
from .faults import plant
from .interrupts import deferred_signals
from .limits import explaining_lack_of_memory, require_room
from .outside import Outside
from .progress import Progress
from .randomness import fresh_canary_seed
from .settings import check_settings
from .trainer import Trainer
from .world import World, joined_world


def audited_trainer(
    config: dict[str, Any],
    data: Data,
    world: World,
    stream_to: Path | None = None,
    passive: bool = False,
    canary_seed: int | None = None,
) -> tuple[Trainer, fdp.Monitor]:
    """A trainer with its fault, if any, and the monitor, attached as in anyone's loop.

    The canaries follow the ``seed`` of the configuration, or without one ``canary_seed``.
    """
    if config["claim"]["kind"] == "none":
        raise fdp.InputError("a training run needs a claim; use claim=accountant for its own curve")
    trainer, options = Trainer(config, data, world), config["audit"]
    plant(config["fault"], trainer)
    seed = canary_seed if config["seed"] is None else config["seed"]
    monitor = fdp.attach(
        trainer.optimizer,
        trainer.loader,
        accountant=trainer.accountant,
        probe=trainer.backward,
        claim=make_claim(config["claim"], config["privacy"]["delta"]),
        method=make_method(config["method"], config["classifier"]),
        significance=config["significance"],
        delta=config["privacy"]["delta"],
        stream_to=stream_to,
        seed=fresh_canary_seed(world) if seed is None else seed,
        passive=passive,
        **{
            key: options[key]
            for key in ("canaries", "score", "look_every", "one_step", "direct_checks")
        },
    )
    trainer.on_batch = monitor.note_batch
    return trainer, monitor


class _Run:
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

    def train(self, progress: Progress) -> None:
        """Take steps until the end, or a violation that stops the run. A signal saves and exits."""
        trainer, monitor, config = self._trainer, self._monitor, self._job.config
        saved_at = time.monotonic()
        with deferred_signals() as requests:
            while True:
                signal, violated, due = self._world.largest(
                    requests.stop,
                    monitor.violated,
                    requests.save or time.monotonic() - saved_at >= config["checkpoint_seconds"],
                )
                done = trainer.step >= trainer.steps or (
                    violated and config["audit"]["stop_on_violation"]
                )
                if signal or due or done:
                    try:
                        self.save()
                    except fdp.InputError:
                        if done or violated:
                            # There is a verdict to give. `finish` tries again, and names the error.
                            return
                        raise
                    saved_at, requests.save = time.monotonic(), False
                if signal:
                    progress.end_bar()
                    if self._world.rank == 0:
                        saved = f"Saved after step {trainer.step}. The same command resumes."
                        show(saved, sys.stderr)
                    raise SystemExit(128 + signal)
                if done:
                    return
                loss = float(trainer.take_step())
                progress.advance(trainer.step, loss, monitor.status, len(monitor.findings))

    def finish(self, progress: Progress, outside: Outside) -> int:
        """Give the verdict, whichever of the files can be written, and return the exit status."""
        progress.end_bar()
        report = self._monitor.report()
        if fault := self._trainer.compiled_fault():
            doubt = f"the probes ran uncompiled and may not speak for what trained, since {fault}"
            report = dataclasses.replace(report, doubt=report.doubt or doubt)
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
        # The others must wait: torchrun kills every process as soon as one exits with a violation.
        (status,) = self._world.largest(status)
        if report.inconclusive:
            raise fdp.InputError(f"the audit is inconclusive: {report.doubt}")
        return status

    def _publish(
        self, report: fdp.RunReport, beside: list[fdp.RunReport], progress: Progress
    ) -> int:
        trainer, job, processes = self._trainer, self._job, self._world.size
        delta = job.config["privacy"]["delta"]
        accuracy, epsilon = trainer.test_accuracy(), trainer.epsilon(delta)
        details = {
            "data": job.config["data"]["name"],
            "model": "WideResNet-{depth}-{width}".format(**job.config["model"]),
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
        scalars = {"test/accuracy": accuracy, "privacy/epsilon": epsilon}
        progress.record(trainer.step, scalars | {"audit/mu_lower": report.mu_lower})
        return delivery.status


def _canary_seed(config: dict[str, Any], stored: dict[str, Any] | None, world: World) -> int | None:
    """For a run without a seed, the one that its canaries began with, or else a fresh one."""
    if config["seed"] is not None:
        return None
    fresh = fresh_canary_seed(world)
    return (stored or {}).get("canary_seed", fresh)


def _load_data(options: dict[str, Any], world: World) -> Data:
    # The first process downloads, and the others then find the files.
    for loads in (world.rank == 0, world.rank > 0):
        with world.failing_together():
            if loads:
                data = load_data(**options)
    return data


@explaining_lack_of_memory()
def train(job: Job) -> int:
    """Run or resume the job, and return its exit status."""
    check_settings(job.config)
    stored = read_run(job.directory)
    job = with_earlier_defaults(job, stored)
    config, directory = job.config, job.directory
    with joined_world(make_device(config["device"])) as world, contextlib.ExitStack() as stack:
        data = _load_data(config["data"] | {"resuming": stored.has_begun}, world)
        with world.failing_together():
            require_room(config, data, world.device)
        stream_to = directory / step_scores.FILE_NAME if config["audit"]["stream_scores"] else None
        canary_seed = _canary_seed(config, stored.settings, world)
        outside = Outside(config, data, world, directory)
        trainer, monitor = audited_trainer(
            outside.config, outside.data, world, stream_to, canary_seed=canary_seed
        )
        settings = defining_settings(
            config,
            # In place of the data's path, which may change.
            data={"sha256": trainer.fingerprint, "classes": data.classes},
            device=world.device.type,
            processes=world.size,
            canary_seed=canary_seed,
        )
        with world.failing_together():
            if world.rank == 0:
                stack.enter_context(exclusive_directory(directory))
        with world.failing_together():
            # Again, since another run may have written there until it was locked.
            stored = read_run(directory)
            stored.require_same_run(settings)
        run = _Run(job, world, trainer, monitor, stored.settings or settings)
        run.resume(stored)
        board = directory / "tensorboard" if config["tensorboard"] else None
        # Only now is it certain that the directory is this run's, so nothing was changed before.
        with world.failing_together():
            if world.rank == 0:
                stored.claim(run.settings)
                outside.save_records()
                if stream_to is not None and stored.has_begun:
                    check_step_scores(stream_to, trainer.step)
            progress = Progress(trainer.step, trainer.steps, shown=world.rank == 0, board=board)
        stack.callback(progress.close)
        # It holds a copy of the model.
        del stored
        run.train(progress)
        return run.finish(progress, outside)
