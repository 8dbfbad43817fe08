"""The WideResNet's layers on weights that are given once a record.

Each weight comes as a view [records, ...] of one tensor, so autograd's gradient for the view is the
per-record gradient, with no hook. A record's copies are adjacent rows of the features.
"""

from importlib.util import find_spec

import torch
from torch import Tensor, nn
from torch.autograd.function import FunctionCtx
from torch.nn import functional

from ..model import StandardisedConv2d, WideResNet

_HAS_TRITON = find_spec("triton") is not None
if _HAS_TRITON:
    from .kernel import filter_gradients

# With fewer input channels, the kernel's reads are too short to be fast.
_FEWEST_KERNEL_CHANNELS = 16


def weighted_layers(model: nn.Module) -> list[nn.Module]:
    """The layers that hold the model's parameters, in the order of those."""
    return [layer for layer in model.modules() if list(layer.parameters(recurse=False))]


def at_least_float32(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def per_record_logits(model: WideResNet, weights: list[Tensor], images: Tensor) -> Tensor:
    """``model(images)``, with ``weights`` [records, ...] in place of its parameters.

    A convolution's are its standardised filters, [records, out, size, size, in], and their type is
    that of all features.
    """
    remaining = iter(weights)
    own_weights = {
        layer: [next(remaining) for _ in layer.parameters(recurse=False)]
        for layer in weighted_layers(model)
    }

    def apply(layer: nn.Module, features: Tensor) -> Tensor:
        if isinstance(layer, StandardisedConv2d):
            return _Convolution.apply(features, *own_weights[layer], layer.stride[0])
        if isinstance(layer, nn.GroupNorm):
            return _group_norm(layer, features, *own_weights[layer])
        return _linear(features, *own_weights[layer])

    features = images.to(weights[0].dtype).contiguous(memory_format=torch.channels_last)
    return model.through(features, apply)


def filter_gradients_by_patches(
    inputs: Tensor, backprops: Tensor, records: int, size: int, stride: int
) -> Tensor:
    """Each record's gradient [records, out, size, size, in], as one batched product.

    Args:
        inputs: [rows, H, W, in].
        backprops: [rows, H′, W′, out].
    """
    margin = size // 2
    padded = functional.pad(inputs, (0, 0, margin, margin, margin, margin))
    patches = padded.unfold(1, size, stride).unfold(2, size, stride).movedim(3, -1)
    by_position = backprops.reshape(records, -1, backprops.shape[3])
    gradients = by_position.mT @ patches.reshape(records, by_position.shape[1], -1)
    return gradients.unflatten(2, (size, size, -1))


def _suits_the_kernel(inputs: Tensor) -> bool:
    is_wide = inputs.shape[1] >= _FEWEST_KERNEL_CHANNELS
    return _HAS_TRITON and inputs.is_cuda and is_wide and inputs.dtype != torch.float64


class _Saved(FunctionCtx):
    """What `_Convolution` keeps for its backward pass."""

    saved_tensors: tuple[Tensor, Tensor]
    needs_input_grad: tuple[bool, ...]
    records: int
    stride: int


class _Convolution(torch.autograd.Function):
    """An ordinary convolution whose filters get one gradient a record."""

    @staticmethod
    def forward(ctx: _Saved, inputs: Tensor, filters_by_record: Tensor, stride: int) -> Tensor:
        filters = filters_by_record[0].permute(0, 3, 1, 2)
        ctx.save_for_backward(inputs, filters)
        ctx.records = len(filters_by_record)
        ctx.stride = stride
        return functional.conv2d(inputs, filters, stride=stride, padding=filters.shape[2] // 2)

    @staticmethod
    def backward(ctx: _Saved, backprops: Tensor) -> tuple[Tensor | None, Tensor, None]:
        inputs, filters = ctx.saved_tensors
        size = filters.shape[2]
        input_gradients = None
        if ctx.needs_input_grad[0]:
            # conv2d_input would hide the inputs' layout, and cuDNN would lose channels-last.
            input_gradients, _, _ = torch.ops.aten.convolution_backward(
                backprops,
                inputs,
                filters,
                bias_sizes=None,
                stride=[ctx.stride] * 2,
                padding=[size // 2] * 2,
                dilation=[1, 1],
                transposed=False,
                output_padding=[0, 0],
                groups=1,
                output_mask=[True, False, False],
            )
        multiply = filter_gradients if _suits_the_kernel(inputs) else filter_gradients_by_patches
        by_record = multiply(
            inputs.movedim(1, -1), backprops.movedim(1, -1), ctx.records, size, ctx.stride
        )
        return input_gradients, by_record, None


def _group_norm(layer: nn.GroupNorm, features: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Written as sums over pixels, so that the channels stay last and it fuses with the ReLU."""
    rows, channels, height, width = features.shape
    pixels = at_least_float32(features.movedim(1, -1).reshape(rows, height * width, channels))
    grouped = (len(weight), rows // len(weight), layer.num_groups, -1)

    def group_mean(values: Tensor) -> Tensor:
        return values.mean(1).view(grouped).mean(3, keepdim=True)

    mean = group_mean(pixels)
    variance = (group_mean(pixels.square()) - mean.square()).clamp(min=0)
    by_record = (len(weight), 1, layer.num_groups, -1)
    gain = weight.view(by_record) * torch.rsqrt(variance + layer.eps)
    shift = bias.view(by_record) - mean * gain
    normalised = pixels * gain.view(rows, 1, channels) + shift.view(rows, 1, channels)
    return normalised.to(features.dtype).view(rows, height, width, channels).movedim(-1, 1)


def _linear(features: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    by_record = features.to(weight.dtype).view(len(weight), -1, features.shape[1])
    return (by_record @ weight.mT + bias[:, None]).flatten(0, 1)
