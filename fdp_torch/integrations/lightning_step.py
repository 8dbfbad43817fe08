"""A Lightning module's own training step as a probe.

The probe takes a batch through the module's hooks, its ``training_step`` and ``backward``, and
stops at the DP optimizer's update. Meanwhile the loggers, schedulers and other optimizers are off.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from opacus.optimizers import DPOptimizer
from torch import Tensor

from fdp_torch.instrument.probing.probe import Probe, StandIns, do_nothing, stop_at_update
from fdp_torch.integrations.lightning_packages import PACKAGES
from fdp_torch.runtime.internals.lightning_ import before_transfer, with_logger
from fdp_torch.runtime.internals.torch_ import tree_leaves

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer


def training_step(trainer: "Trainer", optimizer: DPOptimizer) -> Probe:
    """The probe for the module that ``trainer`` is fitting, with automatic or manual steps."""
    module = trainer.lightning_module

    def backward(loss: Tensor, *args: object, **kwargs: object) -> None:
        # The module's own hooks may shape the gradient. Other callbacks must not be told of it.
        module.on_before_backward(loss)
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        if scaler is not None:
            loss = scaler.scale(loss)
        module.backward(loss, *args, **kwargs)
        module.on_after_backward()

    def update(closure: Callable[[], object] | None = None, **_: object) -> None:
        if closure is not None:
            closure()
        module.on_before_optimizer_step(optimizer)
        stop_at_update()

    def stand_ins() -> StandIns:
        yield module, dict.fromkeys(("log", "log_dict", "print"), do_nothing)
        yield module, {"manual_backward": backward}
        yield trainer, with_logger(trainer, PACKAGES[0].loggers.logger.DummyLogger())
        for config in trainer.lr_scheduler_configs:
            yield config.scheduler, {"step": do_nothing}
        for each in (*trainer.optimizers, *tree_leaves(module.optimizers())):
            wraps_the_private_one = getattr(each, "optimizer", None) is optimizer
            yield each, {"step": update if wraps_the_private_one else do_nothing}
        yield optimizer, {"step": update, "signal_skip_step": do_nothing}

    def step(batch: object) -> None:
        batch = before_transfer(module, trainer.precision_plugin.convert_input(batch))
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


def _takes_batch_index(module: "LightningModule") -> bool:
    parameters = inspect.signature(module.training_step).parameters.values()
    return len(parameters) > 1 or any(each.kind is each.VAR_POSITIONAL for each in parameters)
