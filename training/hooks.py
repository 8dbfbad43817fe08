"""Opacus's per-record gradients, for models that overwrite a layer's output."""

from functools import partial
from typing import Any

from opacus import GradSampleModule
from torch import Tensor, nn


class InPlaceGradSampleModule(GradSampleModule):
    """Takes each layer's gradient from a hook on its output, and hands the model a copy of that.

    Opacus's own hook on the layer forbids ``out += identity`` and ``ReLU(inplace=True)``, which
    torchvision's ResNets use.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__(module, loss_reduction="sum")
        # Each layer has a forward hook, and then a backward hook.
        for backward_hook in self.autograd_grad_sample_hooks[1::2]:
            backward_hook.remove()

    def capture_activations_hook(self, module: nn.Module, inputs: Any, outputs: Any) -> Any:
        super().capture_activations_hook(module, inputs, outputs)
        # Of several outputs, Opacus differentiates the first.
        first = outputs[0] if isinstance(outputs, tuple) else outputs
        if not (self.hooks_enabled and module.training and first.requires_grad):
            return None
        first.register_hook(partial(self._capture_gradient, module))
        return first.clone() if first is outputs else None

    def _capture_gradient(self, module: nn.Module, gradient: Tensor) -> None:
        self.capture_backprops_hook(module, None, (gradient,), "sum", batch_first=True)
