"""Per-record gradients of a standardised convolution, in the cheaper of two forms.

A record's gradient for the standardised filters is G = BᵀA, where B [positions, out] holds the
backprops and A [positions, fan-in] the input patches, over all of the record's copies. With many
positions G is formed. With few, only its norm is taken, from BBᵀ and AAᵀ.
"""

from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.grad import conv2d_weight

from .model import StandardisedConv2d

# Patches are nine times the size of the input. On a CPU they should stay in the cache.
_CPU_CHUNK = 2**20
_GPU_CHUNK = 2**27
# The two forms take equally long when G has about this many times a Gram matrix's entries.
_BREAK_EVEN = 10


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

    def weighted_sum(self, factors: Tensor) -> Tensor:
        """The sum of the records' gradients, each times its entry of ``factors`` [records]."""
        rows = factors.repeat_interleave(len(self.inputs) // len(self))
        total = conv2d_weight(
            self.inputs,
            self.filters.shape,
            self.backprops * rows.view(-1, 1, 1, 1),
            self.layer.stride,
            self.layer.padding,
        ).contiguous()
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
    if layer.weight.numel() > _BREAK_EVEN * pixels**2:
        return factored_gradients(layer, inputs, outputs, backprops, copies=copies)
    return dense_gradients(layer, inputs, backprops, copies=copies)


def dense_gradients(
    layer: StandardisedConv2d, inputs: Tensor, backprops: Tensor, *, copies: int
) -> Tensor:
    """Gradients [records, out, in, size, size], by one matrix product a record."""
    filters, scale = layer.standardise()
    out, channels, size, _ = filters.shape
    records = len(inputs) // copies
    backprops = _by_position(backprops, records)
    budget = _CPU_CHUNK if inputs.device.type == "cpu" else _GPU_CHUNK
    chunk = max(1, budget // ((backprops.shape[1] + out) * filters[0].numel()))

    # Patches with the channels last are copied in long runs, so the filters take that order too.
    filters = filters.permute(0, 2, 3, 1).flatten(1)
    gradients = filters.new_empty(records, out, size, size, channels)
    for rows, backprop, gradient in zip(
        inputs.split(chunk * copies), backprops.split(chunk), gradients.split(chunk), strict=True
    ):
        patches = _windows(layer, rows.to(backprop.dtype)).reshape(*backprop.shape[:2], -1)
        gradient = gradient.flatten(2).copy_(backprop.mT @ patches)
        _unstandardise(gradient, filters, scale.flatten(1))
    return gradients.permute(0, 1, 4, 2, 3)


def factored_gradients(
    layer: StandardisedConv2d, inputs: Tensor, outputs: Tensor, backprops: Tensor, *, copies: int
) -> FactoredGradients:
    """The factors of each record's gradient, and its squared norm.

    For a filter w of scale r, and its row g of G with the mean removed, the weight's gradient is
    r(g − (g·w)w), of squared norm r²(‖g‖² − (2 − ‖w‖²)(g·w)²). And g·w is Σ backprop × output.
    """
    filters, scale = layer.standardise()
    # Under autocast too, the norms and the clipped sum are taken in the weights' precision.
    inputs, backprops = inputs.to(filters.dtype), backprops.to(filters.dtype)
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
    size, stride = layer.kernel_size[0], layer.stride[0]
    _, _, height, width = inputs.shape
    pixels = _by_position(inputs, records)
    grid = (len(inputs) // records, height, width)
    margins = (size // 2,) * 4
    products = (pixels @ pixels.mT).view(records, *grid, *grid)
    products = functional.pad(products, (*margins, 0, 0, *margins))

    sums = _windows(layer, inputs.sum(1, keepdim=True)).sum((3, 4, 5))
    places = (grid[0], *sums.shape[1:])
    gram = sums.reshape(records, -1, 1) * sums.reshape(records, 1, -1) / -layer.weight[0].numel()
    by_place = gram.view(records, *places, *places)
    for down, right in product(range(size), repeat=2):
        rows, columns = slice(down, down + height, stride), slice(right, right + width, stride)
        by_place += products[:, :, rows, columns, :, rows, columns]
    return gram


def _unstandardise(gradient: Tensor, filters: Tensor, scale: Tensor) -> None:
    """Turn gradients [..., out, fan-in] of the filters into those of the weights, in place."""
    gradient -= gradient.mean(-1, keepdim=True)
    gradient.addcmul_((gradient * filters).sum(-1, keepdim=True), filters, value=-1)
    gradient *= scale


def _by_position(features: Tensor, records: int) -> Tensor:
    """[rows, C, H, W] as [records, copies * H * W, C]; a view when the channels are last."""
    return features.permute(0, 2, 3, 1).reshape(records, -1, features.shape[1])


def _windows(layer: StandardisedConv2d, inputs: Tensor) -> Tensor:
    """The patches that the layer reads, as a view [rows, H′, W′, size, size, C]."""
    size, stride = layer.kernel_size[0], layer.stride[0]
    padded = functional.pad(inputs.permute(0, 2, 3, 1), (0, 0, *(size // 2,) * 4))
    return padded.unfold(1, size, stride).unfold(2, size, stride).movedim(3, -1)
