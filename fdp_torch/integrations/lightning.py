"""``AuditCallback`` for Lightning, under either of its names."""

import hashlib
import importlib
import inspect
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from fsspec.core import split_protocol, url_to_fs  # type: ignore[import-untyped]
from opacus.data_loader import DPDataLoader
from torch.utils._pytree import tree_leaves

from fdp_torch import InputError
from fdp_torch.instrument.probing.probe import Probe, StandIns, do_nothing, stop_at_update
from fdp_torch.integrations.base import NAME, BaseAuditCallback
from fdp_torch.integrations.discovery import find_optimizer, running_method
from fdp_torch.integrations.saved_audit import SavedAudit, StateFolder

__all__ = ["AuditCallback"]

# Lightning is published twice, Opacus's data module is built on the older name, and a trainer
# expects callbacks of its own package.
_PACKAGES = [
    importlib.import_module(name)
    for name in ("lightning.pytorch", "pytorch_lightning")
    if find_spec(name.partition(".")[0])
]
if not _PACKAGES:
    raise ImportError("this callback needs Lightning: pip install 'fdp-torch[lightning]'")


class AuditCallback(BaseAuditCallback, *(each.Callback for each in _PACKAGES)):  # type: ignore[misc]
    """Audits a Lightning run: ``Trainer(callbacks=[AuditCallback()])``.

    `integrations.base.BaseAuditCallback` lists the arguments.
    """

    _has_saved = False

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._resumed = None

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self._reset()

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._attach(trainer)

    def on_train_batch_start(self, trainer: Any, pl_module: Any, *_: Any) -> None:
        # A run that resumes within an epoch does not start one.
        self._attach(trainer)
        if self._has_saved:
            self._has_saved = False
            self._prune_states(all_are_written=False)

    def on_train_batch_end(self, trainer: Any, pl_module: Any, *_: Any) -> None:
        pl_module.log_dict(self._metrics(), on_step=True, on_epoch=False, batch_size=1)
        if self._should_stop():
            trainer.should_stop = True

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        output_dir = trainer.log_dir or trainer.default_root_dir
        self._finish(Path(output_dir, NAME), is_main_process=trainer.is_global_zero)
        for logger in trainer.loggers:
            logger.log_metrics(self._metrics(), step=trainer.global_step)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._detach()

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if trainer.is_global_zero:
            self._prune_states(all_are_written=True)

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        calls = (running_method(each.Trainer, "filepath") for each in _PACKAGES)
        call = next(filter(None, calls), None)
        if call is not None and trainer.is_global_zero:
            bookmark = self._save_state(*self._place_of(str(call["filepath"])))
            self._has_saved = True
        else:
            bookmark = self._audit_so_far().bookmark.to_dict()
        checkpoint["callbacks"][self.state_key] = bookmark

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        # A checkpoint is also loaded for testing, which must not cost the finished report.
        if trainer.state.fn != "fit" or not checkpoint.get("global_step"):
            return
        stored = checkpoint["callbacks"].get(self.state_key)
        if stored is None:
            self._resumed = SavedAudit()
        elif "settings" in stored:
            # Checkpoints of fdp-torch 0.1 hold the whole state.
            self._resumed = SavedAudit(state=stored)
        else:
            folder, name = self._place_of(str(trainer.ckpt_path))
            self._resumed = self._find_saved(stored, name, folder)

    def _place_of(self, checkpoint: str) -> tuple[StateFolder, str]:
        """The folder for a checkpoint's state, and its name. No state is sent to a remote store."""
        protocol, local = split_protocol(checkpoint)
        if protocol in (None, "file", "local"):
            path = Path(local).expanduser().resolve()
            return self._state_folder(path.parent), path.name
        remote, _, name = checkpoint.rpartition("/")

        def has_checkpoint(other: str) -> bool:
            files, path = url_to_fs(f"{remote}/{other}")
            return files.exists(path)

        # The address itself may hold a password.
        parent = Path(NAME, hashlib.sha256(remote.encode()).hexdigest()[:16])
        return self._state_folder(parent, has_checkpoint), name

    def _attach(self, trainer: Any) -> None:
        owners = [trainer.lightning_module, trainer.datamodule, *trainer.callbacks]
        optimizer = find_optimizer(trainer.optimizers, owners)
        loader = _private_loader(trainer)
        is_new = self._follow(trainer, trainer.lightning_module, optimizer, loader, owners)
        if is_new and self.monitor is not None:
            # Lightning has begun its pass over the loader by now.
            running = getattr(trainer.fit_loop._combined_loader, "_iterator", None)
            for iterator in getattr(running, "iterators", ()):
                self.monitor._tap_running(iterator)

    def _training_step(self, trainer: Any, optimizer: Any) -> Probe:
        module = trainer.lightning_module

        def backward(loss: Any, *args: Any, **kwargs: Any) -> None:
            # The module's own hooks may shape the gradient; other callbacks must not hear of it.
            module.on_before_backward(loss)
            if (scaler := getattr(trainer.precision_plugin, "scaler", None)) is not None:
                loss = scaler.scale(loss)
            module.backward(loss, *args, **kwargs)
            module.on_after_backward()

        def update(closure: Any = None, **_: Any) -> None:
            if closure is not None:
                closure()
            module.on_before_optimizer_step(optimizer)
            stop_at_update()

        def stand_ins() -> StandIns:
            silenced = dict.fromkeys(("log", "log_dict", "print"), do_nothing)
            yield module, silenced | {"manual_backward": backward}
            yield trainer, {"_loggers": [_PACKAGES[0].loggers.logger.DummyLogger()]}
            for config in trainer.lr_scheduler_configs:
                yield config.scheduler, {"step": do_nothing}
            for each in (*trainer.optimizers, *tree_leaves(module.optimizers())):
                yield each, {"step": update if _wraps(each, optimizer) else do_nothing}
            yield optimizer, {"step": update, "signal_skip_step": do_nothing}

        def step(batch: Any) -> None:
            batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
            arguments = [trainer.strategy.batch_to_device(batch)]
            if _takes_batch_index(module):
                arguments.append(trainer.fit_loop.batch_idx)
            # Not through the strategy, which would wait for the other processes.
            with trainer.precision_plugin.train_step_context():
                output = module.training_step(*arguments)
            if module.automatic_optimization and output is not None:
                loss = output["loss"] if isinstance(output, Mapping) else output
                backward(loss / trainer.accumulate_grad_batches)
                update()

        return Probe(step, [module], stand_ins)


def _takes_batch_index(module: Any) -> bool:
    parameters = inspect.signature(module.training_step).parameters.values()
    return len(parameters) > 1 or any(each.kind is each.VAR_POSITIONAL for each in parameters)


def _wraps(wrapper: Any, optimizer: Any) -> bool:
    return getattr(wrapper, "optimizer", None) is optimizer


def _private_loader(trainer: Any) -> Any:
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
