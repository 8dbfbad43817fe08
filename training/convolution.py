"""Per-record gradients of a standardised convolution, in the cheaper of two forms.

A record's gradient for the standardised filters is G = BᵀA, where B [positions, out] holds the
backprops and A [positions, fan-in] the input patches, over all of the record's copies. With many
positions G is formed. With few, only its norm is taken, from BBᵀ and AAᵀ.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.backends import cudnn
from torch.nn import functional

from fdp_torch.runtime.precision import kernels

from .model import StandardisedConv2d

# Activations in one grouped convolution. On a CPU they should stay in the cache, and yet give
# each thread enough groups.
_CPU_CHUNK = 2**19
_GPU_CHUNK = 2**27
# The two forms take equally long when G has about this many times a Gram matrix's entries.
_BREAK_EVEN = 4


@dataclass(eq=False)
class FactoredGradients:
    """Stands in for a ``grad_sample`` [records, out, in, size, size] that is never formed."""

    layer: StandardisedConv2d
    inputs: Tensor
    backprops: Tensor
    filters: Tensor
    scale: Tensor
    squared_norms: Tensor

    def __len__(self) -> int:
        return len(self.squared_norms)

    @kernels()
    def weighted_sum(self, factors: Tensor) -> Tensor:
        """The sum of the records' gradients, each times its entry of ``factors`` [records]."""
        rows = factors.repeat_interleave(len(self.inputs) // len(self))
        backprops = self.backprops * rows.view(-1, 1, 1, 1)
        total = _filter_gradient(self.layer, self.inputs, backprops).contiguous()
        _unstandardise(total.flatten(1), self.filters.flatten(1), self.scale.flatten(1))
        return total


@torch.no_grad()
def convolution_gradients(
    layer: StandardisedConv2d, inputs: Tensor, outputs: Tensor, backprops: Tensor, *, copies: int
) -> Tensor | FactoredGradients:
    """The gradient of ``layer.weight`` for each record, summed over its ``copies`` adjacent rows.

    ``inputs`` is [rows, in, H, W]; ``outputs`` and their ``backprops`` are [rows, out, H′, W′].
    """
    pixels = copies * inputs.shape[2] * inputs.shape[3]
    if layer.weight.numel() <= _BREAK_EVEN * pixels**2:
        # Whatever rounding enters these, their norms are taken afterwards.
        return dense_gradients(layer, inputs, backprops, copies=copies)
    rounded = outputs.dtype != layer.weight.dtype or (cudnn.allow_tf32 and not inputs.is_cpu)
    # A norm is only that of the gradient which is summed if both are taken in full precision.
    inputs = inputs.to(layer.weight.dtype)
    backprops = backprops.to(layer.weight.dtype)
    with kernels():
        outputs = layer.forward(inputs) if rounded else outputs
        return factored_gradients(layer, inputs, outputs, backprops, copies=copies)


def dense_gradients(
    layer: StandardisedConv2d, inputs: Tensor, backprops: Tensor, *, copies: int
) -> Tensor:
    """Gradients [records, out, in, size, size], from a convolution with one group a record."""
    filters, scale = layer.standardise()
    out, channels, size, _ = filters.shape
    if size == 1:
        # Each output reads one pixel, so one product a record does it with less copying.
        records = len(inputs) // copies
        stride = layer.stride[0]
        pixels = _by_position(inputs[:, :, ::stride, ::stride].to(backprops.dtype), records)
        gradients = (_by_position(backprops, records).mT @ pixels).to(filters.dtype)
        _unstandardise(gradients, filters.flatten(1), scale.flatten(1))
        return gradients[..., None, None]
    budget = _CPU_CHUNK if inputs.is_cpu else _GPU_CHUNK
    chunk = max(1, budget // (copies * max(inputs[0].numel(), backprops[0].numel())))

    # The kernels store gradients with the channels last, so the filters take that order too.
    filters = filters.permute(0, 2, 3, 1).flatten(1)
    gradients = filters.new_empty(len(inputs) // copies, out, size, size, channels)
    for rows, backprop, gradient in zip(
        inputs.split(chunk * copies),
        backprops.split(chunk * copies),
        gradients.split(chunk),
        strict=True,
    ):
        grouped = _filter_gradient(
            layer, _side_by_side(rows.to(backprop.dtype), copies), _side_by_side(backprop, copies)
        )
        gradient.flatten(0, 1).copy_(grouped.permute(0, 2, 3, 1))
    _unstandardise(gradients.flatten(2), filters, scale.flatten(1))
    return gradients.permute(0, 1, 4, 2, 3)


def factored_gradients(
    layer: StandardisedConv2d, inputs: Tensor, outputs: Tensor, backprops: Tensor, *, copies: int
) -> FactoredGradients:
    """The factors of each record's gradient, and its squared norm.

    For a filter w of scale r, and its row g of G with the mean removed, the weight's gradient is
    r(g − (g·w)w), of squared norm r²(‖g‖² − (2 − ‖w‖²)(g·w)²). And g·w is Σ backprop × output.
    """
    filters, scale = layer.standardise()
    records = len(inputs) // copies
    scaled = _by_position(backprops, records) * scale.flatten()
    whole = (_centred_patch_gram(layer, inputs, records) * (scaled @ scaled.mT)).sum((1, 2))
    along = (scaled * _by_position(outputs, records)).sum(1).square()
    removed = along @ (2 - torch.linalg.vector_norm(filters, dim=(1, 2, 3)).square())
    return FactoredGradients(layer, inputs, backprops, filters, scale, (whole - removed).relu())


def _centred_patch_gram(layer: StandardisedConv2d, inputs: Tensor, records: int) -> Tensor:
    """AAᵀ [records, positions, positions] for patches without their means.

    Two patches' product is a sum of size² products of pixels, so A itself is not needed.
    """
    size = layer.kernel_size[0]
    stride = layer.stride[0]
    _, _, height, width = inputs.shape
    pixels = _by_position(inputs, records)
    numbers = torch.arange(pixels.shape[1], device=inputs.device)
    gram = pixels @ pixels.mT
    gram = _with_neighbours(gram, numbers % width, apart=1, reach=size // 2)
    gram = _with_neighbours(gram, numbers // width % height, apart=width, reach=size // 2)

    sums = functional.avg_pool2d(
        inputs.sum(1, keepdim=True), size, stride, size // 2, divisor_override=1
    ).reshape(records, -1, 1)
    if stride > 1:
        read = numbers.view(-1, height, width)[:, ::stride, ::stride].flatten()
        gram = gram.index_select(1, read).index_select(2, read)
    return gram.addcmul_(sums, sums.mT, value=-1 / layer.weight[0].numel())


def _with_neighbours(products: Tensor, places: Tensor, *, apart: int, reach: int) -> Tensor:
    """Add to each product of two pixels those of both moved by up to ``reach`` along one axis.

    ``places`` [pixels] are the coordinates on that axis, whose neighbours lie ``apart`` entries.
    """
    total = products.clone()
    for distance in range(1, reach + 1):
        later = slice(distance * apart, None)
        earlier = slice(-distance * apart)
        inside = (places[later] >= distance).to(products.dtype)
        both = inside[:, None] * inside
        total[:, later, later].addcmul_(products[:, earlier, earlier], both)
        total[:, earlier, earlier].addcmul_(products[:, later, later], both)
    return total


def _filter_gradient(layer: StandardisedConv2d, inputs: Tensor, backprops: Tensor) -> Tensor:
    """The gradient of the filters, with a group for each ``layer.in_channels`` of the inputs."""
    # torch.nn.grad.conv2d_weight passes filters in another layout, and takes a quarter longer.
    shape = (backprops.shape[1], *layer.kernel_size, layer.in_channels)
    return torch.ops.aten.convolution_backward(
        backprops,
        inputs,
        inputs.new_empty(shape).permute(0, 3, 1, 2),
        bias_sizes=None,
        stride=layer.stride,
        padding=layer.padding,
        dilation=layer.dilation,
        transposed=False,
        output_padding=(0, 0),
        groups=inputs.shape[1] // layer.in_channels,
        output_mask=(False, True, False),
    )[1]


def _unstandardise(gradient: Tensor, filters: Tensor, scale: Tensor) -> None:
    """Turn gradients [..., out, fan-in] of the filters into those of the weights, in place."""
    gradient -= gradient.mean(-1, keepdim=True)
    gradient.addcmul_((gradient * filters).sum(-1, keepdim=True), filters, value=-1)
    gradient *= scale


def _side_by_side(features: Tensor, copies: int) -> Tensor:
    """[records * copies, C, H, W] as [copies, records * C, H, W], with the channels last."""
    by_pixel = features.unflatten(0, (-1, copies)).permute(1, 3, 4, 0, 2)
    return by_pixel.flatten(3).permute(0, 3, 1, 2)


def _by_position(features: Tensor, records: int) -> Tensor:
    """[rows, C, H, W] as [records, copies * H * W, C]; a view when the channels are last."""
    return features.permute(0, 2, 3, 1).reshape(records, -1, features.shape[1])
