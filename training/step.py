"""The backward pass that leaves one gradient a record for Opacus's optimizer."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from opacus.optimizers import DPOptimizer
from torch import Tensor, nn
from torch.nn import functional

from fdp_torch.errors import InputError

from .clipping import FastGradSampleModule, sum_copies


@dataclass(frozen=True)
class PrivateStep:
    """An Opacus model and optimizer, and the backward pass that connects them."""

    model: nn.Module
    optimizer: DPOptimizer
    copies: int

    def backward(self, images: Tensor, labels: Tensor, *, bfloat16: bool = False) -> Tensor:
        """Leave one gradient a record, the mean over its copies, for the optimizer to clip.

        ``images`` [N * copies, C, H, W] and ``labels`` [N * copies] hold a record's copies in
        adjacent rows; N may be 0. Returns the sum over records of their mean cross-entropy.
        """
        if len(images) % self.copies or len(images) != len(labels):
            raise InputError(
                f"each record needs {self.copies} images and as many labels, "
                f"but the batch has {len(images)} images and {len(labels)} labels"
            )
        parameters = self.optimizer.params
        if any(parameter.grad_sample is not None for parameter in parameters):
            # Opacus would account two batches as one, sampled at twice the rate.
            raise InputError("the last batch is still held; call step() and zero_grad() first")
        if len(images) == 0:
            # Opacus's samplers fail on an empty batch, which must still be noised and accounted.
            for parameter in parameters:
                parameter.grad_sample = parameter.new_zeros(0, *parameter.shape)
            return images.new_zeros(())
        self.model.train()
        return self._differentiate(images, labels, bfloat16)

    def _differentiate(self, images: Tensor, labels: Tensor, bfloat16: bool) -> Tensor:
        with torch.autocast(images.device.type, torch.bfloat16, enabled=bfloat16):
            logits = self.model(images)
            loss = functional.cross_entropy(logits, labels, reduction="sum") / self.copies
        if isinstance(self.model, FastGradSampleModule):
            self.model.backward(loss)
        else:
            with warnings.catch_warnings():
                # Torch says this of Opacus's hook on the first layer, where it is as intended.
                warnings.filterwarnings("ignore", "Full backward hook is firing")
                loss.backward()
            for parameter in self.optimizer.params:
                # Opacus would take some norms in bfloat16, and miss the clipping norm.
                rows = parameter.grad_sample.to(parameter.dtype)
                parameter.grad_sample = sum_copies(rows, self.copies)
        return loss.detach()

    @contextlib.contextmanager
    def training_pass(self) -> Iterator[None]:
        """Around the `backward` of a real batch, as opposed to a probe's or a trial's."""
        yield
