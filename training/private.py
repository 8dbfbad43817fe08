"""Wraps a model and its optimizer for DP-SGD with augmentation multiplicity."""

from dataclasses import dataclass

import torch
from opacus import GradSampleModule
from opacus.optimizers import DistributedDPOptimizer, DPOptimizer
from torch import Tensor, nn
from torch.nn import functional

from fdp_torch.errors import InputError, require_count, require_number


@dataclass(frozen=True)
class PrivateStep:
    """An Opacus model and optimizer, and the backward pass that connects them."""

    model: GradSampleModule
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
        with torch.autocast(images.device.type, torch.bfloat16, enabled=bfloat16):
            logits = self.model(images.contiguous())
            loss = functional.cross_entropy(logits, labels, reduction="sum") / self.copies
        loss.backward()
        if self.copies > 1:
            for parameter in parameters:
                parameter.grad_sample = parameter.grad_sample.unflatten(0, (-1, self.copies)).sum(1)
        return loss.detach()


def make_private(
    model: nn.Module,
    optimizer: torch.optim.Optimizer,
    *,
    noise_multiplier: float,
    max_grad_norm: float,
    expected_batch_size: float,
    copies: int,
    generator: torch.Generator | None,
    fast: bool,
    distributed: bool = False,
) -> PrivateStep:
    """Wrap ``model`` and ``optimizer``. ``generator`` draws the noise, on the model's device."""
    private_optimizer = (DistributedDPOptimizer if distributed else DPOptimizer)(
        optimizer,
        noise_multiplier=require_number("noise_multiplier", noise_multiplier),
        max_grad_norm=require_number("max_grad_norm", max_grad_norm, strict=True),
        expected_batch_size=require_number("expected_batch_size", expected_batch_size, strict=True),
        generator=generator,
    )
    require_count("copies", copies)
    return PrivateStep(GradSampleModule(model, loss_reduction="sum"), private_optimizer, copies)
