"""Holding the compiled step against the plain one.

The monitor's probes run uncompiled, so this is the check on what the compiler made. Its records are
made up: whether it passes must say nothing about the data.
"""

import copy
import warnings

import torch
from torch import Tensor, nn

from fdp_torch.runtime.precision import kernels
from fdp_torch.runtime.seeding import seeded_generator

from ..clipping import FastDPOptimizer, FastGradSampleModule
from ..model import WideResNet
from ..step import PrivateStep
from .step import CompiledStep

_RECORDS = 3
# One norm that clips every record, and one that clips none.
_TIGHT_NORM = 1e-3
_LOOSE_NORM = 1e9
_NORM_ROUNDING = 1e-4
# A tensor may be this many times as far from float32 as the plain path is at the same precision.
_ERROR_RATIO = 3
# In any precision, rounding moves a few activations across a ReLU's kink.
_LEAST_TOLERANCE = 0.05


def disagreement(
    step: CompiledStep,
    model: WideResNet,
    image_shape: torch.Size,
    *,
    bfloat16: bool,
    tf32: bool = False,
    autotune: bool = False,
) -> str | None:
    """How the compiled step differs from the plain path by more than rounding; None if it does not.

    It compiles the step if that has not happened yet, and changes no state of the training.
    """
    images, labels = _made_up(model, image_shape, min(_RECORDS, step.records) * step.copies)
    plain = _plain_step(model, step.copies)
    with kernels():
        exact = _clipped_sums(plain, images, labels, bfloat16=False)
    with kernels(tf32=tf32):
        rounded = _clipped_sums(plain, images, labels, bfloat16=bfloat16)
    # cuDNN keeps the algorithm that it first chose for a shape, so this pass is tuned too.
    with kernels(tf32=tf32, autotune=autotune), warnings.catch_warnings():
        # The compiler's advice. Products keep all of float32 on purpose.
        warnings.filterwarnings("ignore", "TensorFloat32 tensor cores")
        found = _clipped_sums(step, images, labels, bfloat16=bfloat16)
        alone = _clipped_sums(step, images[: step.copies], labels[: step.copies], bfloat16=bfloat16)

    length = float(nn.utils.get_total_norm(alone[_TIGHT_NORM])) / _TIGHT_NORM
    if not length <= 1 + _NORM_ROUNDING:
        return f"one record's clipped gradient is {length:.4g} times as long as the clipping norm"
    for norm in exact:
        for (name, _), true, usual, own in zip(
            model.named_parameters(), exact[norm], rounded[norm], found[norm], strict=True
        ):
            allowed = _ERROR_RATIO * (usual - true).norm() + _LEAST_TOLERANCE * true.norm()
            if not (error := (own - true).norm()) <= allowed:
                return f"the clipped sum for {name} is off by {error / true.norm():.0%}"
    return None


def _made_up(model: WideResNet, image_shape: torch.Size, rows: int) -> tuple[Tensor, Tensor]:
    generator = seeded_generator(0, "self-check")
    images = torch.randn(rows, *image_shape, generator=generator)
    labels = torch.randint(model.head.out_features, (rows,), generator=generator)
    return images.to(model.head.weight), labels.to(model.head.weight.device)


def _plain_step(model: WideResNet, copies: int) -> PrivateStep:
    """On a copy, so that the model gets no hooks."""
    model = copy.deepcopy(model)
    inner = torch.optim.SGD(model.parameters())
    optimizer = FastDPOptimizer(inner, noise_multiplier=0, max_grad_norm=1, expected_batch_size=1)
    return PrivateStep(FastGradSampleModule(model, copies=copies), optimizer, copies)


def _clipped_sums(
    step: PrivateStep, images: Tensor, labels: Tensor, *, bfloat16: bool
) -> dict[float, list[Tensor]]:
    """By clipping norm. It goes round the optimizer's stages, which the monitor watches."""
    try:
        with step.training_pass():
            step.backward(images, labels, bfloat16=bfloat16)
        with torch.no_grad(), kernels():
            norms = _TIGHT_NORM, _LOOSE_NORM
            return {norm: list(step.optimizer.clipped_sums(norm)) for norm in norms}
    finally:
        for parameter in step.optimizer.params:
            parameter.grad_sample = None
