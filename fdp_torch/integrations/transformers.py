"""``AuditCallback`` for the Hugging Face ``Trainer``."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fdp_torch import InputError
from fdp_torch.instrument.probing.probe import Probe, StandIns, do_nothing, stop_at_update
from fdp_torch.integrations.base import BaseAuditCallback, sparing_the_training
from fdp_torch.integrations.discovery import find_optimizer, running_method
from fdp_torch.integrations.saved_audit import (
    BOOKMARK_VERSION,
    PRIVATE_FOLDER,
    SavedAudit,
    read_state,
)
from fdp_torch.storage.atomic import make_directory, read_json, write_json

try:
    from transformers import Trainer, TrainerCallback
    from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR
except ImportError as error:
    raise ImportError(
        "this callback needs transformers: pip install 'fdp-torch[transformers]'"
    ) from error

__all__ = ["AuditCallback"]

_BOOKMARK_FILE = "privacy_audit.json"
# Checkpoints of fdp-torch 0.1 hold the whole state.
_STATE_FILE = "privacy_audit.pt"


class AuditCallback(BaseAuditCallback, TrainerCallback):
    """Audits a Hugging Face run: ``Trainer(..., callbacks=[AuditCallback()])``.

    `integrations.base.BaseAuditCallback` lists the arguments.
    """

    _trainer: Any = None

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        call = running_method(Trainer, "resume_from_checkpoint")
        if call is None:
            raise InputError(
                "AuditCallback works only within the train() of a Hugging Face Trainer"
            )
        self._reset()
        trainer = call["self"]
        # The loggers are callbacks too, and see only what earlier ones have added to the logs.
        handler = trainer.callback_handler
        handler.callbacks = sorted(handler.callbacks, key=lambda callback: callback is not self)
        if trainer is not self._trainer:
            self._trainer = trainer
            # Callbacks do not hear of every checkpoint, such as the one at a preemption.
            save = trainer._save_checkpoint
            trainer._save_checkpoint = functools.partial(self._save_checkpoint, trainer, save)
        self._resumed = None
        if checkpoint := call["resume_from_checkpoint"]:
            self._resumed = self._saved_with(Path(checkpoint).resolve(), Path(args.output_dir))

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        trainer = self._trainer
        owners = [trainer, trainer.model, *trainer.callback_handler.callbacks]
        optimizer = find_optimizer([trainer.optimizer], owners)
        self._follow(trainer, trainer.model, optimizer, objects["train_dataloader"], owners)

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self._should_stop():
            control.should_training_stop = True

    def on_log(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        logs = objects["logs"]
        # The Trainer logs its summary just before on_train_end. A script may log that name too.
        is_summary = "train_loss" in logs and running_method(Trainer, "train_loss") is not None
        if is_summary:
            self._end_audit(args, state)
        if "train_loss" in logs or "loss" in logs:
            for row in logs, state.log_history[-1]:
                row.update(self._metrics())

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._end_audit(args, state)
        if args.should_save:
            self._prune_states(all_are_written=True)

    def _end_audit(self, args: Any, state: Any) -> None:
        folder = Path(args.output_dir, PRIVATE_FOLDER)
        self._finish(folder, is_main_process=state.is_world_process_zero)

    def _save_checkpoint(
        self, trainer: Any, save: Callable[..., Any], model: Any, trial: Any, **more: Any
    ) -> Any:
        is_audited = trainer is self._trainer and self in trainer.callback_handler.callbacks
        if not (is_audited and trainer.args.should_save):
            return save(model, trial, **more)
        name = f"{PREFIX_CHECKPOINT_DIR}-{trainer.state.global_step}"
        checkpoint = Path(trainer._get_output_dir(trial), name)
        bookmark = self._save_state(self._state_folder(checkpoint.parent), name)
        # First, since the Trainer may begin to upload the folder as soon as it has saved.
        with sparing_the_training("the checkpoint will hold no note of its audit"):
            make_directory(checkpoint)
            write_json(checkpoint / _BOOKMARK_FILE, bookmark)
        outcome = save(model, trial, **more)
        self._prune_states(all_are_written=True)
        return outcome

    def _saved_with(self, checkpoint: Path, output_dir: Path) -> SavedAudit:
        if (checkpoint / _BOOKMARK_FILE).exists():
            with sparing_the_training("the audit was not restored"):
                bookmark = read_json(checkpoint / _BOOKMARK_FILE, BOOKMARK_VERSION)
                folders = map(self._state_folder, (checkpoint.parent, output_dir))
                return self._find_saved(bookmark, checkpoint.name, *folders)
        elif (checkpoint / _STATE_FILE).exists():
            return SavedAudit(state=read_state(checkpoint / _STATE_FILE))
        return SavedAudit()

    def _training_step(self, trainer: Any, optimizer: Any) -> Probe:
        def stand_ins() -> StandIns:
            yield trainer, {"log": do_nothing}
            # Counting the tokens of all processes would wait for them.
            yield trainer.args, {"average_tokens_across_devices": False}
            yield trainer.accelerator, {"log": do_nothing}
            yield trainer.lr_scheduler, {"step": do_nothing}
            yield optimizer, {"step": stop_at_update, "signal_skip_step": do_nothing}

        def step(batch: Any) -> None:
            # A loss that is divided by the batch's tokens must be so in the probe, too.
            _, tokens = trainer.get_batch_samples(iter([batch]), 1, trainer.args.device)
            trainer.training_step(trainer.model, batch, tokens)

        return Probe(step, [trainer], stand_ins)
