"""Noticing each update that any of a program's optimizers makes."""

from collections.abc import Callable, Sequence

from torch.optim import Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.probing.sandbox import in_sandbox


def watch_updates(
    patches: Patches,
    before: Callable[[Optimizer], None],
    after: Callable[[Optimizer, Sequence[Optimizer]], None],
) -> None:
    """Call back once for each ``step()``, though a subclass that calls its parent's has two.

    Args:
        patches: the callbacks end when these are undone.
        before: is given the optimizer that is about to step.
        after: is given the one that has stepped, and those inside whose own steps it did so.
    """
    stepping: list[Optimizer] = []

    def enter(optimizer: Optimizer, *_: object) -> None:
        if in_sandbox():
            return
        is_outermost = optimizer not in stepping
        stepping.append(optimizer)
        if is_outermost:
            before(optimizer)

    def leave(optimizer: Optimizer, *_: object) -> None:
        if in_sandbox() or optimizer not in stepping:
            return
        stepping.remove(optimizer)
        if optimizer not in stepping:
            after(optimizer, stepping)

    patches.callback(register_optimizer_step_pre_hook(enter).remove)
    patches.callback(register_optimizer_step_post_hook(leave).remove)
