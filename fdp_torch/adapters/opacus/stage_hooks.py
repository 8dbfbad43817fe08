"""Telling a listener of each stage of an Opacus optimizer's step, just before and just after it.

Opacus has one step hook, and the accountant is in it. So the optimizer's own methods are wrapped,
and the inner optimizer's ``step`` is hooked. What runs in a sandbox is no training.
"""

from typing import TYPE_CHECKING, Protocol

import torch

from fdp_torch.errors import CannotTestError
from fdp_torch.instrument.interpose import Call, Interposer
from fdp_torch.instrument.probing.sandbox import in_sandbox

if TYPE_CHECKING:
    from opacus.optimizers import DPOptimizer


class StageListener(Protocol):
    """In the order of a usual step. Clipping comes once for each physical batch."""

    def before_clipping(self, call: Call) -> None: ...

    def after_clipping(self) -> None: ...

    def before_noising(self, call: Call) -> None: ...

    def after_noising(self) -> None: ...

    def before_update(self) -> None:
        """The inner optimizer is about to step."""

    def after_update(self) -> None: ...

    def before_clearing(self) -> None:
        """``zero_grad`` is about to run, outside any update."""


class StageHooks:
    """They are in place from now until `remove`.

    Args:
        clip_stage: the name of the optimizer's method that clips a physical batch.
    """

    def __init__(self, optimizer: "DPOptimizer", clip_stage: str, listener: StageListener) -> None:
        self._listener = listener
        # An optimizer whose step calls its parent's runs the update's hooks twice.
        self._open_updates = 0
        self._stages = [
            Interposer(optimizer, clip_stage, self._around_clipping),
            Interposer(optimizer, "add_noise", self._around_noising),
        ]
        inner = optimizer.original_optimizer
        self._handles = [
            *self._stages,
            Interposer(optimizer, "pre_step", self._around_pre_step),
            Interposer(optimizer, "zero_grad", self._around_clearing),
            # A compiled step must call the monitor, not trace it.
            inner.register_step_pre_hook(torch.compiler.disable(self._entering_update)),
            inner.register_step_post_hook(torch.compiler.disable(self._leaving_update)),
        ]

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()

    def _around_pre_step(self, call: Call) -> object:
        if in_sandbox():
            raise CannotTestError("it must stop after backward(), and not step the optimizer")
        # An update that raised has never been left.
        self._open_updates = 0
        # The user may have replaced a stage since the last step.
        for stage in self._stages:
            stage.install()
        return call()

    def _around_clipping(self, call: Call) -> object:
        if in_sandbox():
            return call()
        self._listener.before_clipping(call)
        result = call()
        self._listener.after_clipping()
        return result

    def _around_noising(self, call: Call) -> object:
        if in_sandbox():
            return call()
        self._listener.before_noising(call)
        result = call()
        self._listener.after_noising()
        return result

    def _around_clearing(self, call: Call) -> object:
        if not self._open_updates and not in_sandbox():
            self._listener.before_clearing()
        return call()

    def _entering_update(self, *_: object) -> None:
        if in_sandbox():
            return
        self._open_updates += 1
        if self._open_updates == 1:
            self._listener.before_update()

    def _leaving_update(self, *_: object) -> None:
        if in_sandbox():
            return
        self._open_updates = max(0, self._open_updates - 1)
        if not self._open_updates:
            self._listener.after_update()
