"""``AuditCallback`` for the Hugging Face ``Trainer``.

It attaches a monitor to the trainer's DP optimizer, adds its metrics to the logs, keeps its state
with the checkpoints, and writes the report when training ends.
"""

import functools
import logging
from collections.abc import Callable
from pathlib import Path

from torch.utils.data import DataLoader

from fdp_torch.errors import InputError
from fdp_torch.integrations.base import BaseAuditCallback
from fdp_torch.integrations.checkpoints import sparing_the_training
from fdp_torch.integrations.discovery import find_optimizer
from fdp_torch.integrations.saved_audit import (
    BOOKMARK_VERSION,
    PRIVATE_FOLDER,
    SavedAudit,
    read_state,
)
from fdp_torch.integrations.transformers_step import training_step
from fdp_torch.runtime.internals import MissingInternalError
from fdp_torch.storage.atomic import make_directory, read_json, write_json

try:
    from transformers import (
        Trainer,
        TrainerCallback,
        TrainerControl,
        TrainerState,
        TrainingArguments,
    )

    from fdp_torch.runtime.internals import transformers_
except ImportError as error:
    raise ImportError(
        "this callback needs transformers: pip install 'fdp-torch[transformers]'"
    ) from error

__all__ = ["AuditCallback"]

_log = logging.getLogger("fdp_torch")
_BOOKMARK_FILE = "privacy_audit.json"
# Checkpoints of fdp-torch 0.1 hold the whole state.
_STATE_FILE = "privacy_audit.pt"


class AuditCallback(BaseAuditCallback, TrainerCallback):
    """Audits a Hugging Face run: ``Trainer(..., callbacks=[AuditCallback()])``.

    `integrations.base.BaseAuditCallback` lists the arguments.
    """

    _trainer: Trainer = None

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object
    ) -> None:
        trainer = transformers_.calling_trainer()
        if trainer is None:
            raise InputError(
                "AuditCallback works only within the train() of a Hugging Face Trainer"
            )
        self._reset()
        # The loggers are callbacks too, and see only what earlier ones have added to the logs.
        handler = trainer.callback_handler
        handler.callbacks = sorted(handler.callbacks, key=lambda callback: callback is not self)
        if trainer is not self._trainer:
            self._trainer = trainer
            try:
                transformers_.wrap_saving(trainer, functools.partial(self._save, trainer))
            except MissingInternalError as error:
                _log.warning("the audit's state will not be saved with checkpoints: %s", error)
        self._checkpoints.resumed = self._resumed_audit(args, state)

    def on_epoch_begin(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        *,
        train_dataloader: DataLoader,
        **_: object,
    ) -> None:
        trainer = self._trainer
        owners = [trainer, trainer.model, *trainer.callback_handler.callbacks]
        optimizer = find_optimizer([trainer.optimizer], owners)
        if not self._is_attached_to(optimizer, train_dataloader):
            probe = training_step(trainer, optimizer)
            self._attach(trainer.model, optimizer, train_dataloader, owners, probe)

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object
    ) -> None:
        if self._should_stop():
            control.should_training_stop = True

    def on_log(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        *,
        logs: dict[str, float],
        **_: object,
    ) -> None:
        # The report's metrics belong in the summary. A script may log a train_loss of its own.
        if "train_loss" in logs and transformers_.is_logging_summary():
            self._end_audit(args, state)
        if "train_loss" in logs or "loss" in logs:
            logs.update(self._metrics())
            state.log_history[-1].update(self._metrics())

    def on_train_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object
    ) -> None:
        self._end_audit(args, state)
        if args.should_save:
            self._checkpoints.prune(all_are_written=True)

    def _end_audit(self, args: TrainingArguments, state: TrainerState) -> None:
        folder = Path(args.output_dir, PRIVATE_FOLDER)
        self._finish(folder, is_main_process=state.is_world_process_zero)

    def _save(self, trainer: Trainer, checkpoint: Path, save: Callable[[], object]) -> object:
        """Save the audit, and then have the trainer ``save`` its ``checkpoint``."""
        is_audited = trainer is self._trainer and self in trainer.callback_handler.callbacks
        if not (is_audited and trainer.args.should_save):
            return save()
        folder = self._checkpoints.folder(checkpoint.parent)
        bookmark = self._checkpoints.save(self.monitor, folder, checkpoint.name)
        # First, since the Trainer may begin to upload the folder as soon as it has saved.
        with sparing_the_training("the checkpoint will hold no note of its audit"):
            make_directory(checkpoint)
            write_json(checkpoint / _BOOKMARK_FILE, bookmark)
        result = save()
        self._checkpoints.prune(all_are_written=True)
        return result

    def _resumed_audit(self, args: TrainingArguments, state: TrainerState) -> SavedAudit | None:
        """That of the checkpoint from which training goes on; None if it starts afresh."""
        try:
            checkpoint = transformers_.resumed_checkpoint()
        except MissingInternalError:
            # The steps so far still show a resume, whose earlier audit is then unknown.
            return SavedAudit() if state.global_step else None
        if checkpoint is None:
            return None
        checkpoint = checkpoint.resolve()
        if (checkpoint / _BOOKMARK_FILE).exists():
            with sparing_the_training("the audit was not restored"):
                bookmark = read_json(checkpoint / _BOOKMARK_FILE, BOOKMARK_VERSION)
                folders = map(self._checkpoints.folder, (checkpoint.parent, Path(args.output_dir)))
                return self._checkpoints.find(bookmark, checkpoint.name, *folders)
        elif (checkpoint / _STATE_FILE).exists():
            return SavedAudit(state=read_state(checkpoint / _STATE_FILE))
        return SavedAudit()
