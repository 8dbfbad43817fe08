"""The private and undocumented parts of Opacus that we use. This module does not import it."""

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Protocol

from torch import Tensor, nn

from fdp_torch.runtime.internals import attribute, imported
from fdp_torch.runtime.internals.torch_ import forward_hooks

if TYPE_CHECKING:
    from opacus.optimizers import DPOptimizer

# The attribute of a parameter in which ghost clipping leaves the norm of each record's gradient.
NORM_SLOT = "_norm_sample"
# All attributes in which a parameter holds something of a batch, beside its ``grad``.
GRADIENT_SLOTS = ("grad_sample", "summed_grad", NORM_SLOT)
# Opacus sets this attribute on a tensor that it has clipped or noised, and refuses it afterwards.
PROCESSED = "_processed"


class Hooks(Protocol):
    """The object whose hooks compute per-record gradients, such as a ``GradSampleModule``."""

    batch_first: bool


class GhostHooks(Protocol):
    """Those of ghost clipping, which compute only each record's norm."""

    def get_norm_sample(self) -> Tensor: ...

    def get_clipping_coef(self) -> Tensor: ...


def hooks_on(model: nn.Module | None) -> Hooks | None:
    """The hooks of a model, whether or not they also wrap it; None if it has none."""
    if model is None:
        return None
    for module in model.modules():
        for hook in forward_hooks(module):
            owner = getattr(hook, "__self__", None)
            if owner is not None and hasattr(owner, "capture_backprops_hook"):
                return owner
    return None


def hooked_model(hooks: Hooks) -> nn.Module:
    """The model that ``make_private`` was given."""
    return attribute(hooks, "_module")


def bare_model(model: nn.Module) -> nn.Module:
    """The model without Opacus's wrapper, if it has one."""
    return getattr(model, "_module", model)


def reset_layer(layer: nn.Module) -> None:
    """Drop what the hooks keep of a batch in a layer, and have them record the next one."""
    if hasattr(layer, "activations"):
        # The hooks ignore a layer in eval mode, as after a validation before step().
        vars(layer).update(activations=[], training=True)
        vars(layer).pop("norm_sample", None)


def ghost_norms(hooks: GhostHooks) -> tuple[Tensor, bool]:
    """Each record's norm, and whether the loss had asked for them, as it must in order to clip."""
    # Newer versions of the hooks store the norms when they are asked for.
    name = "_per_sample_gradient_norms"
    was_empty = hasattr(hooks, name) and getattr(hooks, name) is None
    norms = hooks.get_norm_sample()
    if was_empty and getattr(hooks, name) is not None:
        setattr(hooks, name, None)
        return norms, False
    return norms, True


def adapts_norm(optimizer: "DPOptimizer") -> bool:
    """Whether one of Opacus's two kinds of adaptive clipping chooses the norm."""
    return hasattr(optimizer, "unclipped_num") or hasattr(optimizer, "_adjusted_noise_multiplier")


def was_last_step_skipped(optimizer: "DPOptimizer") -> bool:
    """Whether the last ``step()`` only clipped a part of a logical batch."""
    return attribute(optimizer, "_is_last_step_skipped")


def will_skip_step(optimizer: "DPOptimizer") -> bool:
    """Whether the ``step()`` under way is known to clip only a part of a logical batch."""
    return any(getattr(optimizer, "_step_skip_queue", [])[:1])


def after_skipped_step(optimizer: "DPOptimizer") -> dict[str, object]:
    """The attributes of an optimizer whose next ``zero_grad()`` keeps the clipped sums."""
    attribute(optimizer, "_is_last_step_skipped")
    return {"_is_last_step_skipped": True}


def end_logical_step(optimizer: "DPOptimizer") -> None:
    """Have the next ``zero_grad()`` clear the clipped sums too."""
    if was_last_step_skipped(optimizer):
        optimizer._is_last_step_skipped = False


def without_skipped_steps(optimizer: "DPOptimizer") -> dict[str, object]:
    """The attributes of an optimizer that has skipped no step, and is to skip none."""
    attributes: dict[str, object] = {"_step_skip_queue": [], "_is_last_step_skipped": False}
    for name in attributes:
        attribute(optimizer, name)
    return attributes


def enclosed_in(hook: object) -> Mapping[str, object]:
    """The variables that a step hook took with it, such as its accountant and ``sample_rate``."""
    return inspect.getclosurevars(hook).nonlocals if inspect.isfunction(hook) else {}


def require_unprocessed(tensor: Tensor) -> None:
    """Raise Opacus's own error if the tensor is marked as `PROCESSED`."""
    imported("opacus.optimizers.optimizer", "_check_processed_flag_tensor")(tensor)
