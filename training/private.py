"""Wraps a model and its optimizer for DP-SGD with augmentation multiplicity."""

import torch
from opacus import GradSampleModule
from opacus.optimizers import DistributedDPOptimizer, DPOptimizer
from torch import nn

from fdp_torch.errors import require_count, require_number

from .clipping import FastDistributedDPOptimizer, FastDPOptimizer, FastGradSampleModule
from .compiled.clipping import CompiledDistributedDPOptimizer, CompiledDPOptimizer
from .compiled.step import CompiledStep, PerRecordWideResNet
from .hooks import InPlaceGradSampleModule
from .model import WideResNet
from .step import PrivateStep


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
    compiled_records: int | None = None,
) -> PrivateStep:
    """Wrap ``model`` and ``optimizer``. ``generator`` draws the noise, on the model's device.

    ``fast`` gives the clipped sum of stock Opacus, within rounding, in less time and memory.
    With ``distributed`` the ranks start from equal weights, and ``expected_batch_size`` is one
    rank's share. With ``compiled_records`` the step is compiled for passes of so many records.
    """
    require_count("copies", copies)
    if compiled_records:
        optimizer_type = CompiledDistributedDPOptimizer if distributed else CompiledDPOptimizer
    elif fast:
        optimizer_type = FastDistributedDPOptimizer if distributed else FastDPOptimizer
    else:
        optimizer_type = DistributedDPOptimizer if distributed else DPOptimizer
    private_optimizer = optimizer_type(
        optimizer,
        noise_multiplier=require_number("noise_multiplier", noise_multiplier),
        max_grad_norm=require_number("max_grad_norm", max_grad_norm, strict=True),
        expected_batch_size=require_number("expected_batch_size", expected_batch_size, strict=True),
        generator=generator,
    )
    if compiled_records:
        per_record = PerRecordWideResNet(model, copies=copies)
        return CompiledStep(per_record, private_optimizer, copies, compiled_records)
    if fast:
        return PrivateStep(FastGradSampleModule(model, copies=copies), private_optimizer, copies)
    if not isinstance(model, WideResNet):
        return PrivateStep(InPlaceGradSampleModule(model), private_optimizer, copies)
    return PrivateStep(GradSampleModule(model, loss_reduction="sum"), private_optimizer, copies)
