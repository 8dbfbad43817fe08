"""An audited training run, from its configuration to its report."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import torch

import fdp_torch as fdp
from fdp_torch.cli.options import make_claim, make_device, make_method
from fdp_torch.cli.runner import Job
from fdp_torch.storage import step_scores
from fdp_torch.storage.atomic import exclusive_directory
from fdp_torch.storage.run_settings import (
    has_target,
    stored_settings,
    without,
    without_built_in_keys,
)

from .data import Data, load_data
from .directory import (
    check_step_scores,
    read_run,
    with_earlier_defaults,
)
from .faults import plant
from .limits import explaining_lack_of_memory, require_room
from .loop import Loop
from .outside import Outside
from .own_data import load_own_data
from .progress import Progress
from .randomness import fresh_canary_seed
from .settings import check_settings
from .targets import make_hook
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
    trainer = Trainer(config, data, world)
    options = config["audit"]
    plant(config["fault"], trainer)
    seed = canary_seed if config["seed"] is None else config["seed"]
    canaries = options["canaries"]
    if has_target(config, "model"):
        # An experiment's number was chosen for its own model, and each canary needs a coordinate.
        canaries = min(canaries, trainer.parameters)
    with world.failing_together():
        hook = make_hook(config["on_step"]) if world.rank == 0 else None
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
        canaries=canaries,
        on_step=hook,
        **{key: options[key] for key in ("score", "look_every", "one_step", "direct_checks")},
    )
    trainer.on_batch = monitor.note_batch
    return trainer, monitor


def _canary_seed(config: dict[str, Any], stored: dict[str, Any] | None, world: World) -> int | None:
    """For a run without a seed, the one that its canaries began with, or else a fresh one."""
    if config["seed"] is not None:
        return None
    fresh = fresh_canary_seed(world)
    return (stored or {}).get("canary_seed", fresh)


def _read_data(config: dict[str, Any], device: torch.device, resuming: bool) -> Data:
    if has_target(config, "data"):
        # The user's own model has a number of classes that no record sets.
        trusts_labels = resuming or has_target(config, "model")
        return load_own_data(config["data"], device, trusts_labels=trusts_labels)
    return load_data(**without(config["data"], ["_target_"]), resuming=resuming)


def _load_data(config: dict[str, Any], world: World, resuming: bool) -> Data:
    # The first process downloads, and the others then find the files.
    for loads in (world.rank == 0, world.rank > 0):
        with world.failing_together():
            if loads:
                data = _read_data(config, world.device, resuming)
    return data


@explaining_lack_of_memory()
def train(job: Job) -> int:
    """Run or resume the job, and return its exit status."""
    job = dataclasses.replace(job, config=without_built_in_keys(job.config, job.typed))
    check_settings(job.config)
    stored = read_run(job.directory)
    job = with_earlier_defaults(job, stored)
    config = job.config
    directory = job.directory
    with joined_world(make_device(config["device"])) as world, contextlib.ExitStack() as stack:
        data = _load_data(config, world, stored.has_begun)
        with world.failing_together():
            require_room(config, data, world.device)
        stream_to = directory / step_scores.FILE_NAME if config["audit"]["stream_scores"] else None
        canary_seed = _canary_seed(config, stored.settings, world)
        outside = Outside(config, data, world, directory)
        trainer, monitor = audited_trainer(
            outside.config, outside.data, world, stream_to, canary_seed=canary_seed
        )
        settings = stored_settings(
            config,
            # In place of the data's path, which may change.
            data={"sha256": trainer.fingerprint, "classes": data.classes},
            device=world.device.type,
            processes=world.size,
            canary_seed=canary_seed,
            layers=trainer.layers,
        )
        with world.failing_together():
            if world.rank == 0:
                stack.enter_context(exclusive_directory(directory))
        with world.failing_together():
            # Again, since another run may have written there until it was locked.
            stored = read_run(directory)
            stored.require_same_run(settings)
        run = Loop(job, world, trainer, monitor, stored.settings or settings)
        run.resume(stored)
        board = directory / "tensorboard" if config["tensorboard"] else None
        # Only now is it certain that the directory is this run's, so nothing was changed before.
        with world.failing_together():
            if world.rank == 0:
                stored.claim(run.settings)
                outside.save_records()
                run.announce()
                if stream_to is not None and stored.has_begun:
                    check_step_scores(stream_to, trainer.step)
            progress = Progress(trainer.step, trainer.steps, shown=world.rank == 0, board=board)
        stack.callback(progress.close)
        # It holds a copy of the model.
        del stored
        with run.status.noting_failure(), explaining_lack_of_memory():
            run.train(progress)
            status, report = run.finish(progress, outside)
    if report.inconclusive:
        raise fdp.InputError(f"the audit is inconclusive: {report.doubt}")
    return status
