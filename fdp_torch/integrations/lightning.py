"""``AuditCallback`` for Lightning, under either of its names.

It attaches a monitor to the trainer's DP optimizer, logs its metrics, keeps its state with the
checkpoints, and writes the report when training ends.
"""

import contextlib
import hashlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fsspec.core import split_protocol, url_to_fs  # type: ignore[import-untyped]
from opacus.data_loader import DPDataLoader
from torch.utils.data import DataLoader

from fdp_torch.errors import InputError
from fdp_torch.integrations.base import NAME, BaseAuditCallback
from fdp_torch.integrations.discovery import find_optimizer
from fdp_torch.integrations.lightning_packages import PACKAGES
from fdp_torch.integrations.lightning_step import training_step
from fdp_torch.integrations.saved_audit import SavedAudit, StateFolder
from fdp_torch.runtime.internals import MissingInternalError
from fdp_torch.runtime.internals.lightning_ import path_being_saved, running_iterators
from fdp_torch.runtime.internals.torch_ import tree_leaves

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer

__all__ = ["AuditCallback"]


class AuditCallback(BaseAuditCallback, *(each.Callback for each in PACKAGES)):  # type: ignore[misc]
    """Audits a Lightning run: ``Trainer(callbacks=[AuditCallback()])``.

    `integrations.base.BaseAuditCallback` lists the arguments.
    """

    _has_saved = False

    def setup(self, trainer: "Trainer", pl_module: "LightningModule", stage: str) -> None:
        self._checkpoints.resumed = None
        if stage == "fit":
            self._listen_for_targets()

    def on_train_start(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        self._reset()

    def on_train_epoch_start(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        self._follow(trainer)

    def on_train_batch_start(self, trainer: "Trainer", *_: object) -> None:
        # A run that resumes within an epoch does not start one.
        self._follow(trainer)
        if self._has_saved:
            self._has_saved = False
            self._checkpoints.prune(all_are_written=False)

    def on_train_batch_end(
        self, trainer: "Trainer", pl_module: "LightningModule", *_: object
    ) -> None:
        pl_module.log_dict(self._metrics(), on_step=True, on_epoch=False, batch_size=1)
        if self._should_stop():
            trainer.should_stop = True

    def on_train_end(self, trainer: "Trainer", pl_module: "LightningModule") -> None:
        output_dir = trainer.log_dir or trainer.default_root_dir
        self._finish(Path(output_dir, NAME), is_main_process=trainer.is_global_zero)
        for logger in trainer.loggers:
            logger.log_metrics(self._metrics(), step=trainer.global_step)

    def on_exception(
        self, trainer: "Trainer", pl_module: "LightningModule", exception: BaseException
    ) -> None:
        self._detach()

    def teardown(self, trainer: "Trainer", pl_module: "LightningModule", stage: str) -> None:
        self._stop_listening()
        if trainer.is_global_zero:
            self._checkpoints.prune(all_are_written=True)

    def on_save_checkpoint(
        self, trainer: "Trainer", pl_module: "LightningModule", checkpoint: dict[str, Any]
    ) -> None:
        paths = (path_being_saved(package.Trainer) for package in PACKAGES)
        path = next(filter(None, paths), None)
        if path is not None and trainer.is_global_zero:
            bookmark = self._checkpoints.save(self.monitor, *self._place_of(path))
            self._has_saved = True
        else:
            bookmark = self._checkpoints.audit_so_far(self.monitor).bookmark.to_dict()
        checkpoint["callbacks"][self.state_key] = bookmark

    def on_load_checkpoint(
        self, trainer: "Trainer", pl_module: "LightningModule", checkpoint: dict[str, Any]
    ) -> None:
        # A checkpoint is also loaded for testing, which must not cost the finished report.
        if trainer.state.fn != "fit" or not checkpoint.get("global_step"):
            return
        stored = checkpoint["callbacks"].get(self.state_key)
        if stored is None:
            self._checkpoints.resumed = SavedAudit()
        elif "settings" in stored:
            # Checkpoints of fdp-torch 0.1 hold the whole state.
            self._checkpoints.resumed = SavedAudit(state=stored)
        else:
            folder, name = self._place_of(str(trainer.ckpt_path))
            self._checkpoints.resumed = self._checkpoints.find(stored, name, folder)

    def _follow(self, trainer: "Trainer") -> None:
        """Attach to the optimizer and the loader that are in use, if they are new."""
        module = trainer.lightning_module
        owners = [module, trainer.datamodule, *trainer.callbacks]
        optimizer = find_optimizer(trainer.optimizers, owners)
        loader = _private_loader(trainer)
        if self._is_attached_to(optimizer, loader):
            return
        monitor = self._attach(module, optimizer, loader, owners, training_step(trainer, optimizer))
        # Lightning has begun its pass over the loader by now. Untapped, its draws are not tested.
        with contextlib.suppress(MissingInternalError):
            for iterator in running_iterators(trainer):
                monitor._tap_running(iterator)

    def _place_of(self, checkpoint: str) -> tuple[StateFolder, str]:
        """The folder for a checkpoint's state, and its name. No state is sent to a remote store."""
        protocol, local = split_protocol(checkpoint)
        if protocol in (None, "file", "local"):
            path = Path(local).expanduser().resolve()
            return self._checkpoints.folder(path.parent), path.name
        remote, _, name = checkpoint.rpartition("/")

        def has_checkpoint(other: str) -> bool:
            files, path = url_to_fs(f"{remote}/{other}")
            return files.exists(path)

        # The address itself may hold a password.
        parent = Path(NAME, hashlib.sha256(remote.encode()).hexdigest()[:16])
        return self._checkpoints.folder(parent, has_checkpoint), name


def _private_loader(trainer: "Trainer") -> DataLoader:
    """The loader that Lightning draws from, which need not be the one that Opacus made."""
    loaders = tree_leaves(trainer.train_dataloader)
    if len(loaders) > 1:
        loaders = [loader for loader in loaders if isinstance(loader, DPDataLoader)]
    if len(loaders) != 1:
        raise InputError(
            "of the several training loaders, exactly one must be an Opacus DPDataLoader; "
            "otherwise call fdp_torch.attach yourself"
        )
    return loaders[0]
